package sluice

import (
	"math"
	"net/http"
	"sync/atomic"

	"github.com/sluice/sluice/internal/body"
	"github.com/sluice/sluice/internal/option"
)

const (
	// concurrentPoll is how often the first of a line asks whether another replica has freed a slot.
	concurrentPoll int64 = 100
	maxHeldBody    int64 = 16 << 10
)

// askOrHold is askStore for a question with a maxDelay. A request that was held starts no ban.
func askOrHold(s *store, q *question, r *http.Request, now int64) []int64 {
	w := &waiter{request: r, serial: atomic.AddInt64(&holding.arrivals, 1), arrivedAt: now}
	var rows []int64
	c := checkWithLine(q)
	if c == nil {
		rows = askStore(s, q, now)
		c = checkToWaitFor(q, rows, 0)
	}
	if c != nil && r.ContentLength > 0 {
		// The server notices a client that hangs up only once its body has been read.
		body.Read(r, maxHeldBody)
	}
	for c != nil {
		rows = waitInLine(s, q, c, w)
		// Another limit may be the one to wait for now.
		if next := checkToWaitFor(q, rows, storeTime(s)-now); next != c && rows[c.at] == verdictRoom {
			c = next
		} else {
			c = nil
		}
	}
	if !w.wasHeld && isRefused(q.checks, rows) {
		startDueBans(s, q, rows, false, now)
	}
	return rows
}

// checkToWaitFor gives nil unless the request is refused, and every check that refuses it may have room in time.
func checkToWaitFor(q *question, rows []int64, waited int64) *check {
	for _, c := range q.checks {
		verdict := rows[c.at]
		if c.limit.dryRun || verdict == verdictRoom || verdict == verdictUnknown {
			continue
		}
		if verdict != verdictOver || c.limit.maxDelay == 0 || waited+leastWait(c, rows) > c.limit.maxDelay {
			return nil
		}
	}
	return longestRefusal(q.checks, rows)
}

func leastWait(c *check, rows []int64) int64 {
	if c.limit.algorithm == algorithmConcurrent {
		return 1
	}
	return rows[c.at+rowWait]
}

// waitInLine gives the rows with which the request leaves the line.
func waitInLine(s *store, q *question, c *check, w *waiter) []int64 {
	if ahead := joinLine(s, c, w); ahead >= 0 {
		if rows := standInLine(s, q, c, w, ahead); len(rows) > 0 {
			return rows
		}
	}
	// Asked only after leaving, so that those who give up do not hold up the rest.
	return asRefusal(c, forecast(s, q, c, 0))
}

// standInLine gives no rows if the request's turn did not come in time.
func standInLine(s *store, q *question, c *check, w *waiter, ahead int64) []int64 {
	defer leaveLine(s, c, w)
	asks := takeTurn(c, w)
	if !asks {
		rows := forecast(s, q, c, ahead)
		if isRefused(q.checks, rows) && checkToWaitFor(q, rows, storeTime(s)-w.arrivedAt) == nil {
			return rows
		}
		// With room for all who are ahead of it too, it takes nothing from them.
		asks = rows[c.at] == verdictRoom && rows[c.at+rowUsed]+ahead+c.limit.cost <= c.limit.size
	}
	// Each request of a line passes a moment late, which must not cost the last ones their turn.
	lastChance := w.arrivedAt + c.limit.maxDelay + c.limit.maxDelay/20 + 50
	for {
		for !asks && !takeTurn(c, w) {
			startHolding(s, q, c, w)
			if !pause(w, lastChance-storeTime(s)) {
				return nil
			}
		}
		asks = false
		askedAt := storeTime(s)
		rows := askStore(s, q, askedAt)
		isFirst := endTurn(c, w, rows[c.at+rowUsed], rows[c.at] == verdictOver)
		if rows[c.at] != verdictOver || checkToWaitFor(q, rows, 0) == nil {
			return rows
		}
		// From the asking, because the next question takes as long to reach the store.
		retryAt := askedAt + leastWait(c, rows)
		if c.limit.algorithm == algorithmConcurrent {
			retryAt = askedAt + concurrentPoll
		}
		if retryAt > lastChance {
			return rows
		}
		startHolding(s, q, c, w)
		if wait := retryAt - storeTime(s); isFirst && wait > 0 {
			pause(w, wait)
		}
		if w.request.Context().Err() != nil {
			return rows
		}
	}
}

func startHolding(s *store, q *question, c *check, w *waiter) {
	if !w.wasHeld {
		w.wasHeld = true
		countEvent(metrics.delays, s.scope, q.policy.endpoint, c.limit.name)
	}
}

// asRefusal makes sure that rows which counted nothing let nothing pass.
func asRefusal(c *check, rows []int64) []int64 {
	if rows[c.at] == verdictRoom || rows[c.at] == verdictUnknown {
		rows[c.at] = verdictOver
		rows[c.at+rowUsed] = c.limit.size
		rows[c.at+rowWait] = option.Second
	}
	return rows
}

// forecast gives the rows of a request that has to let that many units of c go first. It counts nothing.
func forecast(s *store, q *question, c *check, ahead int64) []int64 {
	l := new(limit)
	*l = *c.limit
	// What does not fit in the limit at once waits for whole windows, or for a bucket to refill.
	further := int64(0)
	if l.algorithm == algorithmBucket && ahead+l.cost > l.size {
		further = int64(math.Ceil(float64(ahead+l.cost-l.size) * float64(l.window) / float64(l.count)))
		l.cost = l.size
	} else if l.algorithm != algorithmConcurrent {
		perWindow := l.size / l.cost * l.cost
		further = ahead / perWindow * l.window
		l.cost = int64(math.Min(float64(l.cost+ahead%perWindow), float64(l.size)))
	}
	l.inScript = limitInScript(l)
	behind := new(check)
	*behind = *c
	behind.limit = l
	checks := append([]*check{}, q.checks...)
	checks[c.at/rowWidth] = behind
	rows := make([]int64, len(checks)*rowWidth)
	apply(s, checks, rows, modePeek, storeTime(s))
	if further > 0 && rows[c.at] == verdictRoom {
		rows[c.at] = verdictOver
		rows[c.at+rowWait] = 0
	}
	if rows[c.at] == verdictOver {
		rows[c.at+rowWait] += further
	}
	return rows
}
