package sluice

import "time"

// A mode is what a store does with a list of checks, atomically.
const (
	// modeTake counts all of them if all have room, and else starts the bans that are due.
	modeTake = "t"
	// modePeek only answers.
	modePeek = "p"
	// modeBan starts the bans that are due, and counts nothing.
	modeBan = "b"
	// modeAdd counts at the check's stamp, room or not.
	modeAdd = "a"
	// modeGiveBack undoes what was counted at the check's stamp.
	modeGiveBack = "g"

	// These are modeTake for shortcuts: if the request passes, the script words its headers.
	modeTakeInSeconds  = "s"
	modeTakeInUnixTime = "u"
)

const (
	onErrorLocal = "local"
	onErrorAllow = "allow"
	onErrorDeny  = "deny"
)

// store is where one middleware counts: Redis if it has one, and memory
// otherwise or in its place.
type store struct {
	memory   *memoryStore
	settings *redisSettings // nil without Redis
	redis    *redisStore    // attached when the middleware is registered
	onError  string
	tagsKeys bool
	// since is time.Since, which reads the wall clock in one call when given unixEpoch.
	since func(time.Time) time.Duration
}

func readStore(o *option) *store {
	s := openSection(o, redisOptions+" onError")
	settings := readRedisSettings(s)
	return &store{
		memory:   sharedMemory,
		settings: settings,
		onError:  readKeyword(child(s, "onError"), "local allow deny"),
		tagsKeys: settings != nil && len(settings.cluster) > 0,
		since:    time.Since,
	}
}

var unixEpoch = time.Unix(0, 0)

func storeTime(s *store) int64 {
	return int64(s.since(unixEpoch) / time.Millisecond)
}

// decide asks the store about a request, which is counted by all of its limits or by none.
func decide(s *store, d *decision) {
	if s.tagsKeys {
		takeAcrossSlots(s, d.checks, d.now)
	} else {
		apply(s, d.checks, modeTake, d.now)
	}
}

// apply takes checks whose keys Redis holds together.
func apply(s *store, checks []*check, mode string, now int64) {
	if s.redis == nil {
		applyInMemory(s.memory, checks, mode, now)
	} else if !applyInRedis(s.redis, checks, mode, now) {
		applyWithoutRedis(s, checks, mode)
	}
}

func applyWithoutRedis(s *store, checks []*check, mode string) {
	if s.onError == onErrorLocal {
		applyInMemory(s.memory, checks, mode, storeTime(s))
	}
	for _, c := range checks {
		c.local = true
		switch s.onError {
		case onErrorAllow:
			c.verdict = verdictUnknown
		case onErrorDeny:
			c.verdict = verdictDenied
		}
		if c.verdict == verdictBanStarted && !c.limit.dryRun {
			queueUnsharedBan(s.redis, c.banKey)
		}
	}
}

// giveBack returns the slots that the checks took.
func giveBack(s *store, taken []*check, now int64) {
	var returns []*check
	for _, c := range taken {
		c.used -= c.limit.cost
		returns = append(returns, &check{limit: c.limit, caller: c.caller, key: c.key, stamp: c.stamp, local: c.local})
	}
	followUp(s, returns, modeGiveBack, now)
}

// confirm records that the checks' slots are there to stay, and so may start a ban.
func confirm(s *store, taken []*check, now int64) {
	var confirmations []*check
	for _, c := range taken {
		if c.confirmedKey != "" {
			confirmations = append(confirmations, &check{limit: c.limit, caller: c.caller, key: c.confirmedKey, stamp: c.stamp, local: c.local})
		}
	}
	followUp(s, confirmations, modeAdd, now)
}

// followUp goes only to the store that answered first.
func followUp(s *store, checks []*check, mode string, now int64) {
	var inRedis []*check
	for _, c := range checks {
		if s.redis == nil || c.local {
			applyInMemory(s.memory, []*check{c}, mode, now)
		} else {
			inRedis = append(inRedis, c)
		}
	}
	for _, group := range groupBySlot(s, inRedis) {
		applyInRedis(s.redis, group, mode, now)
	}
}
