package sluice

import (
	"net/http"
	"strconv"
	"time"
)

const statusRefused = http.StatusTooManyRequests // without the dot

// newRedisShortcut repeats a plain refusal itself, as repeatRefusal would, and
// leaves counting to the loop.
func newRedisShortcut(h *handler) http.Handler {
	direct := h.middleware.direct
	callerLines := h.callerLines
	refusing := h.refusals.active
	lock := h.refusals.lock
	refusals := h.refusals.entries
	since := h.since
	contentType := []string{h.middleware.response.contentType}

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p, isDirect := direct[r.Method+r.URL.Path]
		if !isDirect {
			if p = policyOrServe(h, w, r); p == nil {
				return
			}
		}
		callers := r.Header["X-Forwarded-For"] // not yet checked, but only a right one can be found
		if len(callers) != callerLines {
			if callers = callerOrServe(h, p, w, r); callers == nil {
				return
			}
		}
		if len(refusing) != 0 {
			lock <- true
			last, wasRefused := refusals[p.id+callers[0]]
			<-lock
			if wasRefused {
				if since(unixEpoch) < last.plainUntil {
					header := w.Header()
					header["Retry-After"] = last.retryAfter
					header["Content-Type"] = contentType
					header["Cache-Control"] = noStore
					header[limitHeader] = last.limit
					header[remainingHeader] = noRoom
					header[resetHeader] = last.retryAfter
					w.WriteHeader(statusRefused)
					_, _ = w.Write(last.body)
				} else {
					serveRefusedBefore(h, p, callers, last, w, r)
				}
				return
			}
		}
		serveFromRedis(h, p, callers, nil, w, r)
	})
}

// serveFromRedis takes a ticket, or else nil and the request's unchecked callers.
// It repeats awaitJob to spare the commonest request a call.
func serveFromRedis(h *handler, p *policy, callers []string, t *ticket, w http.ResponseWriter, r *http.Request) {
	// The loop would hand an IPv6 address back too, but only after the round trip under way.
	if len(callers[0]) > longestIPv4 {
		serveRequest(h, p, w, r)
		return
	}
	j := &job{policy: p, callers: callers, ticket: t, header: w.Header(), arrived: time.Now(), done: make(chan bool, 1)}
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

// namedByTicket stands for the callers of a request that has a ticket.
var namedByTicket = []string{""}

// awaitJob reports whether the job passed.
func awaitJob(loop *redisLoop, j *job) bool {
	loop.queue <- j
	if len(loop.retired) != 0 {
		runOnce(loop)
	}
	passed := <-j.done
	return passed
}

// serveRefusedBefore takes a caller whose last refusal is extra, or has ended. If
// Redis refuses again and only the wait differs, that refusal is renewed.
func serveRefusedBefore(h *handler, p *policy, callers []string, last *refusal, w http.ResponseWriter, r *http.Request) {
	now := h.since(unixEpoch)
	if now < last.until {
		sendRefusal(h, last, p.counters, w, r)
		return
	}
	j := &job{policy: p, callers: callers, header: w.Header(), arrived: time.Now(), done: make(chan bool, 1)}
	if awaitJob(h.loop, j) {
		h.next.ServeHTTP(w, r)
	} else if j.fields == nil || j.fields[0] != rowOver || now > last.renewableUntil {
		finishJob(h, j, w, r)
	} else {
		wait, _ := strconv.ParseInt(j.fields[2], 10, 64)
		renewed := *last
		setWait(&renewed, wait)
		rememberRefusal(h.refusals, p.id+callers[0], &renewed, now, wait)
		sendRefusal(h, &renewed, p.counters, w, r)
	}
}

// finishJob takes a job that the loop did not let pass.
func finishJob(h *handler, j *job, w http.ResponseWriter, r *http.Request) {
	if j.fields == nil {
		serveRequest(h, j.policy, w, r)
		return
	}
	caller := j.callers[0]
	if j.ticket != nil {
		caller = j.ticket.caller
	}
	d := plainDecision(h, j.policy, caller)
	if !readRows(d.checks, j.fields) {
		applyWithoutRedis(h.middleware.store, d.checks, modeTake)
	}
	respond(h, w, &visit{middleware: h.middleware, request: r}, d)
}
