// Package sluice is a Traefik middleware that limits requests per endpoint,
// with counts shared in Redis.
//
// Traefik interprets this package with Yaegi, where a method call costs about
// six function calls. That is why the code is written as plain functions.
// docs/contributing.md lists the constructs that the interpreter gets wrong.
package sluice

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"time"
)

// Config holds the options as Traefik decoded them. They stay undecoded until
// New, so that an unknown option can be named instead of dropped.
type Config struct {
	Options map[string]any `mapstructure:",remain"`
}

// CreateConfig returns an empty configuration for Traefik to fill.
func CreateConfig() *Config {
	return &Config{}
}

// New returns the middleware for one router. It does not wait for the network
// and does not panic. Its error names the option at fault and the mend.
func New(ctx context.Context, next http.Handler, config *Config, name string) (http.Handler, error) {
	result := &loadResult{}
	load(ctx, config, name, result)
	if result.err != nil {
		return nil, result.err
	}
	return newHandler(result.middleware, next), nil
}

type loadResult struct {
	middleware *middleware
	err        error
}

// load turns a panic into an error, because a panic in New ends Traefik's reloads.
func load(ctx context.Context, config *Config, name string, result *loadResult) {
	defer func() {
		if cause := recover(); cause != nil {
			result.err = errors.New("a bug in Sluice stopped it from reading its options: " + shorten(fmt.Sprint(cause), maxCauseLength))
		}
	}()
	if config == nil {
		result.err = errors.New(limitsNothing)
		return
	}
	m, err := register(ctx, name, config)
	result.middleware = m
	result.err = err
}

// handler is a middleware on one router. It repeats what shortcuts need of the
// middleware, since the interpreter charges for each dot.
type handler struct {
	middleware *middleware
	next       http.Handler

	routes   *routeCache
	tickets  *ticketBook
	refusals *refusalCache
	since    func(time.Time) time.Duration
	// callerLines is 1 if a lone X-Forwarded-For line that is IPv4 names the caller, and else -1.
	callerLines int
	byPeer      bool // the peer is the caller, and metrics need no tenant

	// These are nil without Redis.
	loop    *redisLoop
	jobs    chan *job
	retired chan bool
}

// newHandler returns ServeHTTP as a closure, because what that captures costs nothing
// to reach. It tries the shortcuts, which fall back on serveInFull.
func newHandler(m *middleware, next http.Handler) http.Handler {
	h := &handler{middleware: m, next: next, routes: m.routes, tickets: m.tickets, refusals: m.refusals, since: m.store.since, callerLines: -1}
	if m.addresses.hops == 1 && m.addresses.header == "" && !m.mayHaveTenants {
		h.callerLines = 1
	}
	h.byPeer = m.addresses.byPeer && !m.mayHaveTenants
	if m.store.redis == nil {
		return newMemoryShortcut(h)
	}
	h.loop = m.store.redis.loop
	h.jobs = h.loop.queue
	h.retired = h.loop.retired
	return newRedisShortcut(h)
}

// serveInFull takes any request from endpoint to caller, limits, store, decision and response.
func serveInFull(h *handler, w http.ResponseWriter, r *http.Request) {
	m := h.middleware
	if m.adminPath != "" && strings.HasPrefix(r.URL.Path, m.adminPath) && serveAdmin(m, w, r) {
		return
	}
	v := &visit{middleware: m, request: r}
	d := prepareDecision(v)
	if v.problem != nil {
		writeProblem(m.response, w, r, v.problem)
		return
	}
	if d == nil {
		h.next.ServeHTTP(w, r)
		return
	}
	d.now = storeTime(m.store)
	if v.identifier != nil && !d.odd && v.route.endpoint.way == byTicket {
		serveWithTicket(h, issueTicket(v, d), w, r)
		return
	}
	if len(h.refusals.active) != 0 && repeatRefusal(h, decisionKey(d), seriesFor(v, d.policy), w, r) {
		return
	}
	decide(m.store, d)
	respond(h, w, v, d)
}

// respond acts on the store's answers.
func respond(h *handler, w http.ResponseWriter, v *visit, d *decision) {
	conclude(d)
	counters := seriesFor(v, d.policy)
	if d.dryRefusal != nil || d.checks[0].local {
		measureRareEvents(v.middleware, d)
	}
	if d.refused {
		refuse(h, w, v, d, counters)
		return
	}
	atomic.AddInt64(&counters.allowed, 1)
	if d.dryRefusal != nil {
		watchRefusal(v, d, d.dryRefusal)
	}
	if d.tightest != nil {
		writeQuotaHeaders(h.middleware.response, w.Header(), d)
	}
	if d.awaitsStatus {
		serveAndSettle(h, w, v.request, d)
		return
	}
	h.next.ServeHTTP(w, v.request)
}
