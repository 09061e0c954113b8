package sluice

import (
	"net/http"
	"time"
)

const (
	maxCachedRefusals = 10000
	// refusalRetention outlasts a refusal, since renewing one is cheaper than making one.
	refusalRetention = 3 * second
)

// refusalCache repeats a middleware's refusals for up to a second, so that a
// flood from one caller costs the store one question a second.
type refusalCache struct {
	// active holds a value while there are entries. The interpreter reads a
	// channel's length several times faster than it calls sync/atomic.
	active chan bool

	lock    chan bool           // held while it holds a value
	entries map[string]*refusal // by decisionKey; never replaced, so a closure can capture it
	latest  time.Duration       // when it was last added to
}

func newRefusalCache() *refusalCache {
	return &refusalCache{active: make(chan bool, 1), lock: make(chan bool, 1), entries: map[string]*refusal{}}
}

// decisionKey is equal for requests that would ask the store the same question.
func decisionKey(d *decision) string {
	if d.policy.call != nil && !d.odd {
		return d.policy.id + d.checks[0].caller
	}
	key := ""
	for _, c := range d.checks {
		key += c.key + c.banKey + c.limit.scriptArgument
	}
	return key + d.policy.id
}

// repeatRefusal reports whether it has answered the request.
func repeatRefusal(h *handler, key string, counters *series, w http.ResponseWriter, r *http.Request) bool {
	cache := h.refusals
	cache.lock <- true
	found := cache.entries[key]
	<-cache.lock
	if found == nil || h.since(unixEpoch) >= found.until {
		return false
	}
	sendRefusal(h, found, counters, w, r)
	return true
}

func isRepeatable(d *decision) bool {
	for _, c := range d.checks {
		// A slot that awaits its status may come back, or start a ban, at any moment.
		// The wait of a costly request grows when a cheaper one passes.
		if c.local || (c.verdict == verdictOver && (c.limit.statuses != nil || c.limit.cost > 1)) {
			return false
		}
	}
	return true
}

// rememberRefusal keeps a refusal until the whole seconds of its wait would change.
func rememberRefusal(cache *refusalCache, key string, sent *refusal, now time.Duration, wait int64) {
	sent.until = now + time.Duration((wait-1)%second+1)*time.Millisecond
	if !sent.extra {
		sent.plainUntil = sent.until
	}
	cache.lock <- true
	if len(cache.entries)%maxCachedRefusals == 0 {
		makeRoom(cache, key)
	}
	cache.entries[key] = sent
	cache.latest = now
	<-cache.lock
}

// makeRoom needs the lock. It takes a cache that is empty or full.
func makeRoom(cache *refusalCache, key string) {
	if len(cache.active) == 0 {
		cache.active <- true
	}
	if cache.entries[key] == nil {
		for other := range cache.entries {
			delete(cache.entries, other)
			break
		}
	}
}

// forgetRefusals empties the cache unless it has been added to since that time.
func forgetRefusals(cache *refusalCache, since int64) {
	cache.lock <- true
	defer func() { <-cache.lock }()
	if int64(cache.latest/time.Millisecond) < since && len(cache.active) > 0 {
		for key := range cache.entries {
			delete(cache.entries, key)
		}
		<-cache.active
	}
}
