package sluice

import (
	"strings"
	"sync/atomic"

	"github.com/sluice/sluice/internal/clientip"
	"github.com/sluice/sluice/internal/redis"
	"github.com/sluice/sluice/internal/txt"
)

const (
	// busyRequests is how many a middleware must have seen before an endpoint's silence means anything.
	busyRequests     = 1000
	maxSuspects      = 20
	causeCDN         = "cdn"
	causeMissing     = "missing"
	mayNotAskForInfo = "?"
)

var (
	sharedAddress = &ailment{kind: "shared_address", oneCause: true, text: "nearly all callers are counted as a proxy, so visitors share a budget", mends: map[string]string{
		causeCDN: "it is a CDN: list its networks in the entry point's forwardedHeaders.trustedIPs and in clientIp.trustedProxies",
		"":       "it is {cause}: list that in the entry point's forwardedHeaders.trustedIPs and in clientIp.trustedProxies, or in Docker publish Traefik's ports in host mode",
	}}
	absentIdentifier = &ailment{kind: "missing_identifier", text: "most requests lack the identifier of the limit {subject}, and are treated as onMissing says", mends: map[string]string{
		causeMissing: "{mend}",
	}}
	// These need no evidence to be weighed.
	silentEndpoint = &ailment{kind: "unmatched_endpoint"}
	evictingRedis  = &ailment{kind: "redis_evicts"}
	lackingRight   = &ailment{kind: "redis_rights"}
)

// evictionScript gives the policy if the server has evicted keys and still would. Where Redis
// can tell whether INFO is allowed, it does not try in vain, which ACL LOG would note.
const evictionScript = `
if redis.acl_check_cmd and not redis.acl_check_cmd('INFO') then return '?' end
local memory = redis.pcall('INFO', 'memory')
if memory.err then return '?' end
local policy = string.match(memory, 'maxmemory_policy:(%S+)') or 'noeviction'
local evicts = policy ~= 'noeviction' and string.find(memory, 'maxmemory:[1-9]') and string.find(redis.call('INFO', 'stats'), 'evicted_keys:[1-9]')
return evicts and policy or ''
`

// attachSymptoms needs the lock of metrics. New options start with a clean record.
func attachSymptoms(m *middleware) {
	for _, s := range metrics.symptoms {
		if s.scope == m.scope {
			s.finding = ""
			s.judged = countsOf(s)
			clientsLock.Lock()
			s.clients = map[string]int64{}
			clientsLock.Unlock()
		}
	}
	for _, l := range countingLimits(m) {
		if l.identifier != byAddress && l.identifier.name != sourceGlobal {
			l.absence = findSymptom(absentIdentifier, m.scope, overrideName(l)+" ("+l.identifier.name+")")
			l.absence.mend = absenceMend(m, l.identifier)
		}
	}
}

// absenceMend says where each part that can be missing is looked for, and which option changes that.
func absenceMend(m *middleware, who *identifier) string {
	var mends []string
	for _, part := range who.parts {
		var places []string
		for _, from := range part.sources {
			if from.kind == sourceToken {
				places = append(places, "header:Authorization")
			} else if from.name != "" && (from.kind != sourceClaim || m.verifier != nil) {
				places = append(places, from.kind+":"+from.name)
			}
		}
		if len(places) == 0 {
			continue
		}
		example := strings.Split(places[0], ":")[0] + ":NAME"
		if places[0] == "body:email" {
			example = "body:username"
		}
		if part.name != sourceToken && m.attributes.byName[strings.ToLower(part.name)] == part {
			example = "attributes." + part.name + "=" + example
		} else {
			example += " in identifier"
		}
		mends = append(mends, "have clients send "+strings.Join(places, " or ")+", or name what they do send, as in "+example)
	}
	return txt.Or(strings.Join(mends, "; "), "set identifier to what requests hold")
}

