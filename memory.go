package sluice

import "sync"

const (
	maxCountWeight = 104 << 20
	maxBanWeight   = 24 << 20
	// lockedSteps bounds how many entries background work visits under one hold of the lock.
	lockedSteps = 256
	sweepRounds = 4
)

// sharedMemory serves every middleware, so counts survive reloads and one bound
// holds for all of Traefik.
var sharedMemory = newMemoryStore()

// memoryStore gives the same answers as the script does in Redis.
type memoryStore struct {
	lock   sync.Mutex
	counts *table
	bans   *table // never evicted from
	latest int64
}

func newMemoryStore() *memoryStore {
	return &memoryStore{counts: newTable(maxCountWeight), bans: newTable(maxBanWeight)}
}

func applyInMemory(s *memoryStore, checks []*check, mode string, now int64) {
	s.lock.Lock()
	defer s.lock.Unlock()
	// Requests read the clock before they get the lock. A larger step back is the clock's own.
	if now < s.latest && s.latest-now < second {
		now = s.latest
	}
	s.latest = now
	if mode == modeAdd || mode == modeGiveBack {
		adjustInMemory(s, checks, mode, now)
		return
	}

	exceptional := mode != modeTake
	for _, c := range checks {
		inspect(s, c, now)
		if c.verdict != verdictRoom {
			exceptional = true
		}
	}
	if exceptional && !startBansInMemory(s, checks, mode, now) {
		for _, c := range checks {
			c.entry = nil
		}
		return
	}
	for _, c := range checks {
		if c.verdict == verdictRoom && c.key != "" {
			addInMemory(s.counts, c, now, now)
		}
	}
	if s.counts.weight > s.counts.maxWeight {
		evict(s.counts, now)
	}
}

// inspect answers a check without changing anything.
func inspect(s *memoryStore, c *check, now int64) {
	l := c.limit
	c.stamp = now
	c.verdict = verdictRoom
	c.wait = 0
	readEntry(s.counts, c, now)
	if c.used+l.cost > l.size {
		c.verdict = verdictOver
		c.wait = timeToFree(c, c.used+l.cost-l.size, now)
		if kept := now + c.wait; c.entry != nil && kept > c.entry.expires {
			c.entry.expires = kept
		}
	}
	if c.banKey != "" {
		inspectBan(s, c, now)
	}
}

// readEntry sets what the check's caller has in use.
func readEntry(t *table, c *check, now int64) {
	c.used = 0
	c.stale = 0
	c.entry = t.byKey[c.key]
	e := c.entry
	if e == nil {
		return
	}
	if e.expires <= now || e.algorithm != c.limit.algorithm[0] {
		c.entry = nil
	} else if c.limit.algorithm == algorithmSliding {
		readWindow(c, now)
	} else if c.limit.algorithm == algorithmBucket {
		readBucket(c, now)
	} else if now < e.at+c.limit.window {
		c.used = e.used
	}
}

// timeToFree says how long it takes until that many of the units in use are free.
func timeToFree(c *check, units, now int64) int64 {
	if c.used == 0 {
		return 0
	}
	switch c.limit.algorithm {
	case algorithmSliding:
		return windowTimeToFree(c, units, now)
	case algorithmBucket:
		return bucketTimeToFree(c, units, now)
	}
	return c.entry.at + c.limit.window - now
}

// addInMemory counts a check that readEntry has read, as of the time at.
func addInMemory(t *table, c *check, at, now int64) {
	if c.entry == nil {
		c.entry = addEntry(t, c.key, c.limit.algorithm)
	}
	switch c.limit.algorithm {
	case algorithmSliding:
		addToWindow(t, c, at, now)
	case algorithmBucket:
		addToBucket(c, now)
	default:
		addToFixed(c, at, now)
	}
}

func addEntry(t *table, key, algorithm string) *entry {
	e := &entry{key: key, algorithm: algorithm[0]}
	insertEntry(t, e)
	return e
}

func adjustInMemory(s *memoryStore, checks []*check, mode string, now int64) {
	for _, c := range checks {
		readEntry(s.counts, c, now)
		if mode == modeAdd {
			at := c.stamp
			if at == 0 {
				at = now
			}
			addInMemory(s.counts, c, at, now)
		} else if c.used > 0 {
			switch c.limit.algorithm {
			case algorithmSliding:
				giveBackToWindow(c)
			case algorithmBucket:
				giveBackToBucket(c, now)
			default:
				giveBackToFixed(c)
			}
			if c.entry.used <= 0 {
				removeEntry(s.counts, c.entry)
			}
		}
	}
	evict(s.counts, now)
}

// sweepMemory frees expired entries. It goes on for as long as it finds many.
func sweepMemory(s *memoryStore, now int64) {
	for _, t := range []*table{s.counts, s.bans} {
		rounds := sweepRounds
		for rounds > 0 {
			if sweepSome(s, t, now) < lockedSteps/2 {
				rounds--
			}
		}
	}
}

func sweepSome(s *memoryStore, t *table, now int64) int {
	s.lock.Lock()
	defer s.lock.Unlock()
	if len(t.list) < lockedSteps {
		return sweep(t, len(t.list), now)
	}
	return sweep(t, lockedSteps, now)
}

// storedKey is a key that a search found, with its value if it is a ban.
type storedKey struct {
	key   string
	value string
}

// searchMemory finds the keys that hold fragment. It walks backwards, so a
// removal meanwhile can make it see an entry twice but not miss one.
func searchMemory(s *memoryStore, t *table, fragment string, now int64) []*storedKey {
	var found []*storedKey
	s.lock.Lock()
	end := len(t.list)
	s.lock.Unlock()
	for ; end > 0; end -= lockedSteps {
		s.lock.Lock()
		found = matchEntries(found, t, fragment, end-lockedSteps, end, now)
		s.lock.Unlock()
	}
	return found
}

func deleteFromMemory(s *memoryStore, key string) {
	s.lock.Lock()
	defer s.lock.Unlock()
	removeKey(s.counts, key)
	removeKey(s.bans, key)
}
