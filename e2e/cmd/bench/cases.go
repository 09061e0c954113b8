package main

import (
	"fmt"
	"strings"

	"github.com/sluice/sluice/e2e/stack"
)

// variant is one middleware under one load. Each runs in a Traefik of its own.
type variant struct {
	name          string
	kind          string // "sluice", "rateLimit" or "" for none
	options       string
	inRedis       bool
	refuses       bool
	connections   int
	callers       int
	tokens        bool
	withoutPlugin bool
}

// comparison is one row of the report.
type comparison struct {
	title            string
	subject, against string
	atLeast          float64
}

var comparisons = []comparison{
	{"No middleware", "none", "builtin", 0},
	{"Allowed, Redis", "sluice", "builtin", 1.10},
	{"Refused", "sluice-refusing", "builtin-refusing", 1.8},
	{"Allowed, one connection", "sluice-single", "builtin-single", 0.90},
	{"Memory store", "sluice-memory", "builtin-memory", 0.85},
	{"A JWT, a plan and two limits", "sluice-plans", "builtin-tokens", 0.90},
	{"200 endpoints", "sluice-endpoints", "sluice", 0.95},
	{"100,000 callers", "sluice-crowd", "sluice", 0.90},
	{"Metrics on", "sluice-metrics", "sluice", 0.95},
	{"A limit with a ban", "sluice-banning", "builtin", 0},
	{"Sluice loaded but unused", "builtin", "builtin-alone", 0},
}

// variants are in the order in which they run, each near the one that it is compared with.
// Both limiters take the caller from the last entry of X-Forwarded-For.
func variants() ([]variant, error) {
	const (
		builtinAllows  = "average: 100000\nburst: 100000\nsourceCriterion: {ipStrategy: {depth: 1}}\n"
		builtinRefuses = "average: 1\nperiod: 1h\nsourceCriterion: {ipStrategy: {depth: 1}}\n"
		sluice         = "clientIp: {hops: 1}\nendpoints:\n"
		allows         = sluice + "  items: {match: GET /api/items, limit: 1000, window: 20s}\n"
		bans           = sluice + "  items: {match: GET /api/items, limit: 1000, window: 20s, ban: 1m}\n"
		refuses        = sluice + "  items: {match: GET /api/items, limit: 1, window: 1h}\n"
	)
	var others strings.Builder
	for i := range 199 {
		fmt.Fprintf(&others, "  e%d: {match: 'GET /api/things%d%s', limit: 10, window: 1m}\n", i, i, strings.Repeat("/{id}", i%2))
	}
	plans, err := stack.Setup("saas-plans")
	all := []variant{
		{name: "none"},
		{name: "sluice-banning", kind: "sluice", options: bans, inRedis: true},
		{name: "builtin-alone", kind: "rateLimit", options: builtinAllows, inRedis: true, withoutPlugin: true},
		{name: "builtin", kind: "rateLimit", options: builtinAllows, inRedis: true},
		{name: "sluice", kind: "sluice", options: allows, inRedis: true},
		{name: "sluice-metrics", kind: "sluice", options: allows + "adminPath: /_ratelimit\n", inRedis: true},
		{name: "sluice-endpoints", kind: "sluice", options: allows + others.String(), inRedis: true},
		{name: "sluice-crowd", kind: "sluice", options: allows, inRedis: true, callers: 100000},
		{name: "builtin-tokens", kind: "rateLimit", options: builtinAllows, inRedis: true, tokens: true},
		{name: "sluice-plans", kind: "sluice", options: plans, inRedis: true, tokens: true},
		{name: "builtin-refusing", kind: "rateLimit", options: builtinRefuses, inRedis: true, refuses: true},
		{name: "sluice-refusing", kind: "sluice", options: refuses, inRedis: true, refuses: true},
		{name: "builtin-single", kind: "rateLimit", options: builtinAllows, inRedis: true, connections: 1},
		{name: "sluice-single", kind: "sluice", options: allows, inRedis: true, connections: 1},
		{name: "builtin-memory", kind: "rateLimit", options: builtinAllows},
		{name: "sluice-memory", kind: "sluice", options: allows},
	}
	for i := range all {
		if all[i].connections == 0 {
			all[i].connections = 64
		}
		if all[i].callers == 0 {
			all[i].callers = 1000
		}
	}
	return all, err
}
