package sluice

import (
	"math"
	"net/http"
	"sort"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/sluice/sluice/internal/txt"
)

const (
	samplesInFull    = 100
	samplesPerStride = 20
	// A picture's stride starts at busyStride if that of the last one reached floodStride.
	busyStride      = 21
	floodStride     = 341
	maxBusyCallers  = 1000
	busyCallersKept = 2 * callersShown
)

// sampleStride says which allowed requests are looked at more closely. It starts low for
// each picture and then quadruples, so a flood costs few samples and a busy caller is in many.
var sampleStride = new(int64)

var sampling = newSampler()

type sampler struct {
	lock  sync.Mutex
	taken int
	byKey map[string]*busyCaller
}

// busyCaller is one count that a sample showed.
type busyCaller struct {
	store *store
	check *check
	who   string
	used  int64
	terms []string // see sampledTerms
}

func newSampler() *sampler {
	*sampleStride = 1
	return &sampler{byKey: map[string]*busyCaller{}}
}

// resetSampling takes the stride that the last picture reached.
func resetSampling(reached int64) {
	sampling.lock.Lock()
	defer sampling.lock.Unlock()
	if reached < floodStride {
		sampling.taken = 0
		atomic.StoreInt64(sampleStride, 1)
	} else {
		sampling.taken = samplesInFull
		atomic.StoreInt64(sampleStride, busyStride)
	}
}

func takeSample(m *middleware, q *question, rows []int64, r *http.Request) {
	stride := atomic.LoadInt64(sampleStride)
	sampling.lock.Lock()
	sampling.taken++
	if sampling.taken >= samplesInFull && sampling.taken%samplesPerStride == 0 {
		atomic.StoreInt64(sampleStride, 4*stride+1) // odd, so as not to follow two clients that take turns
	}
	sampling.lock.Unlock()
	v := revisit(m, r, storeTime(m.store))
	atomic.AddInt64(m.endpoints[v.match.Endpoint].seen, stride)
	address := addressCaller(v)
	suspect := suspectOf(v, address)
	var terms []string
	isEvidence := suspect == "" // a proxy's address does harm only where it is counted
	for _, c := range q.checks {
		isEvidence = isEvidence || (!c.limit.guard && c.caller == address)
		if s := c.limit.absence; s != nil && strings.Contains(c.caller, "=") {
			noteClient(s, address, v.now, true)
			if atomic.LoadInt32(&s.watched) == 0 {
				addToCount(arrivalLock, s.counts[""], stride)
			}
		}
		if !c.limit.guard && isMeasured() {
			if len(terms) == 0 {
				terms = sampledTerms(v, q)
			}
			noteBusyCaller(&busyCaller{store: m.store, check: c, who: describeCaller(v, c), terms: terms}, rows)
		}
	}
	for _, counter := range q.tallies {
		if m.tokens != nil && counter == m.tokens.counts[""] {
			noteClient(m.tokens, address, v.now, true)
		}
	}
	if isEvidence {
		witnessAddress(m.scope, suspect, stride)
	}
}

// sampledTerms gives the request's plan before any override, and then the ids of its overrides.
func sampledTerms(v *visit, q *question) []string {
	m := v.middleware
	if len(m.ordered) > 0 && v.orders == nil {
		e := m.endpoints[v.match.Endpoint]
		p := policyOfPlan(v, e)
		if v.orders = viewOf(m); v.orders != nil {
			obeyOrders(v, &question{}, e, p)
		}
	}
	return strings.Split(txt.Or(v.terms, q.policy.plan), " ")
}

// noteBusyCaller lets no answer in Redis's place lower a count, which Redis may still hold when it is back.
func noteBusyCaller(b *busyCaller, rows []int64) {
	sampling.lock.Lock()
	defer sampling.lock.Unlock()
	b.used = rows[b.check.at+rowUsed]
	known := sampling.byKey[b.check.key]
	if known != nil && known.used > b.used && rows[b.check.at+rowLocal] != 0 {
		b.used = known.used
	}
	if len(sampling.byKey) < maxBusyCallers || known != nil {
		sampling.byKey[b.check.key] = b
	}
}

// perMillion is bounded, as a cost from the backend may overdraw by any amount.
func perMillion(b *busyCaller) int64 {
	return int64(math.Min(1e6*float64(b.used)/float64(b.check.limit.size), 1e9))
}

// busiest gives those who have used the largest share of a limit. With prune, it forgets the others.
func busiest(prune bool) []*busyCaller {
	var all []*busyCaller
	var ranks []int // a share, then an index
	sampling.lock.Lock()
	defer sampling.lock.Unlock()
	for key, b := range sampling.byKey {
		if b.used > 0 {
			ranks = append(ranks, int(perMillion(b))*maxBusyCallers+len(all))
			all = append(all, b)
		}
		if prune {
			delete(sampling.byKey, key)
		}
	}
	sort.Ints(ranks)
	var top []*busyCaller
	for i := len(ranks) - 1; i >= 0 && len(top) < busyCallersKept; i-- {
		b := all[ranks[i]%maxBusyCallers]
		top = append(top, b)
		sampling.byKey[b.check.key] = b
	}
	return top
}

// refreshBusiest asks the stores what the busiest have in use now, since no sample shows it falling.
func refreshBusiest(now int64) {
	top := busiest(true)
	for _, m := range registered() {
		var own []*busyCaller
		var checks []*check
		for _, b := range top {
			if b.store == m.store {
				own = append(own, b)
				checks = append(checks, newCheck(b.store, currentLimit(m, b, now), b.check.caller))
			}
		}
		rows := newRows(checks)
		apply(m.store, checks, rows, modePeek, now)
		for i, b := range own {
			noteBusyCaller(&busyCaller{store: b.store, check: checks[i], who: b.who, terms: b.terms}, rows)
		}
	}
	// Those that were not asked about belong to a configuration that is gone.
	sampling.lock.Lock()
	defer sampling.lock.Unlock()
	for _, b := range top {
		if sampling.byKey[b.check.key] == b {
			delete(sampling.byKey, b.check.key)
		}
	}
}

// currentLimit follows the overrides that were made or ended since the sample.
func currentLimit(m *middleware, b *busyCaller, now int64) *limit {
	overrides := overridesOf(&search{}, m, b.check.caller, b.terms[1:], now)
	plan := overriddenPlan(m, overrides)
	if plan < 0 {
		plan = planIndex(m.plans, b.terms[0], m.plans.fallback)
	}
	if l := limitWithPrefix(m, plan, b.check.limit.countPrefix); l != nil {
		return overriddenLimit(m, l, overrides)
	}
	return b.check.limit
}

func busiestJSON() string {
	var rows []string
	for _, b := range busiest(false) {
		rows = append(rows, txt.JSONObject(txt.TextField("who", b.who), usageFields(b.store.scope, b.check, b.used), txt.NumberField("perMillion", perMillion(b))))
	}
	return txt.JSONArray(rows)
}