// noteIdentifier takes what callerFor gave. Until a request has lacked the identifier, those that have it are only sampled.
func noteIdentifier(v *visit, l *limit, caller string) {
	s := l.absence
	if !strings.Contains(caller, "=") {
		noteAbsence(v, l)
	} else if atomic.LoadInt32(&s.watched) != 0 {
		addTallyOnce(v, s.counts[""])
	}
}

// noteAbsence leaves out a request with no token or body to hold the identifier, as a visitor's may well be.
func noteAbsence(v *visit, l *limit) {
	isEvidence := false
	for _, part := range l.identifier.parts {
		for _, from := range part.sources {
			hasPlace := (from.kind != sourceClaim || v.token != nil) && (from.kind != sourceBody || v.request.ContentLength != 0)
			isEvidence = isEvidence || (hasPlace && peekValue(v, part, bodyIfRead) == "")
		}
	}
	if !isEvidence {
		return
	}
	if atomic.SwapInt32(&l.absence.watched, 1) == 0 {
		forgetQuestions(v.middleware.questions)
	}
	noteFailure(v, l.absence, causeMissing)
}

// suspectOf gives the private address or causeCDN that a caller is, and "" for any other.
func suspectOf(v *visit, caller string) string {
	if caller != addressCaller(v) {
		return ""
	}
	if clientip.IsPrivate(v.address) {
		return strings.Clone(v.address)
	}
	if clientip.IsCDN(v.address, v.request.Header) {
		return causeCDN
	}
	return ""
}

// witnessAddress counts requests by address. Past a few suspects, it takes them for true callers, until those have been judged.
func witnessAddress(scope, suspect string, requests int64) {
	metrics.lock.Lock()
	defer metrics.lock.Unlock()
	s := findSymptom(sharedAddress, scope, "")
	if len(s.judged) >= maxSuspects {
		s.counts = newSymptom(sharedAddress, scope).counts
		s.judged = map[string]int64{}
	}
	counts := s.counts
	if counts[suspect] == nil && len(counts) >= maxSuspects {
		suspect = ""
	} else if counts[suspect] == nil {
		counts[suspect] = new(int64)
	}
	*counts[suspect] += requests
}

// checkUp is housekeeping's. It looks for what no request's tally shows.
func checkUp(all []*middleware) {
	witnessRefusals()
	found := map[*symptom]string{}
	for _, s := range redisStoresOf(all) {
		checkRedis(s, found)
	}
	metrics.lock.Lock()
	defer metrics.lock.Unlock()
	for _, m := range all {
		total := int64(0)
		for _, e := range m.endpoints {
			total += atomic.LoadInt64(e.seen)
		}
		for _, e := range m.endpoints {
			if total >= busyRequests && !e.skip && atomic.LoadInt64(e.seen) == 0 && e != unmatched(m) {
				found[findSymptom(silentEndpoint, m.scope, e.name)] = "the endpoint " + e.name + " has matched nothing while its middleware was busy; unless it is seldom used, compare " +
					strings.Join(patternTexts(e), ", ") + " with the method and whole path in Traefik's access log"
			}
		}
	}
	for _, s := range metrics.symptoms {
		if s.ailment.text == "" {
			s.finding = found[s]
		}
	}
}

func checkRedis(s *redisStore, found map[*symptom]string) {
	label := s.client.Settings.Label
	policies := redis.DoOnEach(s.client, "EVAL", evictionScript, "0")
	s.rights.lock.Lock()
	defer s.rights.lock.Unlock()
	metrics.lock.Lock()
	defer metrics.lock.Unlock()
	s.rights.lacksInfo = txt.FindFolded(policies, mayNotAskForInfo) != ""
	for _, policy := range policies {
		if policy != "" && policy != mayNotAskForInfo {
			found[findSymptom(evictingRedis, "", label)] = "Redis at " + label + " evicts keys under " + policy + ", which loses counts and bans; set maxmemory-policy to noeviction, and give it more memory"
		}
	}
	for _, feature := range []string{featurePicture, featureOrders} {
		if lacked := s.rights.byFeature[feature]; lacked != nil {
			found[findSymptom(lackingRight, "", label)] = lacked.mend
		}
	}
}
