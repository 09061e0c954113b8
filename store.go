package sluice

import (
	"time"

	"github.com/sluice/sluice/internal/option"
	"github.com/sluice/sluice/internal/redis"
)

// A mode is what a store does with a list of checks, atomically.
const (
	// modeTake counts all of them if all have room, and else starts the bans that are due.
	modeTake = "t"
	// modeTry is modeTake, but starts no ban that would refuse anyone.
	modeTry = "n"
	// modePeek only answers.
	modePeek = "p"
	// modeBan starts the bans that are due, and counts nothing.
	modeBan = "b"
	// modeAdjust makes each check's change, room or not.
	modeAdjust = "a"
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
	settings *redis.Settings // nil without Redis
	redis    *redisStore     // attached when the middleware is registered
	probe    *redis.Probe
	onError  string
	sharded  bool
	scope    string
	// since is time.Since, which reads the wall clock in one call when given unixEpoch.
	since func(time.Time) time.Duration
	sleep func(time.Duration)
}

func readStore(o *option.Option, scope string) *store {
	s := option.OpenSection(o, redis.Options+" onError")
	settings := redis.ReadSettings(s)
	return &store{
		memory:   sharedMemory,
		settings: settings,
		onError:  option.ReadKeyword(option.Child(s, "onError"), "local allow deny"),
		sharded:  settings != nil && settings.Sharded,
		scope:    scope,
		probe:    newProbe(scope),
		since:    time.Since,
		sleep:    time.Sleep,
	}
}

var unixEpoch = time.Unix(0, 0)

func storeTime(s *store) int64 {
	return int64(s.since(unixEpoch) / millisecond)
}

// askStore gives the store's rows for a request, which is counted by all of its limits or by none.
func askStore(s *store, q *question, now int64) []int64 {
	if q.call != nil {
		return askRedis(s, q, now)
	}
	if q.bannedUntil > 0 {
		return answerBanned(q, now)
	}
	rows := make([]int64, len(q.checks)*rowWidth)
	if s.redis == nil {
		applyInMemory(s.memory, q.checks, rows, q.mode, now)
	} else {
		askAcrossSlots(s, q, rows, now)
	}
	return rows
}

// newRows makes the rows for checks that are no question's, and tells each which is its own.
func newRows(checks []*check) []int64 {
	for i, c := range checks {
		c.at = i * rowWidth
	}
	return make([]int64, len(checks)*rowWidth)
}

// apply takes any checks, and reports whether Redis left some unanswered. Only those of one slot are handled atomically.
func apply(s *store, checks []*check, rows []int64, mode string, now int64) bool {
	if s.redis == nil {
		applyInMemory(s.memory, checks, rows, mode, now)
		return false
	}
	missed := applyInRedis(s, groupBySlot(s, checks), rows, mode, now)
	for _, unanswered := range missed {
		fallBack(s, unanswered, rows, mode)
	}
	return len(missed) > 0
}

// fallBack answers in Redis's place. Load is no outage, so onError: allow does not cover a wait in our own queue.
func fallBack(s *store, unanswered *missedCall, rows []int64, mode string) {
	inMemory := s.onError == onErrorLocal || (s.onError == onErrorAllow && unanswered.crowded)
	if inMemory {
		applyInMemory(s.memory, unanswered.checks, rows, mode, storeTime(s))
	}
	for _, c := range unanswered.checks {
		rows[c.at+rowLocal] = 1
		if s.onError == onErrorDeny {
			rows[c.at] = verdictDenied
		} else if !inMemory {
			rows[c.at] = verdictUnknown
		} else if rows[c.at] == verdictBanStarted && !c.limit.dryRun {
			queueUnsharedBan(s.redis, c.banKey)
		}
	}
}

// adjustment is a change to what a check took, under its key or its confirmedKey.
func adjustment(c *check, key string, change, stamp int64) *check {
	return &check{limit: c.limit, caller: c.caller, at: c.at, key: key, change: change, stamp: stamp}
}

// hasTaken takes the rows of checks that passed together.
func hasTaken(c *check, rows []int64) bool {
	return rows[c.at] == verdictRoom && c.limit.upFront > 0
}

// followUp makes each adjustment in the store that gave its row, and wakes those who wait for the room. It gives the rows that result.
func followUp(s *store, adjustments []*check, rows []int64) []int64 {
	results := make([]int64, len(rows))
	if s.redis != nil {
		followUpInRedis(s, adjustments, rows, results)
	}
	for _, c := range adjustments {
		if s.redis == nil || rows[c.at+rowLocal] != 0 {
			applyInMemory(s.memory, []*check{c}, results, modeAdjust, storeTime(s))
		}
		if c.change <= 0 && c.limit.maxDelay > 0 {
			wakeLine(c.key)
		}
	}
	return results
}

func followUpInRedis(s *store, adjustments []*check, rows, results []int64) {
	var inRedis []*check
	for _, c := range adjustments {
		if rows[c.at+rowLocal] == 0 {
			inRedis = append(inRedis, c)
		}
	}
	for _, unanswered := range applyInRedis(s, groupBySlot(s, inRedis), results, modeAdjust, storeTime(s)) {
		for _, c := range unanswered.checks {
			// What is still owed when Redis is lost is owed to its stand-in.
			if c.change > 0 && s.onError == onErrorLocal {
				applyInMemory(s.memory, []*check{c}, results, modeAdjust, storeTime(s))
			}
		}
	}
}

// giveBack shows a check's slot as free in its row, and gives the adjustment that makes it so.
func giveBack(c *check, rows []int64) *check {
	rows[c.at+rowUsed] -= c.limit.cost
	stamp := rows[c.at+rowStamp]
	if c.limit.algorithm == algorithmConcurrent {
		stamp = rows[c.at+rowTicket]
	}
	return adjustment(c, c.key, -c.limit.cost, stamp)
}
