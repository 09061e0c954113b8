package sluice

import (
	"net/http"
	"net/netip"
	"strconv"
	"strings"

	"github.com/sluice/sluice/internal/body"
	"github.com/sluice/sluice/internal/option"
)

// operatorLimitName stands for an operator's ban where a limit is named.
const operatorLimitName = "blocked"

// orderView is what one middleware must read of a request to find the orders about it.
type orderView struct {
	networks    map[int][]int // the sizes that occur, by the length of an address
	identifiers []*identifier
	endpoints   []*endpoint // copies, with those identifiers among their facts
	readsBodies bool
}

// anyWithBody stands for the endpoint of a request whose body may name a caller. Its questions are never cached.
var anyWithBody = &endpoint{checked: true, factValues: []*source{{kind: sourceBody}}}

// publishOrders brings a change into force.
func publishOrders() {
	for _, m := range registered() {
		renewView(m)
	}
	forgetQuestions(sharedQuestions)
}

func renewView(m *middleware) {
	orders.lock.Lock()
	defer orders.lock.Unlock()
	m.orderView = newOrderView(m)
	if m.orderView == nil && len(m.ordered) > 0 {
		<-m.ordered
	} else if m.orderView != nil && len(m.ordered) == 0 {
		m.ordered <- true
	}
}

// obeysOrders is false for a middleware that only serves the admin routes. It knows
// nothing of the proxies, exemptions and skips of the one that may follow it.
func obeysOrders(m *middleware) bool {
	return m.adminPath == "" || m.denials != nil || hasLimits(m)
}

// newOrderView needs the lock. It returns nil if no order can match.
func newOrderView(m *middleware) *orderView {
	view := &orderView{networks: map[int][]int{}}
	seen := map[string]bool{}
	for _, book := range orders.books {
		for scoped := range book.table.shapes {
			shape, scope, _ := strings.Cut(scoped, " ")
			if !seen[shape] && (scope == m.scope || scope == everyScope) {
				seen[shape] = true
				addShape(view, m, shape)
			}
		}
	}
	if len(view.networks)+len(view.identifiers) == 0 || !obeysOrders(m) {
		return nil
	}
	for _, e := range m.endpoints {
		view.endpoints = append(view.endpoints, widen(m, e, view))
	}
	return view
}

func widen(m *middleware, e *endpoint, view *orderView) *endpoint {
	if e.skip {
		return e
	}
	wide := new(endpoint)
	*wide = *e
	wide.checked = true
	wide.factValues = nil
	listFacts(m, wide)
	addLookAlikes(m, wide)
	for _, who := range view.identifiers {
		for _, part := range who.parts {
			addFacts(m, wide, part, false)
		}
	}
	return wide
}

func addShape(view *orderView, m *middleware, shape string) {
	if sizes := strings.Split(shape, "/"); len(sizes) == 3 {
		length, _ := strconv.Atoi(sizes[1])
		size, _ := strconv.Atoi(sizes[2])
		view.networks[length] = append(view.networks[length], size)
	} else if who := identifierOfShape(m, shape); who != nil {
		view.identifiers = append(view.identifiers, who)
		for _, part := range who.parts {
			for _, from := range part.sources {
				view.readsBodies = view.readsBodies || from.kind == sourceBody
			}
		}
	}
}

// identifierOfShape returns nil if the middleware cannot read one of its parts.
func identifierOfShape(m *middleware, shape string) *identifier {
	parts := callerParts(m)
	who := &identifier{name: shape}
	for _, name := range strings.Split(shape, "+") {
		if parts[name] == nil {
			return nil
		}
		who.parts = append(who.parts, parts[name])
	}
	return who
}

// callerParts gives, by name, the attributes that an operator can name a caller by.
func callerParts(m *middleware) map[string]*attribute {
	known := m.attributes
	parts := map[string]*attribute{sourceIP: addressAttribute}
	for _, a := range []*attribute{known.userID, known.email, known.tenant} {
		if canBeFilled(a, known) {
			parts[a.name] = a
		}
	}
	for _, who := range known.identifiers {
		for _, a := range who.parts {
			parts[a.name] = a
		}
	}
	return parts
}

func viewOf(m *middleware) *orderView {
	orders.lock.Lock()
	view := m.orderView
	orders.lock.Unlock()
	return view
}

// isNamedByBody reports whether an order may be about a value in the request's body.
func isNamedByBody(m *middleware, view *orderView, r *http.Request) bool {
	return view.readsBodies && r.ContentLength > 0 && body.IsHandy(r, m.maxBodySize)
}

