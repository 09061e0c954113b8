package sluice

import (
	"sort"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/sluice/sluice/internal/option"
	"github.com/sluice/sluice/internal/report"
	"github.com/sluice/sluice/internal/txt"
)

const (
	maxTrackedRefusals = 10000
	// quietSpell is how long a caller must go unrefused to be logged as first refused again.
	quietSpell = option.Minute
)

// recentRefusals tells first refusals from repeats, and who is refused the most.
var recentRefusals = &refusalTracker{byKey: map[string]*refusalRecord{}}

type refusalTracker struct {
	lock  sync.Mutex
	byKey map[string]*refusalRecord
}

// refusalRecord is one caller's refusals by one limit, until an hour passes without any.
type refusalRecord struct {
	count    int64 // guarded by arrivalLock
	scope    string
	endpoint string
	limit    string
	budget   string // the endpoint whose limit it is, where endpoint is that of the first refusal
	caller   string
	who      string
	dryRun   bool
	last     int64

	suspect   string // see suspectOf
	witnessed int64  // how much of count is evidence already
}

// watchDryRuns takes a request that passed.
func watchDryRuns(p *passage) {
	m := p.middleware
	counted := false
	for _, c := range p.question.checks {
		if verdict := p.rows[c.at]; c.limit.dryRun && verdict >= verdictOver && verdict <= verdictBanStarted {
			countEvent(metrics.dryRefusals, m.scope, p.question.policy.endpoint, c.limit.name)
			record := watchRefusal(revisit(m, p.request, p.now), p, c)
			addToCount(arrivalLock, &record.count, 1)
			counted = true
		}
	}
	if counted {
		atomic.AddInt64(&p.question.counters.wouldRefuse, 1)
	}
}

// watchRefusal tells the audit log of the check that refused, or would have in a dry run.
func watchRefusal(v *visit, p *passage, c *check) *refusalRecord {
	t := recentRefusals
	key := c.key + c.banKey
	t.lock.Lock()
	record := t.byKey[key]
	first := record == nil || p.now-record.last >= quietSpell || record.dryRun != c.limit.dryRun
	if !first {
		record.last = p.now
	}
	t.lock.Unlock()
	if first {
		record = watchFirstRefusal(v, p, c, key)
	}
	for _, other := range p.question.checks {
		if p.rows[other.at] == verdictBanStarted && !other.limit.dryRun {
			watchBan(v, p, other)
		}
	}
	return record
}

// watchFirstRefusal goes on with a record of the last hour, if there is one.
func watchFirstRefusal(v *visit, p *passage, c *check, key string) *refusalRecord {
	who := describeCaller(v, c)
	suspect := suspectOf(v, c.caller)
	t := recentRefusals
	t.lock.Lock()
	record := t.byKey[key]
	if record == nil && len(t.byKey) >= maxTrackedRefusals {
		forgetOneRecord(t, p.now)
	}
	if record == nil || p.now-record.last >= option.Hour || record.dryRun != c.limit.dryRun {
		record = &refusalRecord{
			scope: v.middleware.scope, endpoint: p.question.policy.endpoint, limit: c.limit.name, budget: c.limit.endpoint,
			caller: c.caller, who: who, suspect: suspect, dryRun: c.limit.dryRun,
		}
		t.byKey[key] = record
	}
	first := p.now-record.last >= quietSpell // a parallel request may have been
	record.last = p.now
	t.lock.Unlock()
	if first {
		event := "refused"
		if c.limit.dryRun {
			event = "dry_run_refused"
		}
		report.Audit(event, refusalFields(v, p, c, who), txt.NumberField("retryAfter", wholeSeconds(p.rows[c.at+rowWait])))
	}
	return record
}

// forgetOneRecord needs the lock. Of a few records it drops a stale or the smallest one.
func forgetOneRecord(t *refusalTracker, now int64) {
	victim := ""
	least := never
	seen := 0
	for key, record := range t.byKey {
		count := readCount(arrivalLock, &record.count)
		if now-record.last >= option.Hour {
			count = 0
		}
		if count < least {
			victim = key
			least = count
		}
		seen++
		if seen == evictionSample || least <= 1 {
			break
		}
	}
	delete(t.byKey, victim)
}

