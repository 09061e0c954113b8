//go:build gc
// +build gc

// The interpreter passes over this file, so it costs Traefik nothing.

package sluice

import (
	"math"
	"net/http"
	"slices"
	"time"

	"github.com/sluice/sluice/internal/option"
	"github.com/sluice/sluice/internal/route"
)

// Simulation is a middleware on a store and a clock of its own, which reports to
// nobody. It exists for sluice replay, and may change with it.
type Simulation struct {
	Limits []*SimulatedLimit
	// Sources says where each attribute that is in use is read from, as in "header:X-Api-Key".
	Sources map[string][]string

	middleware *middleware
	indexes    map[*wording]int // which a limit shares only with its copies
	unbounded  bool
	now        int64
}

// SimulatedLimit is a limit at one endpoint under one plan. Budget names the endpoint that owns its counts,
// and Dropped says that it holds only for odd spellings of the path. Set LeftOut to simulate without it.
type SimulatedLimit struct {
	Name, Endpoint, Budget, Plan, Text, Algorithm, Identifier         string
	Size                                                              int64
	DryRun, Guard, Dropped, AwaitsStatus, AwaitsCost, Delays, LeftOut bool
}

// Outcome is what became of a request.
type Outcome struct {
	// Endpoints has several if a backend could read the request in several ways, and the limits of each hold.
	Endpoints []string
	Address   string
	Rejected  bool // it could not be judged
	Uses      []*Use
	Settle    func(w http.ResponseWriter, status int, now int64) // nil unless a limit awaits the status
}

// Use is the store's answer for one of Limits.
type Use struct {
	Limit               int
	Caller              string
	Used                int64
	Refused, BanStarted bool
}

// Simulate returns nil if the configuration has a mistake. With unbounded, no limit is ever full.
func Simulate(config *Config, name string, unbounded bool) *Simulation {
	reader := &option.Reader{Environment: map[string]string{}}
	m := configure(config, name, reader)
	if reader.Err != nil {
		return nil
	}
	s := &Simulation{Sources: map[string][]string{}, middleware: m, indexes: map[*wording]int{}, unbounded: unbounded}
	m.tokens = newSymptom(failingTokens, m.scope)
	memory := &memoryStore{counts: newTable(math.MaxInt), bans: newTable(math.MaxInt)}
	m.store = &store{memory: memory, since: func(epoch time.Time) time.Duration { return time.UnixMilli(s.now).Sub(epoch) }}
	for _, e := range m.endpoints {
		for _, p := range e.policies {
			p.counters = &series{}
			for i, l := range withDropped(p) {
				s.indexes[l.wording] = len(s.Limits)
				s.Limits = append(s.Limits, &SimulatedLimit{
					Name: l.name, Endpoint: e.name, Budget: l.endpoint, Plan: p.plan, Text: describeLimit(l, e.name), Algorithm: l.algorithm,
					Identifier: l.identifier.name, Size: l.size, DryRun: l.dryRun, Guard: l.guard, Dropped: i >= len(p.limits),
					AwaitsStatus: l.statuses != nil || l.resets != nil, AwaitsCost: l.costHeader != "", Delays: l.maxDelay > 0,
				})
				listSources(s, l.identifier.parts)
				if unbounded {
					l.size = maxCount
				}
				// What a log lacks, the request may well have had.
				if l.onMissing == onMissingReject {
					l.onMissing = onMissingSkip
				}
			}
		}
	}
	if len(m.plans.names) > 1 {
		listSources(s, []*attribute{m.attributes.plan})
	}
	for _, choice := range m.plans.choices {
		for _, c := range choice.conditions {
			listSources(s, []*attribute{c.attribute})
		}
	}
	if m.exemptions != nil && len(m.exemptions.userIDs) > 0 {
		listSources(s, []*attribute{m.attributes.userID})
	}
	for _, from := range m.attributes.plan.sources {
		if from.kind == sourceRedis {
			*from = source{kind: sourceHeader} // which no request has
		}
	}
	return s
}

func listSources(s *Simulation, attributes []*attribute) {
	for _, a := range attributes {
		s.Sources[a.name] = nil
		for _, from := range a.sources {
			s.Sources[a.name] = append(s.Sources[a.name], from.kind+":"+from.name)
		}
	}
}

// Serve decides a request as the handler does. Times are in milliseconds, and must not go back.
func (s *Simulation) Serve(r *http.Request, now int64) *Outcome {
	m := s.middleware
	match := route.Find(m.routes, r)
	v := newVisit(m, match, r, now)
	outcome := &Outcome{Endpoints: []string{m.endpoints[v.match.Endpoint].name}, Address: addressCaller(v)}
	if r.Method == methodOptions && route.IsPreflight(r) {
		return outcome
	}
	q := newQuestion(m, match, r, "", now)
	outcome.Rejected = q.problem != nil
	if match == nil {
		outcome.Endpoints = endpointsOfReadings(s, r, q)
	}
	var checks []*check
	for _, c := range q.checks {
		if !s.Limits[s.indexes[c.limit.wording]].LeftOut {
			checks = append(checks, c)
		}
		// The grain of a limit of just the size in use keeps a flood from being logged request by request.
		if l := c.limit; s.unbounded && l.algorithm == algorithmSliding {
			l.count = 0
			if e := m.store.memory.counts.byKey[c.key]; e != nil {
				l.count = e.used
			}
			l.grain = windowGrain(l)
		}
	}
	if len(checks) == 0 {
		return outcome
	}
	q.checks = checks
	rows := newRows(checks)
	apply(m.store, checks, rows, modeTake, now)
	if counts := m.store.memory.counts; len(counts.list) > 20000 {
		sweep(counts, 2*len(checks), now)
	}
	for _, c := range checks {
		verdict := rows[c.at]
		outcome.Uses = append(outcome.Uses, &Use{Limit: s.indexes[c.limit.wording], Caller: c.caller, Used: rows[c.at+rowUsed], Refused: verdict != verdictRoom, BanStarted: verdict == verdictBanStarted})
	}
	if q.settles && !isRefused(checks, rows) {
		countUnsettled(q, rows, 1)
		outcome.Settle = func(w http.ResponseWriter, status int, at int64) {
			s.now = at
			correctCounts(&passage{middleware: m, writer: w, request: r, question: q, rows: rows}, status)
		}
	}
	return outcome
}

// endpointsOfReadings names those whose limits the question checks, or else the first that the request may be for.
func endpointsOfReadings(s *Simulation, r *http.Request, q *question) []string {
	m := s.middleware
	matches := route.Readings(m.routes, r, true)
	var names []string
	for _, match := range matches {
		name := m.endpoints[match.Endpoint].name
		isChecked := slices.ContainsFunc(q.checks, func(c *check) bool { return !c.limit.guard && s.Limits[s.indexes[c.limit.wording]].Endpoint == name })
		if isChecked && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	if names == nil {
		return []string{m.endpoints[matches[0].Endpoint].name}
	}
	return names
}
