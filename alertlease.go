package sluice

import (
	"crypto/rand"
	"encoding/hex"
	"sync"
)

const alertLeaseTime = 5 * second

// Replicas cannot agree on who reports a lost Redis once it is lost, so they
// agree beforehand, by a lease in it.
var alertLeases = &leaseSet{owner: randomName(), heldByOther: map[string]bool{}}

type leaseSet struct {
	owner       string
	lock        sync.Mutex
	heldByOther map[string]bool // by leaseName
}

func randomName() string {
	name := make([]byte, 16)
	_, _ = rand.Read(name)
	return hex.EncodeToString(name)
}

func leaseKey(a *alerts) string {
	audience := "log"
	if a.webhook != nil {
		audience = digest(a.webhook.url)
	}
	return scopePrefix(ownScope) + "!alerter:" + audience
}

func leaseName(m *middleware) string {
	return m.store.settings.label + " " + leaseKey(m.alerts)
}

func renewAlertLeases(all []*middleware) {
	alertLeases.lock.Lock()
	before := alertLeases.heldByOther
	alertLeases.lock.Unlock()
	after := map[string]bool{}
	for _, m := range all {
		if m.alerts == nil || m.store.redis == nil {
			continue
		}
		name := leaseName(m)
		if _, renewed := after[name]; renewed {
			continue
		}
		after[name] = before[name]
		if held, err := claimLease(m.store.redis, leaseKey(m.alerts), alertLeases.owner, alertLeaseTime); err == nil {
			after[name] = !held
		}
	}
	alertLeases.lock.Lock()
	alertLeases.heldByOther = after
	alertLeases.lock.Unlock()
}

func alertRedisLost(all []*middleware, lost *redisSettings, cause string) {
	alertLeases.lock.Lock()
	heldByOther := alertLeases.heldByOther
	alertLeases.lock.Unlock()
	raised := map[string]bool{}
	for _, m := range all {
		if m.alerts == nil || m.store.settings == nil || m.store.settings.identity != lost.identity {
			continue
		}
		if name := leaseName(m); !heldByOther[name] && !raised[name] {
			raised[name] = true
			raiseAlert(m.alerts, "redis_lost", "Redis at "+lost.label+" is lost: "+cause, textField("redis", lost.label)+","+textField("cause", cause))
		}
	}
}