func watchBan(v *visit, p *passage, c *check) {
	m := v.middleware
	who := describeCaller(v, c)
	details := refusalFields(v, p, c, who) + "," + txt.TextField("until", report.FormatTime(p.rows[c.at+rowStamp]+p.rows[c.at+rowWait]))
	report.Audit("banned", details)
	countEvent(metrics.bans, m.scope, p.question.policy.endpoint, c.limit.name)
	if m.alerts != nil {
		raiseAlert(m.alerts, "ban", who+" is banned for "+option.FormatDuration(c.limit.ban)+" in "+m.scope+", after "+
			describeExcess(c.limit.count, c.limit.window, c.limit.endpoint), details)
	}
}

func describeExcess(count, window int64, endpoint string) string {
	text := "more than " + txt.Decimal(count) + " in " + option.FormatDuration(window)
	if window == 0 {
		text = "more than " + txt.Decimal(count) + " at once"
	}
	if endpoint != everyEndpoint {
		text += " at " + endpoint
	}
	return text
}

func refusalFields(v *visit, p *passage, c *check, who string) string {
	addressCaller(v)
	fields := []string{
		txt.TextField("scope", v.middleware.scope), txt.TextField("endpoint", p.question.policy.endpoint), txt.TextField("limit", c.limit.name),
		txt.TextField("caller", c.caller), txt.TextField("who", who), txt.TextField("ip", v.address),
	}
	if tenant := observedTenant(v, bodyIfHandy); tenant != "" {
		fields = append(fields, txt.TextField("tenant", publicValue(tenant, false)))
	}
	if p.question.policy.plan != "" {
		fields = append(fields, txt.TextField("plan", p.question.policy.plan))
	}
	return strings.Join(fields, ",")
}

// mostRefusedJSON gives the records of the last hour with the highest counts.
func mostRefusedJSON(dryRun bool, now int64) string {
	t := recentRefusals
	var records []*refusalRecord
	var order []int // a record's count, then its index
	t.lock.Lock()
	for _, record := range t.byKey {
		if record.dryRun == dryRun && now-record.last < option.Hour {
			order = append(order, int(readCount(arrivalLock, &record.count))*maxTrackedRefusals+len(records))
			records = append(records, record)
		}
	}
	t.lock.Unlock()
	sort.Ints(order)
	var rows []string
	for i := len(order) - 1; i >= 0 && len(rows) < callersTold; i-- {
		record := records[order[i]%maxTrackedRefusals]
		rows = append(rows, txt.JSONObject(txt.TextField("who", record.who), txt.TextField("caller", record.caller), txt.TextField("scope", record.scope),
			txt.TextField("endpoint", record.endpoint), txt.TextField("budget", record.budget), txt.TextField("limit", record.limit),
			txt.NumberField("refused", int64(order[i]/maxTrackedRefusals))))
	}
	return txt.JSONArray(rows)
}

// witnessRefusals adds to the evidence of a shared address what samples cannot show, as they are of allowed requests.
func witnessRefusals() {
	t := recentRefusals
	t.lock.Lock()
	defer t.lock.Unlock()
	for _, record := range t.byKey {
		if record.suspect != "" && !record.dryRun {
			if fresh := readCount(arrivalLock, &record.count) - record.witnessed; fresh > 0 {
				record.witnessed += fresh
				witnessAddress(record.scope, record.suspect, fresh)
			}
		}
	}
}

// forgetRefusalsOf makes a cleared caller's next refusal a first one.
func forgetRefusalsOf(callers map[string]bool) {
	t := recentRefusals
	t.lock.Lock()
	defer t.lock.Unlock()
	for key, record := range t.byKey {
		if callers[record.caller] {
			delete(t.byKey, key)
		}
	}
}
