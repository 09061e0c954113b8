package sluice

import (
	"sync"
	"time"

	"github.com/sluice/sluice/internal/option"
	"github.com/sluice/sluice/internal/report"
)

// A concurrent limit counts requests in progress. In Redis each holds its slot
// by a lease that its replica renews, so the slots of one that dies come back.
const (
	leaseRenewal = 5 * time.Second
	// concurrentWait stands for the time until a slot is free, which nobody knows.
	concurrentWait = option.Second
)

func stepConcurrent(e *entry, row []int64, most, units, now int64) {
	if e.used > most {
		row[rowVerdict] = verdictOver
	} else if units > 0 {
		if e.used == 0 {
			e.at = now
			e.expires = never
		}
		e.used++
	}
	row[rowUsed] = e.used
	row[rowTicket] = now
	row[rowWait] = 0
	if e.used > 0 {
		row[rowWait] = concurrentWait
	}
}

// concurrentScript is the same in Redis: a sorted set of tickets, scored by when their leases end.
const concurrentScript = `
function definitions.concurrent()
  local concurrent, LEASE = newAlgorithm(), 20000

  function concurrent.read(c)
    c.used = ifRightType(pcall_('ZCOUNT', c.key, now + 1, '+inf'))
    c.foreign, c.used = not c.used, c.used or 0
  end

  function concurrent.timeToFree()
    return 1000
  end

  -- Takes a new slot, or with a ticket in place of the time, renews one.
  function concurrent.add(c, _, ticket)
    if c.foreign then call('DEL', c.key) end
    if ticket == now then
      ticket = now * 1000 + c.used
      repeat
        ticket = ticket + 1
        c.ticket = format('%.0f', ticket)
      until call('ZADD', c.key, 'NX', now + LEASE, c.ticket) == 1
      c.used = c.used + 1
    else
      call('ZADD', c.key, now + LEASE, format('%.0f', ticket))
    end
    call('ZREMRANGEBYSCORE', c.key, '-inf', nowText)
    call('PEXPIRE', c.key, LEASE)
  end

  function concurrent.giveBack(c, _, ticket)
    call('ZREM', c.key, format('%.0f', ticket))
  end

  return concurrent
end
`

// lease is the concurrent slots of one request in progress.
type lease struct {
	store   *store
	rows    []int64
	returns []*check
}

// leases holds those of this replica.
var leases = &leaseTable{running: map[*lease]bool{}}

type leaseTable struct {
	lock     sync.Mutex
	running  map[*lease]bool
	renewing bool
}

func startLease(s *store, q *question, rows []int64) *lease {
	held := &lease{store: s, rows: make([]int64, len(rows))}
	copy(held.rows, rows)
	for _, c := range q.checks {
		if c.limit.algorithm == algorithmConcurrent && hasTaken(c, rows) {
			held.returns = append(held.returns, giveBack(c, held.rows))
		}
	}
	leases.lock.Lock()
	defer leases.lock.Unlock()
	leases.running[held] = true
	if !leases.renewing {
		leases.renewing = true
		go keepLeases()
	}
	return held
}

// endLease is deferred, so that a panic further down frees the slots too.
func endLease(held *lease) {
	leases.lock.Lock()
	delete(leases.running, held)
	leases.lock.Unlock()
	followUp(held.store, held.returns, held.rows)
}

// keepLeases has a goroutine of its own, so that no other chore can make it late.
func keepLeases() {
	defer report.Survive("renewing concurrent slots")
	for {
		time.Sleep(leaseRenewal)
		renewLeases()
	}
}

func runningLeases() map[*lease]bool {
	leases.lock.Lock()
	defer leases.lock.Unlock()
	running := map[*lease]bool{}
	for held := range leases.running {
		running[held] = true
	}
	return running
}

// renewLeases also restores the slots that Redis has lost.
func renewLeases() {
	defer report.Survive("renewing concurrent slots")
	renewed := runningLeases()
	renewals := map[*store][][]*check{}
	for held := range renewed {
		for _, c := range held.returns {
			if held.store.redis != nil && held.rows[c.at+rowLocal] == 0 {
				renewal := &check{limit: c.limit, caller: c.caller, key: c.key, change: 1, stamp: c.stamp}
				renewals[held.store] = append(renewals[held.store], []*check{renewal})
			}
		}
	}
	for s, groups := range renewals {
		applyInRedis(s, groups, make([]int64, rowWidth), modeAdjust, storeTime(s))
	}
	// The renewal of a request that has ended meanwhile may have come after its end.
	running := runningLeases()
	for held := range renewed {
		if !running[held] && held.store.redis != nil {
			followUpInRedis(held.store, held.returns, held.rows, make([]int64, len(held.rows)))
		}
	}
}
