package sluice

import (
	"strings"
	"sync"
	"sync/atomic"

	"github.com/sluice/sluice/internal/report"
)

const (
	maxTenantLabels = 1000
	maxTenantSeries = 20000
	otherTenants    = "other"
)

// metrics counts this replica's decisions.
var metrics = &metricSet{
	series:      map[string]*series{},
	tenants:     map[string]bool{},
	bans:        map[string]int64{},
	dryRefusals: map[string]int64{},
	delays:      map[string]int64{},
	fallbacks:   map[string]int64{},
	symptoms:    map[string]*symptom{},
}

type metricSet struct {
	// enabled says that some middleware has an adminPath. Until then, no request
	// is searched for a tenant, so the series start at zero then.
	enabled int32 // atomic

	lock         sync.Mutex
	series       map[string]*series // by their labels, as written
	tenants      map[string]bool
	tenantSeries int
	symptoms     map[string]*symptom // by kind and scope
	marks        []*minuteCount      // the totals at the start of each minute

	// These are by their labels too.
	bans        map[string]int64
	dryRefusals map[string]int64
	delays      map[string]int64
	fallbacks   map[string]int64
}

// series is the decisions for one scope, endpoint, tenant and plan.
type series struct {
	allowed     int64 // guarded by answerLock
	exceeded    int64 // guarded by arrivalLock
	unavailable int64 // atomic, as is the next
	wouldRefuse int64 // allowed, but for a dry run
	scope       string
	endpoint    string
	labels      string
	hasTenant   bool
}

func attachCounters(m *middleware) {
	metrics.lock.Lock()
	defer metrics.lock.Unlock()
	if m.verifier != nil {
		m.tokens = findSymptom(failingTokens, m.scope, "")
	}
	attachSymptoms(m)
	for _, e := range m.endpoints {
		for _, p := range e.policies {
			if len(p.limits)+len(p.dropped) > 0 {
				p.counters = findSeries(m.scope, p, "")
			}
		}
	}
}

func zeroSeries() {
	metrics.lock.Lock()
	defer metrics.lock.Unlock()
	answerLock <- true
	defer unlock(answerLock)
	arrivalLock <- true
	defer unlock(arrivalLock)
	for _, s := range metrics.series {
		s.allowed = 0
		s.exceeded = 0
		atomic.StoreInt64(&s.unavailable, 0)
		atomic.StoreInt64(&s.wouldRefuse, 0)
	}
	metrics.marks = nil
}

// keepScopes drops the series of middlewares that are gone.
func keepScopes(scopes map[string]bool) {
	metrics.lock.Lock()
	defer metrics.lock.Unlock()
	for labels, s := range metrics.series {
		if !scopes[s.scope] {
			delete(metrics.series, labels)
			if s.hasTenant {
				metrics.tenantSeries--
			}
		}
	}
	for key, s := range metrics.symptoms {
		if s.scope != "" && !scopes[s.scope] {
			delete(metrics.symptoms, key)
		}
	}
	if metrics.tenantSeries == 0 {
		metrics.tenants = map[string]bool{}
	}
}

func seriesFor(v *visit, p *policy) *series {
	if atomic.LoadInt32(&metrics.enabled) == 0 || observedTenant(v, bodyIfRead) == "" {
		return p.counters
	}
	return seriesOfTenant(v.middleware.scope, p, v.tenant)
}

func seriesOfTenant(scope string, p *policy, tenant string) *series {
	metrics.lock.Lock()
	defer metrics.lock.Unlock()
	if s := p.byTenant[tenant]; s != nil {
		return s
	}
	return admitTenant(scope, p, strings.Clone(publicValue(tenant, false)))
}

// admitTenant needs the lock.
func admitTenant(scope string, p *policy, tenant string) *series {
	known := metrics.tenants[tenant]
	if !known && len(metrics.tenants) >= maxTenantLabels {
		tenant = otherTenants
	}
	if s := p.byTenant[tenant]; s != nil {
		return s
	}
	if metrics.tenantSeries >= maxTenantSeries && metrics.series[seriesLabels(scope, p, tenant)] == nil {
		tenant = otherTenants
	}
	if tenant != otherTenants {
		metrics.tenants[tenant] = true
	}
	if p.byTenant == nil {
		p.byTenant = map[string]*series{}
	}
	s := findSeries(scope, p, tenant)
	p.byTenant[tenant] = s
	return s
}

func seriesLabels(scope string, p *policy, tenant string) string {
	return report.Label("scope", scope) + "," + report.Label("endpoint", p.endpoint) + "," + report.Label("tenant", tenant) + "," + report.Label("plan", p.plan)
}

// findSeries needs the lock.
func findSeries(scope string, p *policy, tenant string) *series {
	labels := seriesLabels(scope, p, tenant)
	if metrics.series[labels] == nil {
		metrics.series[labels] = &series{scope: scope, endpoint: p.endpoint, labels: labels, hasTenant: tenant != ""}
		if tenant != "" {
			metrics.tenantSeries++
		}
	}
	return metrics.series[labels]
}

func countFallback(scope string) {
	metrics.lock.Lock()
	defer metrics.lock.Unlock()
	metrics.fallbacks[report.Label("scope", scope)]++
}

func countEvent(counts map[string]int64, scope, endpoint, limitName string) {
	labels := report.Label("scope", scope) + "," + report.Label("endpoint", endpoint) + "," + report.Label("limit", limitName)
	metrics.lock.Lock()
	defer metrics.lock.Unlock()
	counts[labels]++
}

func copySeries() []*series {
	var live []*series
	metrics.lock.Lock()
	for _, s := range metrics.series {
		live = append(live, s)
	}
	metrics.lock.Unlock()
	copies := make([]*series, len(live))
	for i, s := range live {
		copies[i] = &series{
			scope: s.scope, endpoint: s.endpoint, labels: s.labels, wouldRefuse: atomic.LoadInt64(&s.wouldRefuse),
			allowed: readCount(answerLock, &s.allowed), exceeded: readCount(arrivalLock, &s.exceeded), unavailable: atomic.LoadInt64(&s.unavailable),
		}
	}
	return copies
}
