package sluice

import (
	"net/http"
	"strings"
)

// The interpreter charges for every expression in a function on each call, run
// or not. Shortcuts serve the commonest requests with a fraction of the
// expressions that serveInFull needs. They only ever let a request pass or
// repeat a refusal; all else goes back to the full path, with the same store.
//
// Each store has its own, in shortcutmemory.go and shortcutredis.go. Keep their
// functions small: put anything rare in a function of its own.

// How an endpoint's requests can be served.
const (
	inFull = iota
	unlimited
	byAddressAlone
	byTicket
)

func addShortcuts(m *middleware) {
	possible := m.exemptions == nil && !m.store.tagsKeys && m.response.xHeaders && !m.response.ietfHeaders
	for _, e := range m.endpoints {
		if !e.checked {
			e.way = unlimited
			continue
		}
		for _, p := range e.policies {
			if possible && isPlain(p) {
				addShortcut(p, m.response.unixReset)
			}
		}
		first := e.policies[0]
		if len(e.policies) == 1 && first.call != nil && first.limits[0].identifier == byAddress {
			e.way = byAddressAlone
		} else if possible && m.store.settings != nil && dependsOnTokenAlone(m, e) {
			e.way = byTicket
		}
	}
	m.direct = map[string]*policy{}
	for request, e := range m.router.literal {
		if e.way == byAddressAlone && !e.exacting {
			m.direct[request] = e.policies[0]
		}
	}
}

func isPlain(p *policy) bool {
	for _, l := range p.limits {
		first := p.limits[0]
		if l.ban > 0 || l.statuses != nil || l.dryRun || l.identifier != first.identifier || l.onMissing != first.onMissing {
			return false
		}
	}
	return len(p.limits) > 0
}

func addShortcut(p *policy, unixReset bool) {
	if len(p.limits) == 1 && len(p.limits[0].countPrefix)+longestAddress < commonBulkSize {
		l := p.limits[0]
		p.quota = []string{l.wording.quota}
		p.prefix = l.countPrefix
		p.window = l.window
		if l.algorithm == algorithmSliding && l.count <= maxExactLimit && l.cost == 1 && !unixReset {
			p.logSize = l.size
		}
	}
	argument := modeTakeInSeconds
	if unixReset {
		argument = modeTakeInUnixTime
	}
	for _, l := range p.limits {
		argument += scriptSeparator + l.scriptArgument
	}
	p.call = &scriptCall{argument: bulk(argument), fields: len(p.limits) * rowWidth}
}

// policyOrServe gives the policy of a request that is limited by its address
// alone. Any other it serves, and returns nil.
func policyOrServe(h *handler, w http.ResponseWriter, r *http.Request) *policy {
	h.routes.lock <- true
	e := h.routes.learned[r.Method+" "+r.URL.Path]
	<-h.routes.lock
	if e == nil || r.URL.RawPath != "" {
		e = learnEndpoint(h.middleware, r)
	}
	switch e.way {
	case byAddressAlone:
		return e.policies[0]
	case unlimited:
		h.next.ServeHTTP(w, r)
	case byTicket:
		serveByTicket(h, e, w, r)
	default:
		serveInFull(h, w, r)
	}
	return nil
}

// callerOrServe gives the request's address as a caller, first in a list as in a header.
// If metrics need its tenant, or Redis an IPv6 key, it serves the request instead, and returns nil.
func callerOrServe(h *handler, p *policy, w http.ResponseWriter, r *http.Request) []string {
	if h.byPeer {
		if parts := strings.Split(r.RemoteAddr, ":"); len(parts) == 2 && len(parts[0]) >= shortestIPv4 {
			return parts
		}
	}
	return anyCallerOrServe(h, p, w, r)
}

func anyCallerOrServe(h *handler, p *policy, w http.ResponseWriter, r *http.Request) []string {
	v := &visit{middleware: h.middleware, request: r}
	caller := addressCaller(v)
	if seriesFor(v, p) == p.counters && (h.loop == nil || !strings.Contains(caller, ":")) {
		return strings.Fields(caller)
	}
	serveVisit(h, p, v, w)
	return nil
}

// serveVisit is the shortcut for any address, any limits and any store.
func serveVisit(h *handler, p *policy, v *visit, w http.ResponseWriter) {
	r := v.request
	caller := addressCaller(v)
	counters := seriesFor(v, p)
	if len(h.refusals.active) != 0 && repeatRefusal(h, p.id+caller, counters, w, r) {
		return
	}
	if h.loop != nil {
		serveFromRedis(h, p, namedByTicket, &ticket{caller: caller, keys: encodeKeys(p, caller), counters: counters}, w, r)
		return
	}
	d := plainDecision(h, p, caller)
	applyInMemory(h.middleware.store.memory, d.checks, modeTake, d.now)
	respond(h, w, v, d)
}

func serveRequest(h *handler, p *policy, w http.ResponseWriter, r *http.Request) {
	serveVisit(h, p, &visit{middleware: h.middleware, request: r}, w)
}

func encodeKeys(p *policy, caller string) string {
	keys := ""
	for _, l := range p.limits {
		keys += bulk(l.countPrefix + caller)
	}
	return keys
}

func plainDecision(h *handler, p *policy, caller string) *decision {
	d := &decision{policy: p, now: storeTime(h.middleware.store)}
	for _, l := range p.limits {
		d.checks = append(d.checks, &check{limit: l, caller: caller, key: l.countPrefix + caller})
	}
	return d
}
