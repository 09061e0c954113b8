package sluice

import (
	"net/http"
	"runtime"
	"strings"
	"sync/atomic"

	"github.com/sluice/sluice/internal/redis"
	"github.com/sluice/sluice/internal/report"
	"github.com/sluice/sluice/internal/route"
)

const (
	// maxArrivals is the most requests in a batch. When more are waiting, all that can be is left to their own goroutines.
	maxArrivals = 64
	// maxQuickLength is the longest facts whose question is worked out while other requests wait.
	maxQuickLength = 256
)

// The interpreter charges for each dot.
const (
	methodOptions = http.MethodOptions
	millisecond   = 1000000
)

var everything = &route.Match{}

// findQuestions takes each request to its endpoint and its question, and hands it on to the store or to its standing refusal.
func findQuestions(h *hand) {
	defer report.Survive("finding a request's question")
	var (
		// These are of the batch.
		left                int
		isCrowded, isRouted bool
		routes              *route.Table
		calls               []*redis.Call
		m                   *middleware
		view                *orderView
		cache               *questionCache
		endpoints           []*endpoint
		adminFrom, adminTo  string
		now                 int64

		r           *http.Request
		match       *route.Match
		e           *endpoint
		path, facts string
		peer        string
		port        int // where it starts in peer
		lines       []string
		q           *question
		standing    *refusal
	)
	for {
		if left == 0 {
			h.passage = nil
			handOn(h, m, calls)
			calls = nil
		}
		p := <-arrivals
		h.passage = p
		if left == 0 || p.middleware != m {
			if left == 0 {
				// Requests that are ready to run join the batch. None is waited for.
				for left <= len(arrivals) && left <= maxArrivals {
					left = len(arrivals) + 1
					runtime.Gosched()
				}
				if isCrowded = left > maxArrivals; isCrowded {
					left = maxArrivals
				}
			} else {
				handOn(h, m, calls)
				calls = nil
			}
			if p == restart {
				return
			}
			if p.middleware != m {
				m = p.middleware
				routes = m.routes
				isRouted = len(m.endpoints) > 1
				cache = m.questions
				adminFrom = m.adminPath
				adminTo = m.pastAdminPath
			}
			view = nil
			endpoints = m.endpoints
			if len(m.ordered) > 0 {
				if view = viewOf(m); view != nil {
					endpoints = view.endpoints
				}
			}
			now = int64(m.store.since(unixEpoch) / millisecond)
			arrivalLock <- true
			h.lock = arrivalLock
		}
		left--
		p.now = now
		standing = noRefusal

		if q = p.question; q == nil {
			r = p.request
			if match = p.match; match == nil {
				path = r.URL.Path
				if r.URL.Opaque != "" || r.Method == methodOptions || (path >= adminFrom && path < adminTo) {
					p.steps <- stepRoute
					continue
				}
				if match = everything; isRouted {
					if match = routes.Literals[r.Method+path]; match == nil && len(routes.Shapes) > 0 && len(path) <= route.MaxQuickPath {
						match = routes.Shapes[r.Method+route.IDSegment.ReplaceAllString(path, route.IDMark)]
					}
					if match == nil || r.URL.RawPath != "" {
						if match = route.FindAtOnce(routes, r); match == nil {
							p.steps <- stepRoute
							continue
						}
					}
				}
			}

			e = endpoints[match.Endpoint]
			if facts = p.facts; facts == "" {
				if view != nil && isNamedByBody(m, view, r) {
					e = anyWithBody
				}
				if !e.checked {
					atomic.AddInt64(e.seen, 1)
					p.steps <- stepPass
					continue
				}
				// Nearly every port has five digits, and a look costs less than a call.
				peer = r.RemoteAddr
				if port = len(peer) - 5; port < 2 || peer[port-1] != ':' || (peer[0] == '[' && peer[port-2] != ']') {
					port = strings.LastIndexByte(peer, ':') + 1
				}
				// The facts are all that decides the question. Headers hold no line breaks, so requests that differ have different ones.
				facts = e.serial + peer[:port]
				for _, name := range e.factHeaders {
					if lines = r.Header[name]; len(lines) == 1 {
						facts += "\n" + lines[0]
					} else if len(lines) == 0 {
						facts += "\n"
					} else {
						facts += "\n" + strings.Join(lines, "\r")
					}
				}
				if len(e.factValues) > 0 {
					p.match = match
					p.sources = e.factValues
					p.facts = facts
					p.steps <- stepReadValues
					continue
				}
			}

			if q = cache.byFacts[facts]; q != nil && now < q.until {
				standing = q.refusal
			} else if e.readsValues || r.ContentLength != 0 || len(facts) >= maxQuickLength || isCrowded {
				p.match = match
				p.facts = facts
				p.steps <- stepWorkOut
				continue
			} else {
				h.lock = nil
				<-arrivalLock
				q = newQuestion(m, match, r, facts, now)
				arrivalLock <- true
				h.lock = arrivalLock
			}
			p.question = q
		}

		if len(q.tallies) > 0 {
			for _, counter := range q.tallies {
				*counter++
			}
		}
		p.refusal = standing
		if now < standing.until {
			h.refused = append(h.refused, p)
		} else if q.asksAtOnce {
			h.asking = append(h.asking, p)
			calls = append(calls, q.call)
		} else {
			p.steps <- stepAsk
		}
	}
}

// handOn takes the calls of those who are asking.
func handOn(h *hand, m *middleware, calls []*redis.Call) {
	if len(h.refused) > 0 {
		sendRefusals(h.refused)
		h.refused = nil
	}
	if h.lock != nil {
		h.lock = nil
		<-arrivalLock
	}
	if len(calls) > 0 {
		askAtOnce(m.store, h.asking, calls)
		h.asking = nil
	}
}
