package sluice

import (
	"time"

	"github.com/sluice/sluice/internal/report"
)

// These bound the wait for what a race across slots gives back.
const (
	leastGiveBackWait int64 = 50
	mostGiveBackWait  int64 = 500
)

// groupBySlot gives the sets of checks that Redis can handle atomically.
func groupBySlot(s *store, checks []*check) [][]*check {
	var groups [][]*check
	positions := map[string]int{}
	for _, c := range checks {
		tag := ""
		if s.sharded {
			tag = c.caller
		}
		position, seen := positions[tag]
		if !seen {
			position = len(groups)
			positions[tag] = position
			groups = append(groups, []*check{})
		}
		groups[position] = append(groups[position], c)
	}
	return groups
}

func isOneSlot(s *store, checks []*check) bool {
	return len(checks) == 1 || len(groupBySlot(s, checks)) == 1
}

// askAcrossSlots stands in for the one atomic call that shards cannot make when a
// request has several callers. One round trip looks at all, and further ones take or ban.
func askAcrossSlots(s *store, q *question, rows []int64, now int64) {
	fellBack := apply(s, q.checks, rows, modePeek, now)
	hadRoom := !isRefused(q.checks, rows)
	if hadRoom {
		fellBack = takeAcrossSlots(s, q.checks, rows, now) || fellBack
	}
	if q.mode == modeTake && isRefused(q.checks, rows) {
		fellBack = startDueBans(s, q, rows, hadRoom, now) || fellBack
	}
	if fellBack {
		countFallback(s.scope)
	}
}

// takeAcrossSlots takes the rows of a look. Others see what it takes even if it must give that back, so it
// goes one slot at a time, from the likeliest to refuse.
func takeAcrossSlots(s *store, checks []*check, rows []int64, now int64) bool {
	fellBack := false
	var taken []*check
	for _, group := range fullestFirst(countingGroups(s, checks), rows) {
		fellBack = apply(s, group, rows, modeTry, now) || fellBack
		if isRefused(group, rows) {
			giveBackLater(s, taken, rows)
			break
		}
		taken = append(taken, group...)
	}
	return fellBack
}

// countingGroups leaves out the slots in which only bans are looked up.
func countingGroups(s *store, checks []*check) [][]*check {
	var counting [][]*check
	for _, group := range groupBySlot(s, checks) {
		for _, c := range group {
			if !c.limit.guard {
				counting = append(counting, group)
				break
			}
		}
	}
	return counting
}

// fullestFirst sorts the groups in place.
func fullestFirst(groups [][]*check, rows []int64) [][]*check {
	for i := 1; i < len(groups); i++ {
		group := groups[i]
		at := i
		for at > 0 && roomIn(groups[at-1], rows) > roomIn(group, rows) {
			groups[at] = groups[at-1]
			at--
		}
		groups[at] = group
	}
	return groups
}

// roomIn gives how many more such requests the checks would let pass.
func roomIn(checks []*check, rows []int64) int64 {
	least := never
	for _, c := range checks {
		if l := c.limit; !l.guard && !l.dryRun && l.upFront > 0 {
			if room := (l.size - rows[c.at+rowUsed]) / l.upFront; room < least {
				least = room
			}
		}
	}
	return least
}

// awaitGiveBacks allows for the two round trips in which a request loses and gives back. This request has made at least one since it arrived.
func awaitGiveBacks(s *store, arrivedAt int64) {
	wait := leastGiveBackWait + 2*(storeTime(s)-arrivedAt)
	if wait > mostGiveBackWait {
		wait = mostGiveBackWait
	}
	s.sleep(time.Duration(wait) * time.Millisecond)
}

// giveBackLater shows the units as free in the rows at once, and does not wait for the store.
func giveBackLater(s *store, checks []*check, rows []int64) {
	var returns []*check
	for _, c := range checks {
		if hasTaken(c, rows) {
			returns = append(returns, giveBack(c, rows))
		}
	}
	if len(returns) > 0 {
		go followUpLater(s, returns, append([]int64{}, rows...))
	}
}

func followUpLater(s *store, adjustments []*check, rows []int64) {
	defer report.Survive("giving slots back")
	followUp(s, adjustments, rows)
}
