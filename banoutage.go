package sluice

// mirrorBans copies what Redis said of bans into memory, where it holds
// through an outage. A ban that Redis has not been told of yet stays.
func mirrorBans(s *redisStore, checks []*check, now int64) {
	memory := s.memory
	memory.lock.Lock()
	defer memory.lock.Unlock()
	for _, c := range checks {
		if c.banKey == "" {
			continue
		}
		known := memory.bans.byKey[c.banKey]
		if !isBan(c) {
			if known != nil && !s.unsharedBans[c.banKey] && !startsBan(checks, c.banKey) {
				removeEntry(memory.bans, known)
			}
		} else if known == nil || known.expires < now+c.wait {
			putBan(memory.bans, c, now+c.wait, now)
		}
	}
}

func startsBan(checks []*check, banKey string) bool {
	for _, c := range checks {
		if c.verdict == verdictBanStarted && c.banKey == banKey {
			return true
		}
	}
	return false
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
		lifetime := decimal(pending.expires - now)
		value := decimal(pending.expires) + " " + pending.note
		answer := sendCommand(s.client, pending.key, encodeCommand("SET", pending.key, value, "NX", "PX", lifetime))
		if answer != nil && answer.kind != replyError {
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