// heedOrders gives the facts to cache the question under: none, if they were taken before the view changed.
func heedOrders(v *visit, facts string) string {
	v.orders = viewOf(v.middleware)
	if v.orders != nil && !strings.HasPrefix(facts, v.orders.endpoints[v.match.Endpoint].serial) {
		return ""
	}
	return facts
}

// networksAround gives the subjects that an address may be ordered under.
func networksAround(view *orderView, text string) []string {
	var subjects []string
	address, _ := netip.ParseAddr(text)
	for _, size := range view.networks[address.BitLen()] {
		network, _ := address.Prefix(size)
		subjects = append(subjects, network.String())
	}
	return subjects
}

// obeyOrders gives the policy as the orders about a request leave it.
func obeyOrders(v *visit, q *question, e *endpoint, p *policy) *policy {
	m := v.middleware
	counted := addressCaller(v)
	subjects := networksAround(v.orders, v.address)
	if counted != v.address {
		subjects = append(subjects, networksAround(v.orders, counted)...) // an IPv6 address may count as an IPv4 one
	}
	for _, who := range v.orders.identifiers {
		subjects = append(subjects, subjectsOf(v, p, who.parts)...)
	}
	found := ordersAbout(nil, subjects, m.scope, v.now)
	if len(found) == 0 {
		return p
	}
	return policyUnder(v, q, e, p, found)
}

// subjectsOf gives each caller that the request's values of those parts make.
func subjectsOf(v *visit, p *policy, parts []*attribute) []string {
	subjects := []string{""}
	for i, part := range parts {
		starts := subjects
		subjects = nil
		for _, value := range everyValue(v, part, accessFor(p, parts[i:i+1])) {
			for _, start := range starts {
				subjects = append(subjects, start+"+"+callerPart(part, value))
			}
		}
	}
	for i, caller := range subjects {
		subjects[i] = subjectOf(caller[1:])
	}
	return subjects
}

// everyValue reads all sources, so that one cannot hide another. Beside a verified claim,
// a body or query field counts only with bodyNeeded, as it may name someone else.
func everyValue(v *visit, a *attribute, access int) []string {
	var values, typed []string
	isVerified := false
	reach := access
	for _, from := range a.sources {
		value := attributeValue(v, fromOneSource(a, from), reach)
		if value == "" {
			continue
		}
		reach = bodyIfHandy // a limit would have read no further
		isVerified = isVerified || from.kind == sourceClaim
		if from.kind == sourceBody || from.kind == sourceQuery {
			typed = append(typed, value)
		} else {
			values = append(values, value)
		}
	}
	if isVerified && access != bodyNeeded {
		return values
	}
	return append(values, typed...)
}

func fromOneSource(a *attribute, from *source) *attribute {
	if len(a.sources) == 1 {
		return a
	}
	return &attribute{name: a.name, sources: []*source{from}, isEmail: a.isEmail, readable: a.readable, public: a.public}
}

// accessFor reads as much of a body as a limit here would.
func accessFor(p *policy, parts []*attribute) int {
	for _, l := range p.limits {
		for _, part := range parts {
			if part != addressAttribute && !l.guard && !l.dryRun && hasPart(l.identifier, part) {
				return bodyNeeded
			}
		}
	}
	return bodyIfHandy
}

func policyUnder(v *visit, q *question, e *endpoint, p *policy, found []*order) *policy {
	m := v.middleware
	var longest *order
	var overrides []*order
	v.terms = p.plan
	for _, o := range found {
		holdsUntil(v, o.end)
		if isBan(o) && (longest == nil || o.end > longest.end) {
			longest = o
		} else if !isBan(o) && isEntitled(v, p, o) {
			overrides = append(overrides, o)
			v.terms += " " + o.id
		}
	}
	if longest != nil {
		q.bannedUntil = longest.end
		return banPolicy(v, e, p, longest)
	}
	if plan := overriddenPlan(m, overrides); plan >= 0 {
		p = e.policies[plan]
	}
	changed := &policy{endpoint: p.endpoint, plan: p.plan, dropped: p.dropped, counters: p.counters}
	for _, l := range p.limits {
		own := overriddenLimit(m, l, overrides)
		if own != l {
			own.wording = newWording(m.response, e, own)
		}
		changed.limits = append(changed.limits, own)
	}
	return changed
}

