package sluice

import (
	"errors"
	"strconv"
)

const (
	scanStep = "1000"
	// ownScope holds the keys that belong to no middleware.
	ownScope = "sluice"
)

// redisStore runs checks in Redis. Every middleware with the same settings shares one.
type redisStore struct {
	client *redisClient
	loop   *redisLoop
	plans  *planCache

	memory       *memoryStore
	unsharedBans map[string]bool // guarded by memory.lock
}

func newRedisStore(settings *redisSettings, source string, memory *memoryStore) *redisStore {
	probe := ownLimit(ownScope, "probe", 1, 1)
	client := newRedisClient(settings, source)
	client.probePrefix = probe.countPrefix
	client.probeArgument = bulk(modeAdd + scriptSeparator + probe.scriptArgument + scriptSeparator + "0")
	return &redisStore{
		client:       client,
		loop:         newRedisLoop(client),
		plans:        &planCache{entries: map[string]*cachedPlan{}},
		memory:       memory,
		unsharedBans: map[string]bool{},
	}
}

// applyInRedis reports false if Redis gave no answer. The call may have run all the same.
func applyInRedis(s *redisStore, checks []*check, mode string, now int64) bool {
	call := &scriptCall{fields: len(checks) * rowWidth}
	adjusts := mode == modeAdd || mode == modeGiveBack
	argument := mode
	keys := ""
	for _, c := range checks {
		argument += scriptSeparator + c.limit.scriptArgument
		if adjusts {
			argument += scriptSeparator + decimal(c.stamp)
		} else if c.banKey != "" {
			argument += scriptSeparator + c.banNote
		}
		for _, key := range []string{c.key, c.banKey, c.confirmedKey} {
			if key != "" {
				keys += bulk(key)
				call.keyCount++
			}
		}
	}
	call.argument = bulk(argument)
	if s.client.isCluster {
		call.slot = keySlot("{" + checks[0].caller + "}")
	}
	if !readRows(checks, runScript(s.client, keys, call)) {
		return false
	}
	if hasBans(checks) {
		mirrorBans(s, checks, now)
	}
	return true
}

// readRows reports false if there are no rows, or the script failed for this request.
func readRows(checks []*check, fields []string) bool {
	for _, c := range checks {
		if len(fields) < rowWidth || len(fields[0]) != 1 || fields[0] < "0" || fields[0] > "3" {
			return false
		}
		c.verdict = int(fields[0][0] - '0')
		c.used, _ = strconv.ParseInt(fields[1], 10, 64)
		c.wait, _ = strconv.ParseInt(fields[2], 10, 64)
		if c.wait < 1 && c.verdict != verdictRoom {
			return false
		}
		c.stamp, _ = strconv.ParseInt(fields[3], 10, 64)
		c.local = false
		fields = fields[rowWidth:]
	}
	return true
}

var errRedisAway = errors.New("no answer")

// scanPosition is a place in a walk over the keys of every master.
type scanPosition struct {
	master int
	cursor string
	done   bool
}

// scanRedis takes one short step, which never blocks Redis, and moves the position on.
func scanRedis(s *redisStore, position *scanPosition, pattern string) ([]string, error) {
	servers := masters(s.client)
	if len(servers) == 0 {
		return nil, errRedisAway
	}
	if position.master >= len(servers) {
		position.done = true
		return nil, nil
	}
	answer := sendToNode(s.client, servers[position.master], encodeCommand("SCAN", position.cursor, "MATCH", pattern, "COUNT", scanStep))
	if err := replyFailure(answer); err != nil {
		return nil, err
	}
	if len(answer.items) == 0 {
		return nil, errRedisAway
	}
	var keys []string
	for _, item := range answer.items[1:] {
		keys = append(keys, item.text)
	}
	position.cursor = answer.items[0].text
	if position.cursor == "0" {
		position.master++
		position.done = position.master == len(servers)
	}
	return keys, nil
}

func replyFailure(answer *reply) error {
	if answer == nil {
		return errRedisAway
	}
	if answer.kind == replyError {
		return errors.New(shorten(answer.text, maxCauseLength))
	}
	return nil
}

// readFromRedis gives "" for a key that is gone or is no string.
func readFromRedis(s *redisStore, key string) (string, error) {
	answer := sendCommand(s.client, key, encodeCommand("GET", key))
	if answer != nil && errorCode(answer) == "WRONGTYPE" {
		return "", nil
	}
	if err := replyFailure(answer); err != nil {
		return "", err
	}
	return answer.text, nil
}

func deleteFromRedis(s *redisStore, key string) error {
	return replyFailure(sendCommand(s.client, key, encodeCommand("DEL", key)))
}

const leaseScript = `
local holder = redis.call('GET', KEYS[1])
if holder and holder ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 1
`

// claimLease takes or renews a lease, and reports whether owner holds it.
func claimLease(s *redisStore, key, owner string, lifetime int64) (bool, error) {
	answer := sendCommand(s.client, key, encodeCommand("EVAL", leaseScript, "1", key, owner, decimal(lifetime)))
	if err := replyFailure(answer); err != nil {
		return false, err
	}
	return answer.text == "1", nil
}
