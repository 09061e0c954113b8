package sluice

import (
	"sync"
)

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

func applyInMemory(s *memoryStore, checks []*check, rows []int64, mode string, now int64) {
	applyEachInMemory(s, [][]*check{checks}, rows, mode, now)
}

// applyEachInMemory takes the checks of several requests, and their rows one after another.
func applyEachInMemory(s *memoryStore, requests [][]*check, rows []int64, mode string, now int64) {
	s.lock.Lock()
	defer s.lock.Unlock()
	// Requests read the clock before they get the lock. A larger step back is the clock's own.
	if behind := s.latest - now; behind > 0 && behind < 1000 {
		now += behind
	}
	s.latest = now
	for i, checks := range requests {
		if i > 0 {
			rows = rows[len(requests[i-1])*rowWidth:]
		}
		// A count adds only what it has room for, so a lone one needs no look beforehand.
		if (len(checks) == 1 && mode == modeTake && checks[0].banKey == "") || prepareInMemory(s, checks, rows, mode, now) {
			for _, c := range checks {
				if l := c.limit; rows[c.at] == verdictRoom {
					count(s.counts, c, rows[c.at:], l.size-l.cost, l.upFront, now, now)
				}
			}
		}
	}
}

// prepareInMemory does all but count a request, and reports whether that is to follow.
func prepareInMemory(s *memoryStore, checks []*check, rows []int64, mode string, now int64) bool {
	if mode == modeAdjust {
		adjustInMemory(s.counts, checks, rows, now)
		return false
	}
	hasRoom := true
	for _, c := range checks {
		row := rows[c.at:]
		row[rowVerdict] = verdictRoom
		count(s.counts, c, row, c.limit.size-c.limit.cost, 0, now, now)
		if held := s.bans.byKey[c.banKey]; held != nil && held.expires > now {
			row[rowVerdict] = verdictBanned
			row[rowWait] = held.expires - now
		}
		hasRoom = hasRoom && row[rowVerdict] == verdictRoom
	}
	if !hasRoom {
		hasRoom = !isRefused(checks, rows)
		startBansInMemory(s, checks, rows, mode, now)
	}
	return hasRoom && (mode == modeTake || mode == modeTry)
}

// count adds units as of the time at, unless more than most are in use, and fills in the row.
// Each algorithm has one such step, which changes nothing if there is nothing to add.
func count(t *table, c *check, row []int64, most, units, at, now int64) {
	l := c.limit
	row[rowStamp] = now
	e := t.byKey[c.key]
	if e == nil || e.expires <= now || e.algorithm != l.algorithm {
		if e = freshEntry(t, c, row, units, now); e == nil {
			return
		}
	}
	switch l.algorithm {
	case algorithmSliding:
		stepWindow(t, e, l, row, most, units, at, now)
	case algorithmBucket:
		stepBucket(e, l, row, most, units, now)
	case algorithmConcurrent:
		stepConcurrent(e, row, most, units, now)
	default:
		stepFixed(e, l, row, most, units, at, now)
	}
	if row[rowVerdict] == verdictOver {
		outlastWait(e, row, now)
	}
}

// freshEntry gives nil if there is nothing to add, and so no need of one.
func freshEntry(t *table, c *check, row []int64, units, now int64) *entry {
	if units == 0 {
		row[rowUsed] = 0
		row[rowWait] = 0
		return nil
	}
	evict(t, now)
	e := &entry{key: c.key, algorithm: c.limit.algorithm}
	insertEntry(t, e)
	return e
}

// outlastWait keeps a longer window or a slower plan from letting the entry expire before the wait ends.
func outlastWait(e *entry, row []int64, now int64) {
	if kept := now + row[rowWait]; kept > e.expires {
		e.expires = kept
	}
}

func adjustInMemory(t *table, checks []*check, rows []int64, now int64) {
	for _, c := range checks {
		row := rows[c.at:]
		at := c.stamp
		if at == 0 {
			at = now
		}
		if c.change > 0 {
			count(t, c, row, never, c.change, at, now)
			count(t, c, row, c.limit.size-1, 0, at, now) // for the wait of one that is overdrawn
			continue
		}
		if c.change == 0 {
			removeKey(t, c.key)
		}
		count(t, c, row, never, 0, at, now)
		if row[rowUsed] == 0 {
			continue
		}
		e := t.byKey[c.key]
		switch c.limit.algorithm {
		case algorithmSliding:
			giveBackToWindow(e, c.limit, -c.change, at)
		case algorithmBucket:
			giveBackToBucket(e, c.limit, -c.change, at, now)
		default:
			giveBackToFixed(e, -c.change, at)
		}
		if e.used <= 0 {
			removeEntry(t, e)
		}
	}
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
