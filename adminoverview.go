package sluice

import (
	"os"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/sluice/sluice/internal/option"
	"github.com/sluice/sluice/internal/report"
	"github.com/sluice/sluice/internal/txt"
)

const maxWarnings = 100

// isMeasured says that some middleware has an adminPath.
func isMeasured() bool {
	return atomic.LoadInt32(&metrics.enabled) != 0
}

// overview is what the dashboard shows, but for bans, overrides and searches.
func overview(all []*middleware, now int64) string {
	replica, _ := os.Hostname()
	var servers []string
	for _, status := range healthByServer(redisStoresOf(all)) {
		servers = append(servers, healthJSON(status))
	}
	var withoutInfo []string
	for _, s := range redisStoresOf(all) {
		s.rights.lock.Lock()
		if s.rights.lacksInfo {
			withoutInfo = append(withoutInfo, s.client.Settings.Label)
		}
		s.rights.lock.Unlock()
	}
	var scopes []string
	for _, m := range all {
		if obeysOrders(m) {
			scopes = append(scopes, txt.JSONObject(txt.TextField("scope", m.scope), txt.RawField("limits", jsonStrings(limitNames([]*middleware{m}))),
				txt.RawField("plans", jsonStrings(m.plans.names)), txt.RawField("inRedis", strconv.FormatBool(m.store.redis != nil))))
		}
	}
	return txt.JSONObject(txt.TextField("replica", replica), mergePictures(gatherPictures(all, now)),
		txt.RawField("redis", txt.JSONArray(servers)), txt.RawField("redisWithoutInfo", jsonStrings(withoutInfo)), txt.RawField("scopes", txt.JSONArray(scopes)))
}

// ownPicture describes the endpoints of the given middlewares, and without any has only what was counted.
func ownPicture(described []*middleware, now int64) string {
	name, _ := os.Hostname()
	replica := txt.JSONObject(txt.TextField("id", replicaID), txt.TextField("name", name), txt.TextField("time", report.FormatTime(now)))
	warnings, _ := standingWarnings()
	var minutes []string
	for _, count := range lastHour(now) {
		if len(described) > 0 || count.allowed+count.refused > 0 {
			minutes = append(minutes, txt.JSONObject(txt.TextField("time", report.FormatTime(count.minute*option.Minute)), countFields(count)))
		}
	}
	return txt.JSONObject(txt.RawField("replicas", "["+replica+"]"), txt.RawField("minutes", txt.JSONArray(minutes)), txt.RawField("endpoints", endpointsJSON(described)),
		txt.RawField("warnings", txt.JSONArray(warnings)), txt.RawField("mostRefused", mostRefusedJSON(false, now)), txt.RawField("dryRuns", mostRefusedJSON(true, now)), txt.RawField("busiest", busiestJSON()))
}

func countFields(count *minuteCount) string {
	return txt.NumberField("allowed", count.allowed) + "," + txt.NumberField("refused", count.refused) + "," + txt.NumberField("wouldRefuse", count.wouldRefuse)
}

func healthJSON(status *serverHealth) string {
	h := status.health
	mean := int64(0)
	roundTrips := int64(0)
	for _, count := range h.RoundTrips {
		roundTrips += count
	}
	if roundTrips > 0 {
		mean = h.TotalLatency / 1000 / roundTrips
	}
	return txt.JSONObject(txt.TextField("server", status.server), txt.RawField("up", strconv.FormatBool(h.Cause == "")), txt.TextField("cause", h.Cause),
		txt.TextField("since", report.FormatTime(h.Since)), txt.NumberField("errors", h.Errors), txt.NumberField("meanLatencyMicroseconds", mean))
}

// endpointsJSON gives rows that mergePictures adds up: one for each endpoint that is described, and one for each that has counts.
func endpointsJSON(described []*middleware) string {
	var rows []string
	for _, m := range described {
		for _, e := range m.endpoints {
			if e != unmatched(m) || isLimited(e) {
				rows = append(rows, endpointJSON(m.scope, e.name, patternTexts(e), describeEndpoint(e), &minuteCount{}))
			}
		}
	}
	totals := map[string]*minuteCount{}
	for _, s := range copySeries() {
		key := s.endpoint + "\n" + s.scope
		if totals[key] == nil {
			totals[key] = &minuteCount{}
		}
		addSeries(totals[key], s)
	}
	for key, count := range totals {
		if name, scope, _ := strings.Cut(key, "\n"); count.allowed+count.refused > 0 {
			rows = append(rows, endpointJSON(scope, name, nil, nil, count))
		}
	}
	return txt.JSONArray(rows)
}

func endpointJSON(scope, name string, patterns, limits []string, count *minuteCount) string {
	return txt.JSONObject(txt.TextField("scope", scope), txt.TextField("endpoint", name),
		txt.RawField("match", jsonStrings(patterns)), txt.RawField("limits", jsonStrings(limits)), countFields(count))
}

func jsonStrings(list []string) string {
	var encoded []string
	for _, text := range list {
		encoded = append(encoded, txt.JSONString(text))
	}
	return txt.JSONArray(encoded)
}