// isEntitled gives an override only to the caller that a limit would count, and not
// to anyone who puts a customer's email in a body where no limit is by it.
func isEntitled(v *visit, p *policy, o *order) bool {
	who := identifierOfShape(v.middleware, o.shape)
	if who == nil {
		return true
	}
	if accessFor(p, who.parts) == bodyNeeded {
		return subjectOf(identify(v, who, bodyNeeded)) == o.subject
	}
	return subjectOf(identify(newVisit(v.middleware, v.match, v.request, v.now), who, bodyIfRead)) == o.subject
}

// bannedIdentifier reads the sources that matched, so that the refusal is put down to the one who is banned.
func bannedIdentifier(v *visit, o *order) *identifier {
	who := identifierOfShape(v.middleware, o.shape)
	if who == nil {
		return byAddress
	}
	for i, part := range who.parts {
		for _, from := range part.sources {
			one := fromOneSource(part, from)
			if strings.Contains(o.subject, subjectOf(callerPart(one, peekValue(v, one, bodyIfHandy)))) {
				who.parts[i] = one
			}
		}
	}
	return who
}

// banPolicy has one guard, which words its refusal as the endpoint's first limit would, or else the middleware's.
func banPolicy(v *visit, e *endpoint, p *policy, o *order) *policy {
	m := v.middleware
	l := &limit{
		name: operatorLimitName, endpoint: everyEndpoint, algorithm: algorithmFixed, window: option.Second,
		identifier: bannedIdentifier(v, o), onMissing: onMissingIP, ban: 1, banEverywhere: true, guard: true,
	}
	models := p.limits
	if len(models) == 0 {
		models = countingLimits(m)
	}
	if len(models) > 0 {
		l.count = models[0].count
		l.window = models[0].window
	}
	bindLimit(l, m.scope)
	l.banPrefix += operatorLimitName + ":" // which keeps its refusals apart from those of a limit's ban
	l.wording = newWording(m.response, e, l)
	if l.count == 0 {
		l.wording = &wording{body: l.wording.body} // there is no quota to tell of
	}
	metrics.lock.Lock()
	defer metrics.lock.Unlock()
	return &policy{endpoint: p.endpoint, plan: p.plan, limits: []*limit{l}, counters: findSeries(m.scope, p, "")}
}

// answerBanned answers in the store's place.
func answerBanned(q *question, now int64) []int64 {
	rows := make([]int64, len(q.checks)*rowWidth)
	for _, c := range q.checks {
		rows[c.at+rowVerdict] = verdictBanned
		rows[c.at+rowWait] = q.bannedUntil - now
		rows[c.at+rowStamp] = now
	}
	return rows
}

// overriddenPlan gives the plan of the latest override that names one, or -1.
func overriddenPlan(m *middleware, overrides []*order) int {
	plan := -1
	latest := ""
	for _, o := range overrides {
		if index, known := m.plans.indexes[strings.ToLower(o.plan)]; known && o.id > latest {
			plan = index
			latest = o.id
		}
	}
	return plan
}

// overriddenLimit gives l, or a copy with the number of the latest override that names it.
// An override by plan sets earlier numbers aside. The copy has the same keys, so what was used is kept.
func overriddenLimit(m *middleware, l *limit, overrides []*order) *limit {
	count := int64(0)
	latest := ""
	for _, o := range overrides {
		if o.plan != "" && o.id > latest && overriddenPlan(m, []*order{o}) >= 0 {
			count = 0
			latest = o.id
		}
		for name, number := range o.limits {
			if isNamed(m, l, name) && o.id+name > latest {
				count = number
				latest = o.id + name
			}
		}
	}
	if count == 0 {
		return l
	}
	own := new(limit)
	*own = *l
	own.count = count
	own.size = count
	if l.size != l.count {
		own.size = int64(float64(l.size) / float64(l.count) * float64(count))
	}
	if own.size < l.cost || own.size > maxCount {
		own.size = l.size
	}
	bindLimit(own, m.scope)
	return own
}

// isNamed takes "name" or "endpoint/name". A bare name means the shared limit if there is
// one, so that raising default leaves a login's own default alone.
func isNamed(m *middleware, l *limit, name string) bool {
	if l.guard || !strings.EqualFold(name, l.name) {
		return !l.guard && strings.EqualFold(name, l.endpoint+"/"+l.name)
	}
	for _, p := range unmatched(m).policies {
		for _, shared := range p.limits {
			if !shared.guard && strings.EqualFold(shared.name, name) {
				return l.endpoint == everyEndpoint
			}
		}
	}
	return true
}
