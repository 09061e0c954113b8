package sluice

import "github.com/sluice/sluice/internal/report"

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
// request has several callers. One round trip looks at all, and a second takes or bans.
func askAcrossSlots(s *store, q *question, rows []int64, now int64) {
	fellBack := apply(s, q.checks, rows, modePeek, now)
	if !isRefused(q.checks, rows) {
		fellBack = takeAcrossSlots(s, q.checks, rows, now) || fellBack
	} else if q.mode == modeTake {
		fellBack = startDueBans(s, q, rows, now) || fellBack
	}
	if fellBack {
		countFallback(s.scope)
	}
}

// takeAcrossSlots gives back what it took if another request won a last slot since the look.
// Such a race starts no ban, and the refusal does not wait for the giving back.
func takeAcrossSlots(s *store, checks []*check, rows []int64, now int64) bool {
	fellBack := apply(s, checks, rows, modeTry, now)
	if !isRefused(checks, rows) {
		return fellBack
	}
	var returns []*check
	for _, group := range groupBySlot(s, checks) {
		for _, c := range group {
			if hasTaken(c, rows) && !isRefused(group, rows) {
				returns = append(returns, giveBack(c, rows))
			}
		}
	}
	go followUpLater(s, returns, append([]int64{}, rows...))
	return fellBack
}

func followUpLater(s *store, adjustments []*check, rows []int64) {
	defer report.Survive("giving slots back")
	followUp(s, adjustments, rows)
}
