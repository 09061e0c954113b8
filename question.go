package sluice

import (
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/sluice/sluice/internal/body"
	"github.com/sluice/sluice/internal/redis"
	"github.com/sluice/sluice/internal/route"
)

// question is all that follows from who is calling which endpoint: what to ask the
// store, and where to count the answer. Only its refusal changes once it is built.
type question struct {
	policy  *policy // of the request's first endpoint
	checks  []*check
	problem *body.Problem // why the request cannot be judged; there are then no checks
	mode    string        // modeTry if the request may be held, and else modeTake
	call    *redis.Call   // nil unless Redis can answer all the checks in one call

	bannedUntil int64 // by an operator; the store is then not asked

	only       *check // set if there is one check, and so no choice of the tightest
	asksAtOnce bool   // it is never held, and memory or one call answers it
	shown      int    // how many checks send quota headers
	hasBans    bool
	hasDryRun  bool
	hasLease   bool     // some limit is concurrent
	settles    bool     // something is left to do at the backend's answer, or at its end
	hidden     []string // headers of that answer that are for Sluice alone

	counters *series
	tallies  []*int64 // each request with this question adds 1 to these, whatever its answer

	until   int64    // the same facts may make another question from then on
	weight  int      // in the cache, or 0 if it was never there
	refusal *refusal // the last one; guarded by arrivalLock
}

// check is one limit applied to one caller.
type check struct {
	limit  *limit
	caller string
	at     int // where its row of the answer starts

	key          string
	banKey       string
	confirmedKey string
	banNote      string // stored with a ban that this check starts

	// These are for modeAdjust: units to add, or if negative to give back, as of a time or else now. 0 clears the count.
	change int64
	stamp  int64
}

// newQuestion works a question out, and caches it under its facts if those are not empty.
// It takes a nil match for an odd path.
func newQuestion(m *middleware, match *route.Match, r *http.Request, facts string, now int64) *question {
	generation := atomic.LoadInt64(&m.questions.generation)
	v := newVisit(m, match, r, now)
	q := &question{refusal: noRefusal, mode: modeTake}
	if len(m.ordered) > 0 {
		facts = heedOrders(v, facts)
	}
	if m.denials != nil && isDenied(v) {
		q.problem = deniedProblem
	} else if match == nil {
		addChecksOfAllReadings(v, q)
	} else {
		addChecks(v, q)
	}
	if v.problem != nil {
		return unanswerable(v)
	}
	if len(q.checks) > 0 {
		finishQuestion(v, q)
	}
	q.until = v.until
	q.tallies = v.tallies
	if facts != "" {
		remember(m.questions, facts, r.RemoteAddr, q, generation)
	}
	return q
}

func unanswerable(v *visit) *question {
	return &question{problem: v.problem, tallies: v.tallies}
}

// addChecksOfAllReadings keeps one check for each budget: the one that costs the most.
func addChecksOfAllReadings(v *visit, q *question) {
	matches := route.Readings(v.middleware.routes, v.request, true)
	for _, match := range matches {
		turnTo(v, match)
		addChecks(v, q)
	}
	turnTo(v, matches[0])
	var distinct []*check
	positions := map[string]int{}
	for _, c := range q.checks {
		position, seen := positions[c.key+c.banKey]
		if !seen {
			positions[c.key+c.banKey] = len(distinct)
			distinct = append(distinct, c)
		} else if c.limit.cost > distinct[position].limit.cost {
			distinct[position] = c
		}
	}
	for _, c := range distinct {
		if c.limit.resets != nil {
			c.limit = withoutReset(c.limit)
		}
	}
	q.checks = distinct
}

// withoutReset is for a request that another handler than the endpoint's may answer.
func withoutReset(l *limit) *limit {
	kept := new(limit)
	*kept = *l
	kept.resets = nil
	return kept
}

