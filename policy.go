package sluice

import (
	"strings"

	"github.com/sluice/sluice/internal/option"
	"github.com/sluice/sluice/internal/txt"
)

const maxLimitsPerRequest = 64

// policy is everything that applies to a request at one endpoint under one plan.
type policy struct {
	endpoint string
	plan     string
	limits   []*limit // guards are last
	// dropped are the limits that the endpoint skips. They still apply to an odd
	// spelling of its path.
	dropped []*limit
	byEmail bool

	counters *series            // for requests without a tenant
	byTenant map[string]*series // guarded by metrics.lock
}

// writtenLimits is what the user wrote about limits, before inheritance.
type writtenLimits struct {
	middleware *limitSet
	plans      []*limitSet // in the order of plans.names
	endpoints  []*limitSet // in the order of middleware.endpoints
	rules      []*rule
}

// buildPolicies resolves every pair of endpoint and plan, so that a request
// only has to pick one.
func buildPolicies(m *middleware, written *writtenLimits) {
	rules := assignRules(m, written.rules)
	top := inherit(&inheritance{}, written.middleware, false)
	for planIndex, planSet := range written.plans {
		ofPlan := inherit(top, planSet, false)
		for i, e := range m.endpoints {
			p := &policy{endpoint: e.name, plan: m.plans.names[planIndex]}
			e.policies = append(e.policies, p)
			if !e.skip {
				fillPolicy(m, p, e, inherit(ofPlan, written.endpoints[i], true), rules[e.name])
			}
		}
	}

	// All are judged before any is failed, since one unused option does not cause another.
	var sound []*limitSet
	for _, sets := range [][]*limitSet{{written.middleware}, written.plans, written.endpoints} {
		for _, set := range sets {
			if set.option != nil && !mayFollow(set.option) {
				sound = append(sound, set)
			}
		}
	}
	for i, e := range m.endpoints {
		if e != unmatched(m) && !e.skip && !isLimited(e) && len(written.endpoints[i].entries) == 0 && !mayFollow(e.option) {
			option.Warn(unmatched(m).option, "no limit applies to endpoints."+e.name+": give it one, or skip: true")
		}
	}
	for _, set := range sound {
		failUnused(set)
	}
	addGuards(m)
}

func fillPolicy(m *middleware, p *policy, e *endpoint, inherited *inheritance, rules []*rule) {
	entries := inherited.entries
	for _, r := range rules {
		entries = append(entries, ruleEntry(r, inherited, m.attributes))
	}
	if len(entries) > maxLimitsPerRequest {
		option.Fail(e.option, "has more than 64 limits and rules: remove some")
		return
	}
	for _, entry := range entries {
		if entry.skip {
			addDropped(m, p, e, entry)
			continue
		}
		l := newLimit(entry, m.scope, e)
		if l == nil {
			continue
		}
		failUnknownParameters(l.identifier, e, entry)
		if l.resets != nil && l.identifier == byAddress {
			option.Warn(entry.fields["resetStatus"].option, "the caller is an address alone, so an attacker resets it with an account of their own: limit by ip+email")
		}
		if l.costHeader != "" && txt.FindFolded(e.costHeaders, l.costHeader) == "" {
			e.costHeaders = append(e.costHeaders, l.costHeader)
		}
		l.wording = newWording(m.response, e, l)
		p.limits = append(p.limits, l)
		p.byEmail = p.byEmail || hasPart(l.identifier, m.attributes.email)
	}
}

func addDropped(m *middleware, p *policy, e *endpoint, entry *limitEntry) {
	if !entry.ofEndpoint {
		return
	}
	whole := &limitEntry{name: entry.name, option: entry.option, fields: entry.fields, implied: true}
	if l := newLimit(whole, m.scope, unmatched(m)); l != nil {
		l.wording = newWording(m.response, e, l)
		p.dropped = append(p.dropped, l)
		e.exacting = true
	}
}

// failUnknownParameters refuses an endpoint's limit by a path parameter that
// none of its patterns has.
func failUnknownParameters(who *identifier, e *endpoint, entry *limitEntry) {
	if !entry.ofEndpoint {
		return
	}
	for _, part := range who.parts {
		only := part.sources[0]
		if len(part.sources) == 1 && only.kind == sourcePath && !hasParameter(e, only.name) {
			option.Fail(e.option, "is limited by path:"+only.name+", but no pattern of it has {"+only.name+"}: add that to match")
		}
	}
}

// addGuards makes every endpoint look up the bans whose scope is all.
func addGuards(m *middleware) {
	var guards []*limit
	for _, e := range m.endpoints {
		for _, p := range e.policies {
			for _, l := range p.limits {
				if !l.banEverywhere || l.dryRun {
					continue
				}
				guards = withGuard(guards, l, l.identifier, m.scope)
				if l.onMissing == onMissingIP {
					guards = withGuard(guards, l, byAddress, m.scope)
				}
			}
		}
	}
	for _, e := range m.endpoints {
		for _, p := range e.policies {
			for _, guard := range guards {
				if !e.skip && !looksUpBans(p.limits, guard.identifier) {
					here := new(limit)
					*here = *guard
					here.wording = newWording(m.response, e, here)
					p.limits = append(p.limits, here)
				}
			}
		}
	}
}

func withGuard(guards []*limit, l *limit, who *identifier, scope string) []*limit {
	if looksUpBans(guards, who) {
		return guards
	}
	guard := &limit{
		name: l.name, endpoint: l.endpoint, algorithm: l.algorithm, count: l.count, window: l.window, size: l.size,
		identifier: who, onMissing: onMissingSkip, ban: l.ban, banEverywhere: true, guard: true,
	}
	bindLimit(guard, scope)
	return append(guards, guard)
}

func looksUpBans(limits []*limit, who *identifier) bool {
	for _, l := range limits {
		if l.banEverywhere && !l.dryRun && strings.EqualFold(l.identifier.name, who.name) {
			return true
		}
	}
	return false
}

func isLimited(e *endpoint) bool {
	for _, p := range e.policies {
		if len(p.limits) > 0 {
			return true
		}
	}
	return false
}
