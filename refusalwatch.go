package sluice

import (
	"sort"
	"strings"
	"sync"
	"sync/atomic"
)

const (
	maxTrackedRefusals = 10000
	// quietSpell is how long a caller must go unrefused to be logged as first refused again.
	quietSpell = minute
)

// recentRefusals tells first refusals from repeats, and who is refused the most.
var recentRefusals = &refusalTracker{byKey: map[string]*refusalRecord{}}

type refusalTracker struct {
	lock  sync.Mutex
	byKey map[string]*refusalRecord
}

// refusalRecord is one caller's refusals by one limit, until an hour passes without any.
type refusalRecord struct {
	count    int64 // atomic
	scope    string
	endpoint string
	caller   string
	who      string
	dryRun   bool
	last     int64
}

// watchRefusal tells the audit log of the check that refused, or would have in a dry run.
func watchRefusal(v *visit, d *decision, c *check) *refusalRecord {
	t := recentRefusals
	key := c.key + c.banKey
	t.lock.Lock()
	record := t.byKey[key]
	first := record == nil || d.now-record.last >= quietSpell || record.dryRun != c.limit.dryRun
	if !first {
		record.last = d.now
	}
	t.lock.Unlock()
	if first {
		record = watchFirstRefusal(v, d, c, key)
	}
	if c.banKey != "" || len(d.checks) > 1 {
		watchBans(v, d)
	}
	return record
}

// watchFirstRefusal goes on with a record of the last hour, if there is one.
func watchFirstRefusal(v *visit, d *decision, c *check, key string) *refusalRecord {
	who := describeCaller(v, c.limit.identifier, c.caller)
	t := recentRefusals
	t.lock.Lock()
	record := t.byKey[key]
	if record == nil && len(t.byKey) >= maxTrackedRefusals {
		forgetOneRecord(t, d.now)
	}
	if record == nil || d.now-record.last >= hour || record.dryRun != c.limit.dryRun {
		record = &refusalRecord{scope: v.middleware.scope, endpoint: d.policy.endpoint, caller: c.caller, who: who, dryRun: c.limit.dryRun}
		t.byKey[key] = record
	}
	first := d.now-record.last >= quietSpell // a parallel request may have been
	record.last = d.now
	t.lock.Unlock()
	if first {
		event := "refused"
		if c.limit.dryRun {
			event = "dry_run_refused"
		}
		audit(event, refusalFields(v, d, c, who), numberField("retryAfter", wholeSeconds(c.wait)))
	}
	return record
}

// forgetOneRecord needs the lock. Of a few records it drops a stale or the smallest one.
func forgetOneRecord(t *refusalTracker, now int64) {
	victim := ""
	least := never
	seen := 0
	for key, record := range t.byKey {
		count := atomic.LoadInt64(&record.count)
		if now-record.last >= hour {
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

func watchBans(v *visit, d *decision) {
	for _, c := range d.checks {
		if c.verdict == verdictBanStarted && !c.limit.dryRun {
			watchBan(v, d, c)
		}
	}
}

func watchBan(v *visit, d *decision, c *check) {
	m := v.middleware
	who := describeCaller(v, c.limit.identifier, c.caller)
	details := refusalFields(v, d, c, who) + "," + textField("until", formatTime(c.stamp+c.wait))
	audit("banned", details)
	countEvent(metrics.bans, m.scope, d.policy.endpoint, c.limit.name)
	if m.alerts != nil {
		raiseAlert(m.alerts, "ban", who+" is banned for "+formatDuration(c.limit.ban)+" in "+m.scope+", after "+
			describeExcess(c.limit.count, c.limit.window, c.limit.endpoint), details)
	}
}

func describeExcess(count, window int64, endpoint string) string {
	text := "more than " + decimal(count) + " in " + formatDuration(window)
	if endpoint != everyEndpoint {
		text += " at " + endpoint
	}
	return text
}

func refusalFields(v *visit, d *decision, c *check, who string) string {
	addressCaller(v)
	fields := []string{
		textField("scope", v.middleware.scope), textField("endpoint", d.policy.endpoint), textField("limit", c.limit.name),
		textField("caller", c.caller), textField("who", who), textField("ip", v.address),
	}
	if tenant := observedTenant(v); tenant != "" {
		fields = append(fields, textField("tenant", publicValue(tenant, false)))
	}
	if d.policy.plan != "" {
		fields = append(fields, textField("plan", d.policy.plan))
	}
	return strings.Join(fields, ",")
}

// mostRefused gives the records of the last hour with the highest counts.
func mostRefused(now int64, most int) []*refusalRecord {
	t := recentRefusals
	var records []*refusalRecord
	var order []int // a record's count, then its index
	t.lock.Lock()
	for _, record := range t.byKey {
		if now-record.last < hour && !record.dryRun {
			order = append(order, int(atomic.LoadInt64(&record.count))*maxTrackedRefusals+len(records))
			records = append(records, record)
		}
	}
	t.lock.Unlock()
	sort.Ints(order)
	var top []*refusalRecord
	for i := len(order) - 1; i >= 0 && len(top) < most; i-- {
		record := records[order[i]%maxTrackedRefusals]
		count := int64(order[i] / maxTrackedRefusals)
		top = append(top, &refusalRecord{scope: record.scope, endpoint: record.endpoint, caller: record.caller, who: record.who, count: count})
	}
	return top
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
