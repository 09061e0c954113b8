package sluice

import (
	"net/http"
	"strings"

	"github.com/sluice/sluice/internal/clientip"
	"github.com/sluice/sluice/internal/option"
	"github.com/sluice/sluice/internal/route"
	"github.com/sluice/sluice/internal/txt"
)

const endpointOptions = limitSetOptions + " match skip cost message error"

// endpoint is a set of requests with budgets of its own.
type endpoint struct {
	name     string
	patterns []*route.Pattern
	skip     bool
	// exacting says that the endpoint lifts or resets a limit, which only the exact
	// spelling of its path may earn.
	exacting     bool
	limited      bool // some plan has something to look up here
	checked      bool // it is limited, or callers may be denied here
	cost         int64
	costHeaders  []string
	variesByPlan bool // set only if some plan has when
	texts        *texts
	policies     []*policy // in the order of plans.names
	hasOnePolicy bool      // choosePolicy has nothing to do, but under an operator's orders

	seen *int64 // atomic; roughly how many requests it has matched, and 0 only if none

	// These are the facts that decide a request's question, beside its peer.
	serial      string
	factHeaders []string
	factValues  []*source
	readsValues bool // working its question out takes more than the address, and so may wait

	option     *option.Option
	costOption *option.Option
}

func readEndpoints(m *middleware, o *option.Option, written *writtenLimits) {
	all := option.OpenNamed(o)
	m.routes = route.NewTable()
	for _, name := range all.Names {
		s := option.OpenSection(option.Child(all, name), endpointOptions)
		e := readEndpoint(m, name, s)
		m.endpoints = append(m.endpoints, e)
		written.endpoints = append(written.endpoints, readLimitSet(s, m.attributes))
	}
	m.endpoints = append(m.endpoints, &endpoint{name: everyEndpoint, cost: 1, texts: m.response.texts, option: &option.Option{Reader: o.Reader}})
	written.endpoints = append(written.endpoints, &limitSet{})
}

// unmatched stands for requests that match no endpoint.
func unmatched(m *middleware) *endpoint {
	return m.endpoints[len(m.endpoints)-1]
}

func readEndpoint(m *middleware, name string, s *option.Section) *endpoint {
	e := &endpoint{name: name, option: s.Option, costOption: option.Child(s, "cost")}
	e.skip = option.ReadFlag(option.Child(s, "skip"))
	e.exacting = e.skip
	e.cost = option.ReadNumber(e.costOption, 1, 1, maxCount)
	e.texts = readTexts(s, m.response, m.response.texts)

	matches := option.ReadList(option.Child(s, "match"))
	if len(matches) == 0 {
		option.Fail(option.Child(s, "match"), "is required, as in match=POST /login")
	}
	for _, match := range matches {
		p, err := route.Parse(match.Text)
		if err != nil {
			option.FailWord(match, err.Error())
			continue
		}
		if rival := route.Add(m.routes, p, len(m.endpoints), e.skip); rival != len(m.endpoints) {
			option.FailWord(match, "matches the same requests as endpoints."+m.endpoints[rival].name+": keep it in one of them")
		}
		// A host with no dot is rare, and a forgotten slash is not.
		target := p.Text[strings.IndexByte(p.Text, ' ')+1:]
		if host, _, _ := strings.Cut(target, "/"); host != "" && !strings.ContainsAny(host, ".[") && !strings.EqualFold(host, "localhost") {
			option.Warn(match.Option, txt.Quote(p.Text)+" matches only requests to the host "+host+", did you mean /"+target+"?")
		}
		e.patterns = append(e.patterns, p)
	}
	if e.skip {
		for _, other := range s.Names {
			if o := option.Child(s, other); o != option.Child(s, "match") && o != option.Child(s, "skip") {
				option.Fail(o, "has no effect beside skip: remove one of them")
			}
		}
	}
	return e
}

// finishEndpoints needs their policies.
func finishEndpoints(m *middleware) {
	var exacting, valued []bool
	for i, e := range m.endpoints {
		if hasOwnReset(e) {
			e.exacting = true
			m.routes.Resetting[i] = true
		}
		e.limited = isLimited(e) || (e.exacting && !e.skip)
		e.checked = e.limited || m.denials != nil
		e.hasOnePolicy = e.limited && !m.hasPlans && m.exemptions == nil && len(e.costHeaders) == 0
		e.seen = new(int64)
		exacting = append(exacting, e.exacting)
		e.variesByPlan = len(m.plans.choices) > 0 && differsByPlan(e)
		listFacts(m, e)
		addLookAlikes(m, e)
		valued = append(valued, readsPath(e))
	}
	route.Finish(m.routes, exacting, valued)
	m.routes.Overrides = overridesWithin(m)
}

// addLookAlikes keeps a cached question from answering for X_Api_Key or X.Api.Key. Names with mixed marks are too many to look up.
func addLookAlikes(m *middleware, e *endpoint) {
	for _, name := range e.factHeaders[len(clientip.Headers(m.addresses)):] {
		for _, mark := range []string{"-", "_", "."} {
			addFactHeader(e, http.CanonicalHeaderKey(strings.ReplaceAll(headerMarks.Replace(name), "-", mark)))
		}
	}
}

func hasOwnReset(e *endpoint) bool {
	for _, p := range e.policies {
		for _, l := range p.limits {
			if l.resets != nil && l.endpoint != everyEndpoint {
				return true
			}
		}
	}
	return false
}

func hasParameter(e *endpoint, name string) bool {
	for _, p := range e.patterns {
		if _, found := p.Parameters[name]; found {
			return true
		}
	}
	return false
}
