package sluice

import (
	"github.com/sluice/sluice/internal/redis"
	"github.com/sluice/sluice/internal/txt"
)

// mirrorBans copies what Redis said of bans into memory, where it holds through an outage.
// It takes the checks of several requests, and their rows one after another.
func mirrorBans(s *redisStore, requests [][]*check, rows []int64, now int64) {
	s.memory.lock.Lock()
	defer s.memory.lock.Unlock()
	bans := s.memory.bans
	var known *entry
	for i, checks := range requests {
		if i > 0 {
			rows = rows[len(requests[i-1])*rowWidth:]
		}
		for _, c := range checks {
			if known = bans.byKey[c.banKey]; rows[c.at] < verdictBanned {
				if known != nil {
					dropMirroredBan(s, checks, rows, known)
				}
			} else if until := now + rows[c.at+rowWait]; known == nil || known.expires < until {
				putBan(bans, c, until, now)
			}
		}
	}
}

// dropMirroredBan leaves a ban that another of the checks has just started, or that Redis has not been told of yet.
func dropMirroredBan(s *redisStore, checks []*check, rows []int64, known *entry) {
	for _, other := range checks {
		if rows[other.at] == verdictBanStarted && other.banKey == known.key {
			return
		}
	}
	if !s.unsharedBans[known.key] {
		removeEntry(s.memory.bans, known)
	}
}

// queueUnsharedBan notes a ban that started while Redis was away.
func queueUnsharedBan(s *redisStore, key string) {
	s.memory.lock.Lock()
	defer s.memory.lock.Unlock()
	s.unsharedBans[key] = true
}

// shareBans writes the bans that started while Redis was away, once it is back.
func shareBans(s *redisStore, now int64) {
	for _, pending := range unsharedBans(s, now) {
		lifetime := txt.Decimal(pending.expires - now)
		value := txt.Decimal(pending.expires) + " " + pending.note
		if redis.Failure(redis.Do(s.client, pending.key, "SET", pending.key, value, "NX", "PX", lifetime)) == nil {
			s.memory.lock.Lock()
			delete(s.unsharedBans, pending.key)
			s.memory.lock.Unlock()
		}
	}
}

// unsharedBans gives some of them, and forgets those that ended or were cleared.
func unsharedBans(s *redisStore, now int64) []*entry {
	s.memory.lock.Lock()
	defer s.memory.lock.Unlock()
	var pending []*entry
	for key := range s.unsharedBans {
		if held := s.memory.bans.byKey[key]; held == nil || held.expires <= now {
			delete(s.unsharedBans, key)
		} else {
			pending = append(pending, held)
		}
		if len(pending) == 4*lockedSteps {
			break
		}
	}
	return pending
}
