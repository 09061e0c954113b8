package sluice

import "github.com/sluice/sluice/internal/redis"

// redisStore turns checks into calls of the script. Every middleware with the same settings shares one.
type redisStore struct {
	client *redis.Client
	plans  *planCache

	memory       *memoryStore
	unsharedBans map[string]bool // guarded by memory.lock, as is the next
	unsentTerms  []string        // each one's key, text and lifetime
	rights       *lackedRights
}

func newRedisStore(settings *redis.Settings, script string, memory *memoryStore) *redisStore {
	s := &redisStore{plans: &planCache{entries: map[string]*cachedPlan{}}, memory: memory, unsharedBans: map[string]bool{}}
	s.rights = &lackedRights{byFeature: map[string]*lackedRight{}}
	s.client = redis.NewClient(settings, script, func(cause string) { redisHealthChanged(s, cause) })
	return s
}

// newProbe writes within the scope, as the login may have no right to other keys.
func newProbe(scope string) *redis.Probe {
	l := ownLimit(scope, "probe", 1)
	return &redis.Probe{KeyPrefix: l.countPrefix, Argument: scriptArgument([]*check{{limit: l, change: 1}}, modeAdjust, 0), Numbers: rowWidth}
}

// newCall takes checks of one slot.
func newCall(s *store, checks []*check, mode string, now int64) *redis.Call {
	call := &redis.Call{Argument: redis.Bulk(scriptArgument(checks, mode, now)), Numbers: len(checks) * rowWidth}
	for _, c := range checks {
		for _, key := range []string{c.key, c.banKey, c.confirmedKey} {
			if key != "" {
				call.Keys += redis.Bulk(key)
				call.KeyCount++
			}
		}
	}
	if s.sharded {
		redis.Pin(s.redis.client, call, checks[0].caller)
	}
	return call
}

func askRedis(s *store, q *question, now int64) []int64 {
	job := redis.Send(s.redis.client, nil, q.call)
	numbers := redis.Wait(s.redis.client, job)
	return rowsOf(s, q, numbers, job.Crowded, now)
}

// rowsOf takes the numbers of an ended job, from those of the question's call on.
func rowsOf(s *store, q *question, numbers []int64, crowded bool, now int64) []int64 {
	if !redis.HasAnswer(numbers) {
		rows := make([]int64, q.call.Numbers)
		fallBack(s, &missedCall{checks: q.checks, crowded: crowded}, rows, q.mode)
		countFallback(s.scope)
		return rows
	}
	if q.hasBans {
		mirrorBans(s.redis, [][]*check{q.checks}, numbers, now)
	}
	return numbers[:q.call.Numbers]
}

// missedCall is checks that Redis gave no answer for. It may have counted them all the same.
type missedCall struct {
	checks  []*check
	crowded bool // their time ran out in our queue
}

// applyInRedis has the calls of all groups under way at once.
func applyInRedis(s *store, groups [][]*check, rows []int64, mode string, now int64) []*missedCall {
	var jobs []*redis.Job
	for _, group := range groups {
		jobs = append(jobs, redis.Send(s.redis.client, nil, newCall(s, group, mode, now)))
	}
	var missed []*missedCall
	for i, group := range groups {
		numbers := redis.Wait(s.redis.client, jobs[i])
		if !redis.HasAnswer(numbers) {
			missed = append(missed, &missedCall{checks: group, crowded: jobs[i].Crowded})
			continue
		}
		for position, c := range group {
			copy(rows[c.at:c.at+rowWidth], numbers[position*rowWidth:])
		}
		mirrorBans(s.redis, [][]*check{group}, rows, now)
	}
	return missed
}
