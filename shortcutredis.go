package sluice

import (
	"net/http"
	"time"
)

// newRedisShortcut repeats a plain refusal itself, as repeatRefusal would, and
// leaves counting to the loop.
func newRedisShortcut(h *handler) http.Handler {
	direct := h.middleware.direct
	callerLines := h.callerLines
	cache := h.refusals
	refusing := cache.active
	lock := cache.lock
	since := h.since
	contentType := []string{h.middleware.response.contentType}

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p := direct[r.Method+r.URL.Path]
		if p == nil {
			if p = policyOrServe(h, w, r); p == nil {
				return
			}
		}
		var caller string
		if lines := r.Header["X-Forwarded-For"]; len(lines) == callerLines {
			caller = lines[0] // not yet checked, but only a right one can be found
		} else if caller = callerOrServe(h, p, w, r); caller == "" {
			return
		}
		if len(refusing) != 0 {
			lock <- true
			last := cache.entries[p.id+caller]
			<-lock
			if last != nil {
				if since(unixEpoch) < last.plainUntil {
					header := w.Header()
					header["Retry-After"] = last.retryAfter
					header["Content-Type"] = contentType
					header["Cache-Control"] = noStore
					header[limitHeader] = last.limit
					header[remainingHeader] = noRoom
					header[resetHeader] = last.retryAfter
					w.WriteHeader(http.StatusTooManyRequests)
					_, _ = w.Write(last.body)
				} else {
					serveRefusedBefore(h, p, caller, last, w, r)
				}
				return
			}
		}
		serveFromRedis(h, p, caller, nil, w, r)
	})
}

// serveRefusedBefore takes a caller whose last refusal is extra, or has ended.
func serveRefusedBefore(h *handler, p *policy, caller string, last *refusal, w http.ResponseWriter, r *http.Request) {
	if h.since(unixEpoch) < last.until {
		sendRefusal(h, last, p.counters, w, r)
	} else {
		serveFromRedis(h, p, caller, nil, w, r)
	}
}

func serveFromRedis(h *handler, p *policy, caller string, t *ticket, w http.ResponseWriter, r *http.Request) {
	j := &job{policy: p, caller: caller, ticket: t, header: w.Header(), arrived: time.Now(), done: make(chan bool, 1)}
	h.jobs <- j
	if len(h.retired) != 0 {
		runOnce(h.loop)
	}
	if passed := <-j.done; passed {
		h.next.ServeHTTP(w, r)
	} else {
		finishJob(h, j, w, r)
	}
}

// finishJob takes a job that the loop did not let pass.
func finishJob(h *handler, j *job, w http.ResponseWriter, r *http.Request) {
	if j.fields == nil {
		serveRequest(h, j.policy, w, r)
	} else if j.ticket != nil || j.fields[0] != rowOver || !renewRefusal(h, j.policy, j.caller, j.fields[2], w, r) {
		respondToRows(h, j, w, r)
	}
}

func respondToRows(h *handler, j *job, w http.ResponseWriter, r *http.Request) {
	d := plainDecision(h, j.policy, j.caller)
	if !readRows(d.checks, j.fields) {
		applyWithoutRedis(h.middleware.store, d.checks, modeTake)
	}
	respond(h, w, &visit{middleware: h.middleware, request: r}, d)
}
