package sluice

import (
	"os"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/sluice/sluice/internal/report"
	"github.com/sluice/sluice/internal/txt"
)

const (
	housekeepingTick = 500 * time.Millisecond
	quietHeapTime    = 15 * time.Second
)

// picturedAt is housekeeping's own.
var picturedAt int64

// keepHouse is the one goroutine that does all periodic work but a Redis client's own.
func keepHouse() {
	defer report.Survive("housekeeping")
	for {
		time.Sleep(housekeepingTick)
		doChores(time.Now().UnixMilli())
	}
}

func doChores(now int64) {
	defer report.Survive("housekeeping")
	expireRegistrations(now)
	sweepMemory(sharedMemory, now)
	if now-sharedQuestions.emptiedAt >= cacheLifetime {
		sharedQuestions.emptiedAt = now
		forgetQuestions(sharedQuestions)
	}
	markMinute(now)
	all := registered()
	keepOrders(all, now)
	for _, s := range redisStoresOf(all) {
		shareBans(s, now)
		shareTerms(s, now)
	}
	if now-picturedAt >= pictureInterval {
		picturedAt = now
		resetSampling(atomic.LoadInt64(sampleStride))
		restartLoops()
		checkUp(all)
		sharePicture(all, now)
		releaseMemoryIfQuiet()
	}
	renewAlertLeases(all)
	diagnose(now)
	for _, m := range all {
		if m.alerts != nil {
			shareRefusals(m, now)
		}
	}
}

// releaseMemoryIfQuiet does nothing in a Traefik that is busy enough to collect garbage by itself. A quiet
// one would keep what the interpreter left from loading, and two minutes of housekeeping's garbage.
// A collector that the operator has tuned is left alone.
func releaseMemoryIfQuiet() {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	stats := &debug.GCStats{}
	debug.ReadGCStats(stats)
	if time.Since(stats.LastGC) >= quietHeapTime {
		debug.FreeOSMemory()
	}
}

// redisHealthChanged takes the cause of a loss, or "" for a return.
func redisHealthChanged(s *redisStore, cause string) {
	settings := s.client.Settings
	if cause != "" {
		report.Audit("redis_lost", txt.TextField("redis", settings.Label), txt.TextField("cause", cause))
		alertRedisLost(registered(), settings, cause)
		return
	}
	report.Audit("redis_back", txt.TextField("redis", settings.Label))
	shareBans(s, time.Now().UnixMilli())
}
