package sluice

import (
	"net/http"
	"sync"
)

const (
	maxPendingTallies = 10000
	talliesPerCall    = 100

	// Each is also the kind of its alert, and the budget in its key.
	tallyCaller  = "caller_refusals"
	tallyTenant  = "tenant_refusals"
	tallyTenants = "many_tenants"
	// tallyPair shows whether an address is refused under a tenant for the first time.
	tallyPair = "ip_tenant"
)

// alerts is the alerts option, and the refusals that are not yet in the store.
// Requests only count in memory; housekeeping adds the counts to the store, and
// the replica whose addition crosses a threshold raises the alert.
type alerts struct {
	webhook           *webhook // nil if alerts go only to the audit log
	refusalsPerMinute int64
	tenantsPerIP      int64

	lock    sync.Mutex
	pending map[string]*tally
}

type tally struct {
	kind    string
	subject string // ends its key
	who     string
	count   int64
}

// readAlerts returns nil if the option is absent.
func readAlerts(o *option) *alerts {
	if !o.present {
		return nil
	}
	s := openSection(o, "webhook refusalsPerMinute tenantsPerIp")
	a := &alerts{pending: map[string]*tally{}}
	a.refusalsPerMinute = readNumber(child(s, "refusalsPerMinute"), 100, 1, maxCount)
	a.tenantsPerIP = readNumber(child(s, "tenantsPerIp"), 3, 2, maxCount)
	if url := child(s, "webhook"); url.present {
		a.webhook = newWebhook(readHTTPURL(url))
	}
	return a
}

func countRefusal(m *middleware, caller, who string, r *http.Request) {
	a := m.alerts
	v := &visit{middleware: m, request: r}
	ofTenant := ""
	if tenant := observedTenant(v); tenant != "" {
		ofTenant = callerPart(m.attributes.tenant, tenant)
		address := addressCaller(v)
		addTally(a, tallyTenant, ofTenant, "tenant="+publicValue(tenant, false))
		addTally(a, tallyPair, address+"+"+ofTenant, address)
	}
	if caller != ofTenant {
		addTally(a, tallyCaller, caller, who)
	}
}

func addTally(a *alerts, kind, subject, who string) {
	a.lock.Lock()
	if known := a.pending[kind+subject]; known != nil {
		known.count++
	} else if len(a.pending) < maxPendingTallies {
		a.pending[kind+subject] = &tally{kind: kind, subject: subject, who: who, count: 1}
	}
	a.lock.Unlock()
}

// shareRefusals adds the pending counts to the store, and raises what is due.
func shareRefusals(m *middleware, now int64) {
	a := m.alerts
	a.lock.Lock()
	pending := a.pending
	a.pending = map[string]*tally{}
	a.lock.Unlock()

	var tallies []*tally
	for _, t := range pending {
		tallies = append(tallies, t)
	}
	for len(tallies) > 0 {
		size := len(tallies)
		if size > talliesPerCall {
			size = talliesPerCall
		}
		further := addToStore(m, tallies[:size], now)
		tallies = append(tallies[size:], further...)
	}
}

// addToStore returns the tallies that follow from these.
func addToStore(m *middleware, tallies []*tally, now int64) []*tally {
	var checks []*check
	for _, t := range tallies {
		checks = append(checks, newCheck(m.store, ownLimit(m.scope, t.kind, maxCount, t.count), t.subject))
	}
	applyAll(m.store, checks, modeAdd, now)
	var further []*tally
	for i, t := range tallies {
		total := checks[i].used
		threshold := m.alerts.refusalsPerMinute + 1
		switch t.kind {
		case tallyPair:
			threshold = 1
		case tallyTenants:
			threshold = m.alerts.tenantsPerIP
		}
		if total < threshold || total-t.count >= threshold {
			continue
		}
		if t.kind == tallyPair {
			further = append(further, &tally{kind: tallyTenants, subject: t.who, who: t.who, count: 1})
		} else {
			alertTally(m, t, total)
		}
	}
	return further
}

func alertTally(m *middleware, t *tally, total int64) {
	text := t.who + " was refused more than " + decimal(m.alerts.refusalsPerMinute) + " times within a minute in " + m.scope
	if t.kind == tallyTenants {
		text = t.who + " was refused under " + decimal(total) + " tenants within a minute in " + m.scope
	}
	details := textField("scope", m.scope) + "," + textField("caller", t.subject) + "," + textField("who", t.who) + "," + numberField("count", total)
	raiseAlert(m.alerts, t.kind, text, details)
}

// raiseAlert takes encoded fields as its details.
func raiseAlert(a *alerts, kind, text, details string) {
	audit("alert", textField("kind", kind), textField("text", text), details)
	if a.webhook != nil {
		queueAlert(a.webhook, kind, text, details)
	}
}
