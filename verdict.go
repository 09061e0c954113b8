package sluice

// A verdict is what a store says of one check. The script uses the same numbers.
const (
	verdictRoom       = 0
	verdictOver       = 1
	verdictBanned     = 2
	verdictBanStarted = 3
	verdictUnknown    = 4 // Redis did not answer, and onError is allow
	verdictDenied     = 5 // Redis did not answer, and onError is deny
)

// conclude reads the store's answers.
func conclude(d *decision) {
	for _, c := range d.checks {
		l := c.limit
		if c.verdict != verdictRoom {
			concludeWithoutRoom(d, c)
		} else if !l.guard {
			if l.statuses != nil {
				d.awaitsStatus = true
			}
			if !l.dryRun {
				d.shown++
				if !d.refused && (d.tightest == nil || isTighter(c, d.tightest)) {
					d.tightest = c
				}
			}
		}
	}
}

func isTighter(c, than *check) bool {
	left := c.limit.size - c.used
	otherLeft := than.limit.size - than.used
	return left < otherLeft || (left == otherLeft && c.wait > than.wait)
}

func concludeWithoutRoom(d *decision, c *check) {
	l := c.limit
	if c.verdict == verdictUnknown || (c.verdict == verdictDenied && l.dryRun) {
		return
	}
	if c.verdict == verdictDenied {
		d.refused = true
		d.unavailable = true
		return
	}
	if l.dryRun {
		d.dryRefusal = c
		return
	}
	if !l.guard {
		d.shown++
	}
	// Under a ban, a full limit that has a ban of its own does not set the wait.
	if c.verdict == verdictOver && l.ban > 0 && hasVerdict(d.checks, verdictBanned) {
		return
	}
	if !d.refused || d.tightest == nil || c.wait > d.tightest.wait {
		d.tightest = c
	}
	d.refused = true
}

// hasVerdict looks only at the checks that can refuse.
func hasVerdict(checks []*check, verdict int) bool {
	for _, c := range checks {
		if c.verdict == verdict && !c.limit.dryRun {
			return true
		}
	}
	return false
}

func isRefused(checks []*check) bool {
	for _, c := range checks {
		if c.verdict != verdictRoom && c.verdict != verdictUnknown && !c.limit.dryRun {
			return true
		}
	}
	return false
}

func isBan(c *check) bool {
	return c.verdict == verdictBanned || c.verdict == verdictBanStarted
}