func addChecks(v *visit, q *question) {
	m := v.middleware
	e := m.endpoints[v.match.Endpoint]
	atomic.AddInt64(e.seen, 1)
	p := e.policies[0]
	if !e.hasOnePolicy || v.orders != nil {
		if p = choosePolicy(v, q, e); p == nil {
			return
		}
	}
	if q.policy == nil && p.counters != nil {
		q.policy = p
	}
	limits := p.limits
	if v.match.Odd {
		limits = withDropped(p)
	}
	for _, l := range limits {
		caller := callerFor(v, l)
		if l.absence != nil {
			noteIdentifier(v, l, caller)
		}
		if caller != "" {
			c := newCheck(m.store, l, caller)
			if l.ban > 0 {
				c.banNote = banNote(v, c)
			}
			q.checks = append(q.checks, c)
		}
	}
}

// choosePolicy gives nil if no limit applies to the request.
func choosePolicy(v *visit, q *question, e *endpoint) *policy {
	if !e.limited && (v.orders == nil || e.skip) {
		return nil
	}
	if len(e.costHeaders) > 0 {
		hideHeaders(q, e)
	}
	p := policyOfPlan(v, e)
	if v.middleware.exemptions != nil && isExempt(v, p) {
		v.problem = nil
		return nil
	}
	if v.orders != nil {
		return obeyOrders(v, q, e, p)
	}
	return p
}

func policyOfPlan(v *visit, e *endpoint) *policy {
	if len(e.policies) > 1 && e.limited {
		return e.policies[planOf(v, e)]
	}
	return e.policies[v.middleware.plans.fallback]
}

func withDropped(p *policy) []*limit {
	var limits []*limit
	limits = append(limits, p.limits...)
	return append(limits, p.dropped...)
}

// newCheck puts all of a caller's keys in one slot. It copies caller, which may be a small part of a large header.
func newCheck(s *store, l *limit, caller string) *check {
	c := &check{limit: l, caller: strings.Clone(caller)}
	if s.sharded {
		caller = "{" + caller + "}"
	}
	if !l.guard {
		c.key = l.countPrefix + caller
	}
	if l.ban > 0 {
		addBanKeys(c, caller)
	}
	return c
}

func addBanKeys(c *check, caller string) {
	c.banKey = c.limit.banPrefix + caller
	if c.limit.confirmedPrefix != "" {
		c.confirmedKey = c.limit.confirmedPrefix + caller
	}
}

func finishQuestion(v *visit, q *question) {
	m := v.middleware
	checks := q.checks
	for i, c := range checks {
		c.at = i * rowWidth
		if c.limit.isPlain {
			q.shown++
		} else {
			noteNeeds(v, q, c.limit)
		}
	}
	if len(checks) == 1 && q.shown == 1 {
		q.only = checks[0]
	}
	if s := m.store; q.bannedUntil == 0 && (!s.sharded || isOneSlot(s, checks)) {
		q.asksAtOnce = q.mode == modeTake
		if s.redis != nil {
			q.call = newCall(s, checks, q.mode, v.now)
		}
	}
	if atomic.LoadInt32(&m.backendHasQuota) != 0 {
		q.settles = true
	}
	if v.terms != "" || m.hasPlans {
		noteTerms(v, q)
	}
	counters := q.policy.counters
	if m.mayHaveTenants {
		counters = seriesFor(v, q.policy)
	}
	q.counters = counters
}

// noteNeeds sets what a limit needs beyond being counted.
func noteNeeds(v *visit, q *question, l *limit) {
	if !l.guard && !l.dryRun {
		q.shown++
	}
	q.hasBans = q.hasBans || l.ban > 0
	q.hasDryRun = q.hasDryRun || l.dryRun
	q.hasLease = q.hasLease || (l.algorithm == algorithmConcurrent && !l.guard)
	q.settles = q.settles || q.hasLease || awaitsAnswer(l)
	if l.maxDelay > 0 {
		q.mode = modeTry
	}
	if l.calendar != nil {
		holdsUntil(v, periodAt(l.calendar, v.now).end)
	}
}

func hideHeaders(q *question, e *endpoint) {
	q.hidden = append(q.hidden, e.costHeaders...)
	q.settles = true
}
