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

	byLastHop bool // the caller is the only entry of X-Forwarded-For, if that is IPv4
	refusals  *refusalCache
	store     *store
	memory    *memoryStore // nil with Redis
	loop      *redisLoop   // nil without
}

// newHandler returns ServeHTTP as a closure, because what it captures costs nothing
// to reach. It tries the shortcuts, which fall back on serveInFull, and repeats a
// plain refusal itself, as sendRefusal would.
func newHandler(m *middleware, next http.Handler) http.Handler {
	h := &handler{middleware: m, next: next, refusals: m.refusals, store: m.store}
	h.byLastHop = m.addresses.hops == 1 && m.addresses.header == "" && !m.mayHaveTenants
	if m.store.redis == nil {
		h.memory = m.store.memory
	} else {
		h.loop = m.store.redis.loop
	}
	direct := m.direct
	trustedLines := -1
	if h.byLastHop {
		trustedLines = 1
	}
	inMemory := h.memory != nil
	cache := m.refusals
	refusing := cache.active
	lock := cache.lock
	since := m.store.since
	contentType := []string{m.response.contentType}

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p := direct[r.Method+r.URL.Path]
		if p == nil {
			if p = policyOrServe(h, w, r); p == nil {
				return
			}
		}
		var caller string
		if lines := r.Header["X-Forwarded-For"]; len(lines) == trustedLines {
			caller = lines[0] // not yet checked, but only a right one can be found in a store
		} else if caller = callerOrServe(h, p, w, r); caller == "" {
			return
		}
		if len(refusing) != 0 {
			lock <- true
			found := cache.entries[p.id+caller]
			<-lock
			if found != nil {
				if since(unixEpoch) < found.plainUntil {
					header := w.Header()
					header["Retry-After"] = found.retryAfter
					header["Content-Type"] = contentType
					header["Cache-Control"] = noStore
					header[limitHeader] = found.limit
					header[remainingHeader] = noRoom
					header[resetHeader] = found.retryAfter
					w.WriteHeader(http.StatusTooManyRequests)
					_, _ = w.Write(found.body)
				} else {
					serveRefusedBefore(h, p, caller, found, w, r)
				}
				return
			}
		}
		if inMemory {
			serveFromMemory(h, p, caller, w, r)
		} else {
			serveFromRedis(h, p, caller, nil, w, r)
		}
	})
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
		issueTicket(v, d)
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
