package sluice

import (
	"net"
	"net/http"
	"strconv"
	"sync/atomic"

	"github.com/sluice/sluice/internal/clientip"
	"github.com/sluice/sluice/internal/option"
	"github.com/sluice/sluice/internal/route"
	"github.com/sluice/sluice/internal/txt"
)

const (
	maxCacheWeight = 32 << 20
	maxFactsLength = 20 << 10
	// cacheLifetime frees the memory of callers who have left.
	cacheLifetime = 10 * option.Minute

	// The bytes that each takes beside its texts.
	questionWeight = 400
	checkWeight    = 250
	refusalWeight  = 700
	headerWeight   = 200
)

// sharedQuestions serves every middleware, so one bound holds for all of Traefik.
var sharedQuestions = newQuestionCache()

// questionCache holds results and decides nothing. When it is full it starts afresh,
// which costs a caller who is still there one more working out.
type questionCache struct {
	generation int64 // atomic; changes when what questions rest on does

	byFacts   map[string]*question // guarded by arrivalLock, as is the next
	weight    int
	maxWeight int
	emptiedAt int64 // housekeeping's own
}

func newQuestionCache() *questionCache {
	return &questionCache{byFacts: map[string]*question{}, maxWeight: maxCacheWeight}
}

// endpointSerial keeps apart the facts of all endpoints, of this configuration and earlier ones.
var endpointSerial int64

// listFacts works out which parts of a request can change the endpoint's question.
func listFacts(m *middleware, e *endpoint) {
	e.serial = txt.Decimal(atomic.AddInt64(&endpointSerial, 1)) + " "
	e.factHeaders = clientip.Headers(m.addresses)
	e.readsValues = m.verifier != nil
	known := m.attributes
	if len(e.policies) > 1 {
		addFacts(m, e, known.plan, true)
	}
	for _, choice := range m.plans.choices {
		for _, c := range choice.conditions {
			if e.variesByPlan {
				addFacts(m, e, c.attribute, true)
			}
		}
	}
	if hasUserIDs(m.exemptions) || hasUserIDs(m.denials) {
		addFacts(m, e, known.userID, true)
	}
	for _, p := range e.policies {
		for _, l := range p.limits {
			for _, part := range l.identifier.parts {
				addFacts(m, e, part, true)
			}
		}
	}
	addFacts(m, e, known.tenant, false)
}

func addFacts(m *middleware, e *endpoint, a *attribute, readsBody bool) {
	for _, from := range a.sources {
		if from.kind != sourceIP && from.kind != sourceClaim {
			e.readsValues = true
		}
		switch from.kind {
		case sourceHeader:
			addFactHeader(e, from.name)
		case sourceToken:
			addFactHeader(e, "Authorization")
		case sourceClaim:
			if m.verifier != nil {
				addFactHeader(e, "Authorization")
				if m.tokenCookie != nil {
					addFactValue(e, m.tokenCookie)
				}
			}
		case sourceHost, sourceCookie, sourceQuery, sourcePath, sourceWholePath:
			addFactValue(e, from)
		case sourceBody:
			if readsBody {
				addFactValue(e, from)
			}
		case sourceRedis:
			addFacts(m, e, m.attributes.tenant, true)
		}
	}
}

func addFactHeader(e *endpoint, name string) {
	if txt.FindFolded(e.factHeaders, name) == "" {
		e.factHeaders = append(e.factHeaders, name)
	}
}

func addFactValue(e *endpoint, from *source) {
	for _, known := range e.factValues {
		if known.kind == from.kind && known.name == from.name {
			return
		}
	}
	e.factValues = append(e.factValues, from)
}

// withValues adds the facts that must be parsed out of a request. It gives "" if a body may decide the question.
func withValues(facts string, m *middleware, sources []*source, match *route.Match, r *http.Request) string {
	v := newVisit(m, match, r, 0)
	for _, from := range sources {
		if from.kind == sourceBody && (v.request.ContentLength != 0 || v.request.URL.RawQuery != "") {
			return ""
		}
		value := parsedValue(v, from, false, bodyIfRead)
		if v.problem != nil {
			return ""
		}
		facts += "\n" + strconv.Itoa(len(value)) + " " + value
	}
	return facts
}

// remember takes the generation from before the question was worked out.
func remember(cache *questionCache, facts, peer string, q *question, generation int64) {
	// Another middleware may have left the peer without a port, and then the facts lack its end.
	if _, _, err := net.SplitHostPort(peer); err != nil || len(facts) > maxFactsLength {
		return
	}
	weight := questionWeight + len(facts)*9/8
	for _, c := range q.checks {
		// Each text is in the check, and again in the call.
		weight += checkWeight + 3*len(c.key+c.banKey+c.confirmedKey+c.banNote)
	}
	q.weight = weight
	arrivalLock <- true
	if cache.generation == generation {
		if replaced := cache.byFacts[facts]; replaced != nil {
			cache.weight -= replaced.weight
		}
		makeRoom(cache, weight)
		cache.byFacts[facts] = q
	}
	<-arrivalLock
}

// makeRoom needs arrivalLock.
func makeRoom(cache *questionCache, weight int) {
	if cache.weight+weight > cache.maxWeight {
		cache.byFacts = map[string]*question{}
		cache.weight = 0
	}
	cache.weight += weight
}

// forgetQuestions ends every question and every standing refusal, those being worked out too.
func forgetQuestions(cache *questionCache) {
	arrivalLock <- true
	atomic.AddInt64(&cache.generation, 1)
	cache.byFacts = map[string]*question{}
	cache.weight = 0
	<-arrivalLock
}
