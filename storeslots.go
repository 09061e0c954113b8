package sluice

import "time"

// applyAll takes any checks, with no promise that they are handled together.
func applyAll(s *store, checks []*check, mode string, now int64) {
	for _, group := range groupBySlot(s, checks) {
		apply(s, group, mode, now)
	}
}

func groupBySlot(s *store, checks []*check) [][]*check {
	var groups [][]*check
	positions := map[string]int{}
	for _, c := range checks {
		tag := ""
		if s.tagsKeys {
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

// takeAcrossSlots stands in for the one atomic call that Cluster cannot make
// when a request has several callers. It looks before it takes, and gives back
// what it took if another request won the last slot in between.
func takeAcrossSlots(s *store, checks []*check, now int64) {
	groups := groupBySlot(s, checks)
	if len(groups) == 1 {
		apply(s, checks, modeTake, now)
		return
	}
	deadline := time.Now().Add(s.settings.timeout)
	for _, group := range groups {
		applyBefore(deadline, s, group, modePeek, now)
	}
	if hasVerdict(checks, verdictBanned) || hasVerdict(checks, verdictDenied) {
		return
	}
	for _, group := range groups {
		if hasVerdict(group, verdictOver) && hasBans(group) {
			applyBefore(deadline, s, group, modeBan, now)
		}
	}
	if isRefused(checks) {
		return
	}
	var taken []*check
	for _, group := range groups {
		applyBefore(deadline, s, group, modeTake, now)
		if isRefused(group) {
			giveBack(s, taken, now)
			return
		}
		for _, c := range group {
			if c.verdict == verdictRoom && !c.limit.guard {
				taken = append(taken, c)
			}
		}
	}
}

func applyBefore(deadline time.Time, s *store, checks []*check, mode string, now int64) {
	if time.Until(deadline) > 0 {
		apply(s, checks, mode, now)
	} else {
		applyWithoutRedis(s, checks, mode)
	}
}
