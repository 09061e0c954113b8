package sluice

import (
	"strconv"
	"strings"

	"github.com/sluice/sluice/internal/txt"
)

// ban is what a ban's key and value say.
type ban struct {
	until    int64
	endpoint string
	name     string // of the limit that started it
	count    int64
	window   int64
	who      string
}

// banNote is a ban's value after its end time: where and why it started, and for whom.
func banNote(v *visit, c *check) string {
	l := c.limit
	if l.guard {
		return "-"
	}
	return l.banReason + strings.ReplaceAll(describeCaller(v, c), scriptSeparator, "\ufffd")
}

func banReason(l *limit) string {
	return l.endpoint + " " + l.name + " " + txt.Decimal(l.count) + " " + txt.Decimal(l.window) + " "
}

// parseBan returns nil for a value that is no ban.
func parseBan(value string) *ban {
	fields := strings.SplitN(value, " ", 6)
	until, err := strconv.ParseInt(fields[0], 10, 64)
	if err != nil || len(fields) < 6 {
		return nil
	}
	b := &ban{until: until, endpoint: fields[1], name: fields[2], who: fields[5]}
	b.count, _ = strconv.ParseInt(fields[3], 10, 64)
	b.window, _ = strconv.ParseInt(fields[4], 10, 64)
	return b
}

// startBansInMemory takes rows that say which checks are over their limits.
func startBansInMemory(s *memoryStore, checks []*check, rows []int64, mode string, now int64) {
	if mode == modePeek || hasVerdict(checks, rows, verdictBanned) {
		return
	}
	refused := isRefused(checks, rows)
	for _, c := range checks {
		if rows[c.at] == verdictOver && c.banKey != "" && ((c.limit.dryRun && !refused) || (!c.limit.dryRun && mode != modeTry)) {
			startBanInMemory(s, c, rows[c.at:], now)
		}
	}
}

// startBanInMemory leaves the count in place if the table of bans is full, so
// that the limit goes on refusing.
func startBanInMemory(s *memoryStore, c *check, row []int64, now int64) {
	l := c.limit
	if c.confirmedKey != "" {
		confirmed := make([]int64, rowWidth)
		count(s.counts, &check{limit: l, key: c.confirmedKey}, confirmed, l.size-l.cost, 0, now, now)
		if confirmed[rowVerdict] == verdictRoom {
			return
		}
	}
	held := s.bans.byKey[c.banKey]
	if (held == nil || held.expires < now+l.ban) && !putBan(s.bans, c, now+l.ban, now) {
		return
	}
	// Requests in progress go on.
	if l.algorithm != algorithmConcurrent {
		removeKey(s.counts, c.key)
	}
	removeKey(s.counts, c.confirmedKey)
	row[rowVerdict] = verdictBanStarted
	row[rowUsed] = 0
	row[rowWait] = l.ban
}

func putBan(bans *table, c *check, until, now int64) bool {
	if bans.weight >= bans.maxWeight && bans.byKey[c.banKey] == nil && sweep(bans, evictionSample, now) == 0 {
		return false
	}
	note := c.banNote
	if c.limit.guard {
		note = c.limit.banReason + c.caller
	}
	insertEntry(bans, &entry{key: c.banKey, expires: until, note: note})
	return true
}

// banScript is the same in Redis.
const banScript = `
local function banEnd(key)
  local value = ifRightType(pcall_('GET', key))
  return value and tonumber(string.match(value, '^%d+')) or 0
end

local function startBan(c)
  local limit = c.limit
  if c.confirmedKey then
    local confirmed = {limit = limit, key = c.confirmedKey, used = 0}
    limit.algorithm.read(confirmed)
    if confirmed.used + limit.cost <= limit.size then return end
  end
  if banEnd(c.banKey) < now + limit.ban then
    call('SET', c.banKey, format('%.0f ', now + limit.ban) .. extraOf(c), 'PX', limit.ban)
  end
  if limit.algorithm ~= algorithms.concurrent then call('DEL', c.key) end
  if c.confirmedKey then call('DEL', c.confirmedKey) end
  c.verdict, c.used, c.wait = BAN_STARTED, 0, limit.ban
end
`

// startDueBans takes the rows of a refusal that started none, and reports whether Redis left some checks unanswered.
// If the request lost a race across slots, the winners may have filled limits for which its rows show room.
func startDueBans(s *store, q *question, rows []int64, lostRace bool, now int64) bool {
	checks := q.checks
	if !q.hasBans || hasVerdict(checks, rows, verdictBanned) || hasVerdict(checks, rows, verdictDenied) {
		return false
	}
	groups := countingGroups(s, checks)
	var due []*check
	for _, group := range groups {
		if hasVerdict(group, rows, verdictOver) || (lostRace && mayBan(group)) {
			due = append(due, group...)
		}
	}
	// A ban must not rest on units that a race is about to give back.
	if len(groups) > 1 && mayBan(due) {
		awaitGiveBacks(s, now)
	}
	later := make([]int64, len(rows))
	copy(later, rows)
	fellBack := apply(s, due, later, modeBan, now)
	// If room has come meanwhile, nothing was counted, and so the refusal stands.
	if isRefused(checks, later) {
		copy(rows, later)
	}
	return fellBack
}

func mayBan(checks []*check) bool {
	for _, c := range checks {
		if c.banKey != "" && !c.limit.guard && !c.limit.dryRun {
			return true
		}
	}
	return false
}
