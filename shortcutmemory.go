package sluice

import (
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

// numerals holds header values up to the largest exact limit. Headers may share
// them, since adding a value to a full slice copies it.
var numerals = makeNumerals()

func makeNumerals() [][]string {
	values := make([][]string, maxExactLimit+1)
	for number := range values {
		values[number] = []string{strconv.Itoa(number)}
	}
	return values
}

// newMemoryShortcut adds to an exact log that has room, as addToWindow would. It starts
// as newRedisShortcut does, since sharing those lines would cost each request a call.
func newMemoryShortcut(h *handler) http.Handler {
	direct := h.middleware.direct
	callerLines := h.callerLines
	refusing := h.refusals.active
	lock := &h.middleware.store.memory.lock
	counts := h.middleware.store.memory.counts
	since := h.since
	next := h.next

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
			if repeatPlainRefusal(h, p, callers, w, r) {
				return
			}
		}

		lock.Lock()
		e := counts.byKey[p.prefix+callers[0]]
		if e == nil || e.used >= p.logSize || len(e.log) == cap(e.log) {
			if e = logOrServe(h, p, callers, w, r); e == nil {
				return
			}
		}
		now := int64(since(unixEpoch) / time.Millisecond)
		e.expires = now + p.window
		e.log = append(e.log, now, 1)
		e.used++
		wait := e.log[0] + p.window - now
		if wait <= 0 {
			wait = pruneLog(e, now-p.window)
		}
		remaining := p.logSize - e.used
		lock.Unlock()

		header := w.Header()
		header[limitHeader] = p.quota
		header[remainingHeader] = numerals[remaining]
		if wait <= maxExactLimit*second {
			header[resetHeader] = numerals[(wait+999)/1000]
		} else {
			setLongReset(header, wait)
		}
		atomic.AddInt64(p.allowed, 1)
		next.ServeHTTP(w, r)
	})
}

func setLongReset(header http.Header, wait int64) {
	header[resetHeader] = strings.Fields(strconv.FormatInt((wait+999)/1000, 10))
}

// repeatPlainRefusal keeps its arguments' expressions out of the closure.
func repeatPlainRefusal(h *handler, p *policy, callers []string, w http.ResponseWriter, r *http.Request) bool {
	return repeatRefusal(h, p.id+callers[0], p.counters, w, r)
}

// logOrServe needs the store's lock, and gives the caller's log with room for a
// request. If that is not so simple, it unlocks, serves the request and returns nil.
func logOrServe(h *handler, p *policy, callers []string, w http.ResponseWriter, r *http.Request) *entry {
	memory := h.middleware.store.memory
	e := growLog(memory.counts, p, callers[0])
	if e == nil {
		memory.lock.Unlock()
		serveRequest(h, p, w, r)
	}
	return e
}

// growLog starts or enlarges a log. Only the full path may evict, so it gives nil when the table is full.
func growLog(t *table, p *policy, caller string) *entry {
	if p.logSize == 0 || t.weight >= t.maxWeight {
		return nil
	}
	e := t.byKey[p.prefix+caller]
	if e == nil {
		if len(net.ParseIP(caller)) == 0 || strings.Contains(caller, ":") {
			return nil
		}
		e = addEntry(t, p.prefix+caller, algorithmSliding)
	} else if e.used >= p.logSize || len(e.log) == 0 {
		return nil
	}
	enlargeLog(t, e)
	return e
}
