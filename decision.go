package sluice

import "net/http"

// visit is what has been learned about one request. Each fact is read from the
// request when it is first needed.
type visit struct {
	middleware *middleware
	request    *http.Request

	route      *route
	address    string
	token      *verifiedToken
	tokenRead  bool
	body       *body
	tenant     string
	tenantRead bool

	identifier *identifier // the last one resolved, and its result
	caller     string

	problem *problem
}

// check is one limit applied to one caller, and the store's answer.
type check struct {
	limit        *limit
	caller       string
	key          string
	banKey       string
	confirmedKey string
	banNote      string // stored with a ban that this check starts

	verdict int
	used    int64
	wait    int64 // until the request would pass, or if it did, until a unit is freed
	stamp   int64 // the store's time
	local   bool  // memory answered in place of Redis

	entry *entry // scratch for the memory store
	stale int
}

// decision is all the checks of one request, and what follows from them.
type decision struct {
	policy *policy
	checks []*check
	now    int64
	odd    bool // the path is oddly spelled, so there may be checks of other policies

	refused      bool
	unavailable  bool   // refused because Redis did not answer
	tightest     *check // the one that refused, or else has the least left
	shown        int    // how many checks send quota headers
	dryRefusal   *check // a dry run that would have refused
	awaitsStatus bool
}

// prepareDecision returns nil if there is nothing to ask the store, or if the
// visit has a problem.
func prepareDecision(v *visit) *decision {
	r := v.request
	if r.Method == http.MethodOptions && isPreflight(r) {
		return nil
	}
	d := &decision{}
	target := r.URL
	if e := v.middleware.router.literal[r.Method+target.Path]; e != nil && target.RawPath == "" {
		v.route = &route{endpoint: e}
		addRouteChecks(v, d)
	} else {
		addChecksOfAllRoutes(v, d)
	}
	if v.problem != nil || len(d.checks) == 0 {
		return nil
	}
	return d
}

func addChecksOfAllRoutes(v *visit, d *decision) {
	m := v.middleware
	if len(m.endpoints) == 1 || isOutsideRoots(m.router, v.request.URL.Path) {
		v.route = m.router.unmatched
		addRouteChecks(v, d)
		return
	}
	for _, matched := range findRoutes(m.router, v.request) {
		v.route = matched
		v.identifier = nil
		d.odd = matched.odd
		addRouteChecks(v, d)
	}
	if d.odd {
		d.checks = distinctChecks(d.checks)
	}
}

func addRouteChecks(v *visit, d *decision) {
	m := v.middleware
	e := v.route.endpoint
	if !e.checked {
		return
	}
	p := e.policies[0]
	if len(e.policies) > 1 {
		p = e.policies[planIndex(m.plans, attributeValue(v, m.attributes.plan, bodyNeeded))]
	}
	if m.exemptions != nil && isExempt(v, p) {
		v.problem = nil
		return
	}
	if d.policy == nil {
		d.policy = p
	}
	limits := p.limits
	if v.route.odd {
		limits = withDropped(p)
	}
	for _, l := range limits {
		addCheck(v, d, l)
	}
}

func withDropped(p *policy) []*limit {
	var limits []*limit
	limits = append(limits, p.limits...)
	return append(limits, p.dropped...)
}

// distinctChecks keeps one check for each budget: the one that costs the most.
func distinctChecks(checks []*check) []*check {
	var distinct []*check
	positions := map[string]int{}
	for _, c := range checks {
		position, seen := positions[c.key+c.banKey]
		if !seen {
			positions[c.key+c.banKey] = len(distinct)
			distinct = append(distinct, c)
		} else if c.limit.cost > distinct[position].limit.cost {
			distinct[position] = c
		}
	}
	return distinct
}

func addCheck(v *visit, d *decision, l *limit) {
	caller := v.caller
	if l.identifier == byAddress {
		caller = addressCaller(v)
	} else if l.identifier != v.identifier {
		caller = callerFor(v, l)
		if caller == "" {
			return
		}
	}
	c := &check{limit: l, caller: caller}
	if l.ban > 0 || v.middleware.store.tagsKeys {
		setKeys(c, v.middleware.store)
		c.banNote = banNote(v, c)
	} else {
		c.key = l.countPrefix + caller
	}
	d.checks = append(d.checks, c)
}

// callerFor applies onMissing. It returns "" if the limit is to be left out.
func callerFor(v *visit, l *limit) string {
	if v.problem != nil {
		return ""
	}
	access := bodyNeeded
	if l.guard {
		access = bodyIfHandy
	}
	caller := identify(v, l.identifier, access)
	if caller != "" {
		v.identifier = l.identifier
		v.caller = caller
		return caller
	}
	if l.dryRun {
		v.problem = nil
	} else if l.onMissing == onMissingReject && v.problem == nil {
		v.problem = missingIdentifier(l.identifier)
	}
	if l.onMissing == onMissingIP {
		return addressCaller(v)
	}
	return ""
}

func newCheck(s *store, l *limit, caller string) *check {
	c := &check{limit: l, caller: caller}
	setKeys(c, s)
	return c
}

// setKeys puts all of a caller's keys in one Cluster slot.
func setKeys(c *check, s *store) {
	l := c.limit
	ending := c.caller
	if s.tagsKeys {
		ending = "{" + ending + "}"
	}
	if l.countPrefix != "" {
		c.key = l.countPrefix + ending
	}
	if l.banPrefix != "" {
		c.banKey = l.banPrefix + ending
	}
	if l.confirmedPrefix != "" {
		c.confirmedKey = l.confirmedPrefix + ending
	}
}
