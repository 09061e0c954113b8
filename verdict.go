package sluice

// A store answers with one row of numbers for each check, all in one list. The script writes the same.
const (
	rowVerdict = 0
	rowUsed    = 1
	rowWait    = 2 // until the request would pass, or if it did, until a unit is freed
	rowStamp   = 3 // the store's time
	rowLocal   = 4 // 1 if Redis did not answer
	rowTicket  = 5 // names a concurrent slot
	rowWidth   = 6
)

const (
	verdictRoom       int64 = 0
	verdictOver       int64 = 1
	verdictBanned     int64 = 2
	verdictBanStarted int64 = 3
	verdictUnknown    int64 = 4 // Redis did not answer, and onError is allow
	verdictDenied     int64 = 5 // Redis did not answer, and onError is deny
)

// conclude gives the check that refuses the request for longest. If none does,
// it gives the one with the least left, or nil if none is to be shown.
func conclude(checks []*check, rows []int64) *check {
	var tightest *check
	least := never
	for _, c := range checks {
		l := c.limit
		verdict := rows[c.at]
		if l.dryRun || verdict == verdictUnknown {
			continue
		}
		if verdict != verdictRoom {
			return longestRefusal(checks, rows)
		}
		left := l.size - rows[c.at+rowUsed]
		if !l.guard && (left < least || (left == least && rows[c.at+rowWait] > rows[tightest.at+rowWait])) {
			tightest = c
			least = left
		}
	}
	return tightest
}

func longestRefusal(checks []*check, rows []int64) *check {
	var longest *check
	for _, c := range checks {
		verdict := rows[c.at]
		if c.limit.dryRun || verdict == verdictRoom || verdict == verdictUnknown {
			continue
		}
		if verdict == verdictDenied {
			return c
		}
		// Under a ban, a full limit that has a ban of its own does not set the wait.
		if verdict == verdictOver && c.limit.ban > 0 && hasVerdict(checks, rows, verdictBanned) {
			continue
		}
		if longest == nil || rows[c.at+rowWait] > rows[longest.at+rowWait] {
			longest = c
		}
	}
	return longest
}

func isRefused(checks []*check, rows []int64) bool {
	return longestRefusal(checks, rows) != nil
}

// hasVerdict looks only at the checks that can refuse.
func hasVerdict(checks []*check, rows []int64, verdict int64) bool {
	for _, c := range checks {
		if rows[c.at] == verdict && !c.limit.dryRun {
			return true
		}
	}
	return false
}
