package sluice

import (
	"net/http"
	"sync/atomic"
	"time"
)

const (
	// ticketLifetime and planFreshness together stay under the 10 s in which a new plan shows.
	ticketLifetime = 4 * second
	maxTicketBytes = 16 << 20
	ticketOverhead = 200
)

// ticket is what the slower paths worked out about a caller, for the loop. One that
// came from a token is kept, so that the token's next requests take the shortcut.
type ticket struct {
	policy     *policy
	caller     string
	keys       string // encoded
	counters   *series
	until      time.Duration // since unixEpoch
	keySet     *keySet       // nil without jwksUrl
	generation int64
}

type ticketBook struct {
	lock    chan bool          // held while it holds a value
	tickets map[string]*ticket // by the endpoint's name and the Authorization header
	size    int
}

// dependsOnTokenAlone reports whether a token settles the plan, the caller and the tenant.
func dependsOnTokenAlone(m *middleware, e *endpoint) bool {
	if m.verifier == nil || m.verifier.cookie != nil || !m.attributes.tenant.readable {
		return false
	}
	for _, from := range m.attributes.plan.sources {
		if len(e.policies) > 1 && from.kind != sourceClaim && from.kind != sourceRedis {
			return false
		}
	}
	for _, p := range e.policies {
		if p.call == nil {
			return false
		}
		for _, part := range p.limits[0].identifier.parts {
			if !part.readable {
				return false
			}
		}
	}
	return true
}

// issueTicket takes a request whose token named its caller.
func issueTicket(v *visit, d *decision) *ticket {
	m := v.middleware
	p := d.policy
	t := &ticket{policy: p, caller: v.caller, keys: encodeKeys(p, v.caller), counters: seriesFor(v, p)}
	t.keySet = m.verifier.keySet
	t.generation = v.token.generation
	until := d.now + ticketLifetime
	if v.token.expires < until {
		until = v.token.expires
	}
	t.until = time.Duration(until) * time.Millisecond
	key := p.endpoint + " " + authorization(v)
	book := m.tickets
	book.lock <- true
	if book.tickets == nil || book.size > maxTicketBytes {
		book.tickets = map[string]*ticket{}
		book.size = 0
	}
	if book.tickets[key] == nil {
		book.size += len(key) + len(t.keys) + ticketOverhead
	}
	book.tickets[key] = t
	<-book.lock
	return t
}

func serveByTicket(h *handler, e *endpoint, w http.ResponseWriter, r *http.Request) {
	var t *ticket
	if credentials := r.Header["Authorization"]; len(credentials) == 1 {
		book := h.tickets
		book.lock <- true
		t = book.tickets[e.name+" "+credentials[0]]
		<-book.lock
	}
	if t == nil || h.since(unixEpoch) >= t.until || (t.keySet != nil && keysChanged(t)) {
		serveInFull(h, w, r)
	} else if len(h.refusals.active) == 0 {
		serveFromRedis(h, t.policy, namedByTicket, t, w, r)
	} else {
		serveWithTicket(h, t, w, r)
	}
}

func serveWithTicket(h *handler, t *ticket, w http.ResponseWriter, r *http.Request) {
	if len(h.refusals.active) == 0 || !repeatRefusal(h, t.policy.id+t.caller, t.counters, w, r) {
		serveFromRedis(h, t.policy, namedByTicket, t, w, r)
	}
}

func keysChanged(t *ticket) bool {
	return atomic.LoadInt64(&t.keySet.generation) != t.generation
}
