package sluice

import (
	"strconv"
	"sync/atomic"

	"github.com/sluice/sluice/internal/redis"
	"github.com/sluice/sluice/internal/report"
)

func prometheusText(all []*middleware) string {
	var requests []string
	var exceeded []string
	for _, s := range copySeries() {
		requests = append(requests, report.Sample(s.labels+`,allowed="true"`, s.allowed), report.Sample(s.labels+`,allowed="false"`, s.exceeded+s.unavailable))
		exceeded = append(exceeded, report.Sample(s.labels, s.exceeded))
	}
	_, warnings := standingWarnings()
	sharedMemory.lock.Lock()
	memoryBytes := int64(sharedMemory.counts.weight + sharedMemory.bans.weight)
	sharedMemory.lock.Unlock()

	return report.Family("rate_limit_requests_total", "counter", "Requests that a limit or a ban applied to.", requests) +
		report.Family("rate_limit_exceeded_total", "counter", "Requests that were refused with 429.", exceeded) +
		report.Family("rate_limit_bans_total", "counter", "Bans that were started.", eventSamples(metrics.bans)) +
		report.Family("rate_limit_dry_run_refusals_total", "counter", "Requests that a dry run would have refused.", eventSamples(metrics.dryRefusals)) +
		report.Family("rate_limit_fallback_total", "counter", "Requests that were decided by redis.onError.", eventSamples(metrics.fallbacks)) +
		report.Family("rate_limit_delayed_total", "counter", "Requests that maxDelay held.", eventSamples(metrics.delays)) +
		report.Family("rate_limit_held_requests", "gauge", "Requests that maxDelay is holding.", []string{report.Sample("", countHeld())}) +
		report.Family("rate_limit_concurrent_requests", "gauge", "Requests in progress under a concurrent limit.", []string{report.Sample("", int64(len(runningLeases())))}) +
		report.Family("rate_limit_token_failures_total", "counter", "Requests whose token gave no claims.", symptomSamples(failingTokens)) +
		report.Family("rate_limit_warning", "gauge", "1 for each sign that Sluice is set up wrong.", warnings) +
		redisFamilies(redisStoresOf(all)) +
		report.Family("rate_limit_memory_bytes", "gauge", "Estimated size of the memory store.", []string{report.Sample("", memoryBytes)}) +
		report.Family("rate_limit_audit_dropped_total", "counter", "Audit lines that were left out.", []string{report.Sample("", report.DroppedLines())}) +
		report.Family("rate_limit_alerts_dropped_total", "counter", "Alerts that did not reach the webhook.", []string{report.Sample("", report.DroppedAlerts())})
}

func eventSamples(counts map[string]int64) []string {
	metrics.lock.Lock()
	defer metrics.lock.Unlock()
	var samples []string
	for labels, count := range counts {
		samples = append(samples, report.Sample(labels, count))
	}
	return samples
}

func symptomSamples(of *ailment) []string {
	metrics.lock.Lock()
	defer metrics.lock.Unlock()
	var samples []string
	for _, s := range metrics.symptoms {
		for cause, counter := range s.counts {
			if s.ailment == of && cause != "" {
				samples = append(samples, report.Sample(report.Label("scope", s.scope)+","+report.Label("cause", cause), atomic.LoadInt64(counter)))
			}
		}
	}
	return samples
}

func redisFamilies(stores []*redisStore) string {
	var up []string
	var failures []string
	var latency []string
	for _, status := range healthByServer(stores) {
		labels := report.Label("redis", status.server)
		isUp := int64(0)
		if status.health.Cause == "" {
			isUp = 1
		}
		up = append(up, report.Sample(labels, isUp))
		failures = append(failures, report.Sample(labels, status.health.Errors))
		latency = append(latency, latencySamples(labels, status.health)...)
	}
	return report.Family("rate_limit_redis_up", "gauge", "Whether Redis serves this replica.", up) +
		report.Family("rate_limit_redis_errors_total", "counter", "Calls and probes that failed.", failures) +
		report.Family("rate_limit_redis_latency_seconds", "histogram", "Round trips to Redis.", latency)
}

func latencySamples(labels string, h *redis.Health) []string {
	var samples []string
	total := int64(0)
	for i, count := range h.RoundTrips {
		bound := "+Inf"
		if i < len(redis.LatencyBounds) {
			bound = formatSeconds(int64(redis.LatencyBounds[i]) * 1000)
		}
		total += count
		samples = append(samples, "_bucket"+report.Sample(labels+","+report.Label("le", bound), total))
	}
	return append(samples, "_sum{"+labels+"} "+formatSeconds(h.TotalLatency), "_count"+report.Sample(labels, total))
}

func formatSeconds(nanoseconds int64) string {
	return strconv.FormatFloat(float64(nanoseconds)/1e9, 'f', -1, 64)
}

type serverHealth struct {
	server string
	health *redis.Health
}

// healthByServer adds up the clients of one server, which differ in a password or a timeout.
func healthByServer(stores []*redisStore) []*serverHealth {
	var reports []*serverHealth
	byServer := map[string]*redis.Health{}
	for _, s := range stores {
		server := s.client.Settings.Label
		h := redis.HealthOf(s.client)
		sum := byServer[server]
		if sum == nil {
			byServer[server] = h
			reports = append(reports, &serverHealth{server: server, health: h})
			continue
		}
		if h.Cause != "" {
			sum.Cause = h.Cause
			sum.Since = h.Since
		}
		sum.Errors += h.Errors
		sum.TotalLatency += h.TotalLatency
		for i, count := range h.RoundTrips {
			sum.RoundTrips[i] += count
		}
	}
	return reports
}
