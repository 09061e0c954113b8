package sluice

import (
	"context"
	"math"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync"

	"github.com/sluice/sluice/internal/option"
)

// statusClientGone is what Traefik reports when the client hung up first.
const statusClientGone = 499

var costSyntax = regexp.MustCompile(`^\+?\d+(?:\.\d*)?(?:[eE]\+?\d+)?$`)

// unsettled has, by key, the units of this replica's requests that await their status.
var unsettled = &unitCounts{byKey: map[string]int64{}}

type unitCounts struct {
	lock  sync.Mutex
	byKey map[string]int64
}

func serveAndSettle(p *passage, next http.Handler) {
	q := p.question
	rows := p.rows
	r := p.request
	if q.hasLease {
		held := startLease(p.middleware.store, q, rows)
		defer endLease(held)
	}
	watcher := &statusWatcher{writer: p.writer, passage: p}
	if len(q.hidden) > 0 {
		r = claimCosts(watcher)
	}
	countUnsettled(q, rows, 1)
	// After a panic further down, the slots stay taken.
	defer settle(watcher, statusClientGone)
	next.ServeHTTP(watcher, r)
	settle(watcher, http.StatusOK)
}

func countUnsettled(q *question, rows []int64, sign int64) {
	for _, c := range q.checks {
		if c.limit.statuses != nil && hasTaken(c, rows) {
			unsettled.lock.Lock()
			unsettled.byKey[c.key] += sign * c.limit.cost
			if unsettled.byKey[c.key] == 0 {
				delete(unsettled.byKey, c.key)
			}
			unsettled.lock.Unlock()
		}
	}
}

// allowForUnsettled shortens the wait for slots that may come back at any moment, and concludes again.
func allowForUnsettled(q *question, rows []int64) *check {
	unsettled.lock.Lock()
	defer unsettled.lock.Unlock()
	for _, c := range q.checks {
		pending := unsettled.byKey[c.key]
		if rows[c.at] == verdictOver && pending > 0 && rows[c.at+rowUsed]-pending+c.limit.cost <= c.limit.size {
			rows[c.at+rowWait] = option.Second
		}
	}
	return conclude(q.checks, rows)
}

// settle is the one step after the backend: it corrects what the request took, and words what is left.
func settle(s *statusWatcher, status int) {
	if s.settled {
		return
	}
	s.settled = true
	p := s.passage
	correctCounts(p, status)
	hideCosts(s)
	if len(p.rows) > 0 {
		p.isCounted = true
		respondTo(p)
		<-p.steps
	}
}

func correctCounts(p *passage, status int) {
	if p.request.Context().Err() != nil {
		status = statusClientGone
	}
	q := p.question
	rows := p.rows
	header := p.writer.Header()
	var adjustments []*check
	for _, c := range q.checks {
		if rows[c.at] == verdictRoom && awaitsAnswer(c.limit) {
			adjustments = append(adjustments, settlement(c, rows, status, header)...)
		}
	}
	if len(adjustments) > 0 {
		showSettled(q, adjustments, rows, followUp(p.middleware.store, adjustments, rows))
	}
	countUnsettled(q, rows, -1)
}

// settlement gives a check's adjustments, with that of its own count last. If the client hung up,
// what was taken stays, unconfirmed: the backend may have judged the guess, and nobody knows how.
func settlement(c *check, rows []int64, status int, header http.Header) []*check {
	l := c.limit
	isJudged := status != statusClientGone
	var adjustments []*check
	if isJudged && l.resets != nil && hasStatus(l.resets, status) {
		if c.confirmedKey != "" {
			adjustments = append(adjustments, adjustment(c, c.confirmedKey, 0, 0))
		}
		return append(adjustments, adjustment(c, c.key, 0, 0))
	}
	due := l.cost
	if l.costHeader != "" {
		due = statedCost(header[l.costHeader], due)
	}
	if l.statuses != nil && !isJudged {
		return nil
	}
	if l.statuses != nil && !hasStatus(l.statuses, status) {
		due = 0
	}
	stamp := rows[c.at+rowStamp]
	if due > 0 && c.confirmedKey != "" {
		// The slot is there to stay, and so may start a ban.
		adjustments = append(adjustments, adjustment(c, c.confirmedKey, due, stamp))
	}
	if due > l.upFront {
		// As of now, or a request that outlasts the window would cost nothing.
		stamp = 0
	}
	if due != l.upFront {
		adjustments = append(adjustments, adjustment(c, c.key, due-l.upFront, stamp))
	}
	return adjustments
}

// statedCost rounds up.
func statedCost(lines []string, ifUnreadable int64) int64 {
	if len(lines) != 1 || !costSyntax.MatchString(lines[0]) {
		return ifUnreadable
	}
	cost, _ := strconv.ParseFloat(lines[0], 64) // infinite if it is out of range
	return int64(math.Ceil(math.Min(cost, maxCount)))
}

// showSettled brings the rows up to date.
func showSettled(q *question, adjustments []*check, rows, results []int64) {
	for _, c := range adjustments {
		row := rows[c.at:]
		if c.key != q.checks[c.at/rowWidth].key {
			continue
		}
		if c.change < 0 {
			row[rowUsed] += c.change
		} else if results[c.at+rowStamp] != 0 {
			copy(row[rowUsed:rowLocal], results[c.at+rowUsed:])
		}
	}
}

// claimedCosts is the key of a request's context for the cost headers that a Sluice further out has yet to read.
var claimedCosts = new(int)

// claimCosts leaves the hiding of a header to the outermost Sluice that reads it. It gives the request to pass on.
func claimCosts(s *statusWatcher) *http.Request {
	ctx := s.passage.request.Context()
	claimed, _ := ctx.Value(claimedCosts).(string)
	for _, name := range s.passage.question.hidden {
		if !strings.Contains(claimed, " "+name+" ") {
			claimed += " " + name + " "
			s.hidden = append(s.hidden, name)
		}
	}
	return s.passage.request.WithContext(context.WithValue(ctx, claimedCosts, claimed))
}

func hideCosts(s *statusWatcher) {
	for _, name := range s.hidden {
		delete(s.writer.Header(), name)
	}
}
