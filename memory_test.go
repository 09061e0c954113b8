package sluice

import (
	"net/http"
	"net/http/httptest"
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/option"
	"github.com/sluice/sluice/internal/testkit"
)

func TestAFloodOfCallersFreesNobodyWhoIsBanned(t *testing.T) {
	r := newRig(t, "limit: 3\nwindow: 1h\nban: 1h")
	r.memory.counts.maxWeight = 100 * entryWeight
	r.expect("200 200 200 429", "GET /", peer(1))
	r.expect("200 200 200", "GET /", peer(2))
	for i := 3; i < 2000; i++ {
		r.expect("200", "GET /", peer(i))
	}
	if counts := r.memory.counts; len(counts.byKey) > 100 || len(counts.list) != len(counts.byKey) {
		t.Errorf("%d keys and %d entries", len(counts.byKey), len(counts.list))
	}
	r.clock.Advance(option.Second)
	r.expect("429", "GET /", peer(1))
	r.expect("429", "GET /", peer(2))
}

func TestWhenTheTableOfBansIsFullTheLimitStillRefuses(t *testing.T) {
	r := newRig(t, "limit: 1\nwindow: 1m\nban: 1h")
	r.memory.bans.maxWeight = 1
	r.expect("200 429", "GET /", peer(1))
	r.expect("200", "GET /", peer(2))
	equal(t, "no room for a ban", quota(r.send("GET /", peer(2))), "429 1 0 60 60")
	r.clock.Advance(option.Minute)
	r.expect("429", "GET /", peer(1))
}

func TestExpiredEntriesAreSweptAndWeighNothing(t *testing.T) {
	for _, algorithm := range algorithms {
		r := newRig(t, "limit: 20\nwindow: 1m\nalgorithm: "+algorithm+"\nendpoints: {a: {match: /a, limit: 1, ban: 2m}}")
		for i := 0; i < 600; i++ {
			r.clock.Advance(1)
			r.send("GET /", peer(i%30))
			r.send("GET /a", peer(i/2))
		}
		sweepMemory(r.memory, storeTime(r.m.store))
		equalInt(t, "counts that are live", len(r.memory.counts.list), 30)
		sweepMemory(r.memory, storeTime(r.m.store)+option.Minute)
		equalInt(t, "the weight of counts", r.memory.counts.weight, 0)
		equalInt(t, "bans that are live", len(r.memory.bans.list), 300)
		sweepMemory(r.memory, storeTime(r.m.store)+2*option.Minute)
		equalInt(t, "the weight of bans", r.memory.bans.weight, 0)
	}
}

// liveMegabytes waits for a collection during which housekeeping rests, since all that is allocated meanwhile counts as alive.
func liveMegabytes(t testing.TB) float64 {
	t.Helper()
	before := &runtime.MemStats{}
	after := &runtime.MemStats{}
	testkit.Eventually(t, "little is allocated during a collection", func() bool {
		runtime.ReadMemStats(before)
		runtime.GC()
		runtime.ReadMemStats(after)
		return after.TotalAlloc-before.TotalAlloc < 500000
	})
	return float64(after.HeapAlloc) / 1e6
}

// BenchmarkMemoryStore sends each of many callers once, after banning one.
func BenchmarkMemoryStore(b *testing.B) {
	for _, callers := range []int{10000, 100000, 1000000} {
		b.Run(strconv.Itoa(callers), func(b *testing.B) { floodMemory(b, callers) })
	}
}

func floodMemory(b *testing.B, callers int) {
	r := newRig(b, "limit: 2\nwindow: 1h\nban: 1h")
	r.expect("200 200 429", "GET /")
	flooded := newHandler(r.m, http.NotFoundHandler())
	request := newRequest("GET /", "", nil)
	before := liveMegabytes(b)
	began := time.Now()
	for i := 0; i < callers; i++ {
		request.RemoteAddr = peer(i)[len("Peer: "):]
		flooded.ServeHTTP(httptest.NewRecorder(), request)
	}
	b.ReportMetric(float64(time.Since(began).Microseconds())/float64(callers), "µs/request")
	forgetQuestions(r.m.questions)
	grown := liveMegabytes(b) - before
	b.ReportMetric(grown, "MB")
	b.ReportMetric(float64(len(r.memory.counts.list)), "callers-held")
	if grown > 256 {
		b.Errorf("the store takes %.0f MB", grown)
	}
	r.clock.Advance(option.Second)
	r.expect("429", "GET /")
}
