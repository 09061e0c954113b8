package sluice

import (
	"fmt"
	"math"
	"math/rand"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"

	"github.com/sluice/sluice/internal/option"
	"github.com/sluice/sluice/internal/route"
	"github.com/sluice/sluice/internal/testkit"
)

func wholeAnswer(response *httptest.ResponseRecorder) string {
	return fmt.Sprint(response.Code, response.Header(), response.Body.String())
}

func TestTheCacheChangesNoAnswer(t *testing.T) {
	const endpoints = "\nendpoints: {a: {match: GET /a, limit: 3, window: 4s}, b: {match: '/b/{id}', limit: 4, window: 1h}, up: {match: /up, skip: true}}"
	const few = "\nlimit: 3\nwindow: 9s\n"
	for seed, options := range []string{
		"clientIp: {hops: 1}" + endpoints,
		"clientIp: {trustedProxies: private, header: X-Key}\nalgorithm: bucket\nresponse: {reset: unix}" + few,
		"clientIp: {hops: 1}\nlimits: {short: {limit: 2, window: 2s}, long: {limit: 9, window: 20s, ban: 5s}}" + endpoints,
		"identifier: userId\nignore: {userIds: '2'}\njwt: {cookie: sid, secret: " + testkit.Secret + "}" + few,
		"attributes: {who: 'header:X-Key, query:key, cookie:sid, path:id, body:key, token'}\nidentifier: who+host" + few + endpoints,
		"attributes: {plan: 'query:key, claim:sub'}\nplans: {'1': {limit: 5}}\nresponse: {headers: both}" + few + withJWT,
	} {
		inBothStores(t, options, func(t *testing.T, r *rig) { compareWithNoCache(t, r, options, int64(seed)) })
	}
}

func compareWithNoCache(t *testing.T, r *rig, options string, seed int64) {
	cached := r.handler
	r.reload(options + "\nscope: uncached")
	brief := testkit.Sign(t, "HS256", testkit.Secret, fmt.Sprintf(`{"sub":"1","nbf":%d,"exp":%d}`, r.clock.Now().Unix()+3, r.clock.Now().Unix()+7))
	lines := []string{"GET /a", "GET /a?key=1", "HEAD /a?key=2", "GET /%61", "GET /b/1", "POST /b/2", "GET /up", "GET /%75p", "GET /other"}
	callers := [][]string{
		{}, {"Peer: [2001:db8::1]:1"}, {"Peer: 10.0.0.1:1", "X-Forwarded-For: 203.0.113.7"}, {"X-Forwarded-For: 1.1.1.1", "X-Forwarded-For: 1.1.1.2"},
		{"Peer: 10.0.0.2"}, {"Peer: 10.0.0.3"}, {"Peer: 10.0.0.1:1", "X-Key: 1.1.1.1"}, {"Host: other.example"}, {"Cookie: sid=" + brief},
		{"Authorization: Bearer " + brief}, {"Authorization: " + testkit.Bearer(t, `{"sub":"2"}`)},
	}
	random := rand.New(rand.NewSource(seed))
	statuses := map[int]int{}
	for step := 0; step < 400; step++ {
		// Whole seconds keep a repeated refusal equal to a new one.
		if random.Intn(25) == 0 {
			r.clock.Advance(option.Second)
		}
		line := lines[random.Intn(len(lines))]
		content := []string{"", "", "", "key=1", "key=3"}[random.Intn(5)]
		headers := callers[random.Intn(len(callers))]
		got := ask(cached, line, content, headers...)
		forgetQuestions(r.m.questions)
		equal(t, fmt.Sprint(options, "\nstep ", step, " ", line, headers), refusalAlone(got), refusalAlone(ask(r.handler, line, content, headers...)))
		statuses[got.Code]++
	}
	if statuses[200] < 20 || statuses[429] < 20 {
		t.Errorf("%s: %v shows too little", options, statuses)
	}
}

// refusalAlone leaves out what a 429 says of other limits, which may be up to a second old.
func refusalAlone(response *httptest.ResponseRecorder) string {
	if response.Code == http.StatusTooManyRequests {
		return quota(response) + response.Body.String()
	}
	return wholeAnswer(response)
}

func TestPeersHaveOneQuestionEachWhateverTheirPorts(t *testing.T) {
	r := newRig(t, "{limit: 5, window: 1h, clientIp: {ipv6Prefix: 128}}")
	hosts := []string{"192.0.2.1", "192.0.2.11", "[::1]", "[::2]", "[2001:db8::1]", "[2001:db8::2]", "[2001:db8::11]", "[2001:db8::12]"}
	for _, host := range hosts {
		for i, port := range []string{"1", "80", "443", "8080", "50001"} {
			equal(t, host+":"+port, quota(r.send("GET /", "Peer: "+host+":"+port)), "200 5 "+strconv.Itoa(4-i)+" 3600")
		}
	}
	equalInt(t, "questions", len(r.m.questions.byFacts), len(hosts))
}

func TestATenantInThePathIsCountedUnderALimitByAddress(t *testing.T) {
	admin := newAdmin(t)
	plugin := newPlugin(t, uniqueName(), "attributes: {tenant: 'path:org'}\nendpoints: {a: {match: '/orgs/{org}', limit: 3, window: 1h}}")
	for i, org := range []string{"acme", "acme", "other", "other"} {
		equalInt(t, org, ask(plugin, "GET /orgs/"+org, "").Code, []int{200, 200, 200, 429}[i])
	}
	text := ask(admin, "GET /_ratelimit/metrics", "", asAdmin).Body.String()
	contains(t, "one tenant", text, `tenant="acme",plan="",allowed="true"} 2`)
	contains(t, "the other", text, `tenant="other",plan="",allowed="false"} 1`)
}

func TestAFloodOfCallersLeavesTheCacheAndTheStoreWithinTheirBounds(t *testing.T) {
	r := newRig(t, "limit: 1\nwindow: 1h")
	r.m.questions.maxWeight = 50 * questionWeight
	r.memory.counts.maxWeight = 100 * entryWeight
	for i := 0; i < 500; i++ {
		r.expect("200 429", "GET /", peer(i))
		if cache := r.m.questions; cache.weight > cache.maxWeight || len(cache.byFacts) > 50 || r.memory.counts.weight > 102*entryWeight {
			t.Fatalf("%d callers weigh %d in the cache and %d in the store", i, cache.weight, r.memory.counts.weight)
		}
	}
}

func TestNothingThatIsKeptHoldsARequestsMemory(t *testing.T) {
	captureAudit() // an earlier test's buffer could double meanwhile
	newAdmin(t)
	// The address has the longest wait, so the records of refusals name it.
	plugin := newPlugin(t, uniqueName(), `
clientIp: {hops: 1}
jwt: {cookie: session, secret: `+testkit.Secret+`}
attributes: {tenant: "query:org", plan: "query:plan"}
plans: {pro: {}}
alerts: {}
limits: {user: {limit: 1, window: 1h, identifier: userId, ban: 1h}, address: {limit: 1, window: 2h}, key: {limit: 1, window: 1h, identifier: "cookie:org"}}`)
	before := keptMegabytes(t)
	resetSampling(1) // after an earlier test's flood, few requests would be sampled
	sendLargeRequests(t, plugin)
	// The shortest list of callers has 20, whose headers would take 6 MB.
	if grown := keptMegabytes(t) - before; grown > 3 {
		t.Errorf("%.1f MB stay alive", grown)
	}
}

// keptMegabytes leaves out the last requests, which the loops hold until they restart.
func keptMegabytes(t *testing.T) float64 {
	awaitRestart(t)
	return liveMegabytes(t)
}

// sendLargeRequests is a function of its own, since the interpreter keeps a function's values until it returns.
func sendLargeRequests(t *testing.T, plugin http.Handler) {
	padding := strings.Repeat("x", 300<<10)
	for i := 0; i < 120; i++ {
		number := strconv.Itoa(i / 2)
		cookie := "Cookie: session=" + testkit.Sign(t, "HS256", testkit.Secret, `{"sub":"`+number+`"}`) + "; org=t" + number + "; more=" + padding
		response := ask(plugin, "GET /?plan=pro&org=t"+number+"&"+padding, "", cookie, "X-Forwarded-For: "+padding+",10.0.0."+number)
		equalInt(t, "status", response.Code, []int{200, 429}[i%2])
	}
}

func TestAQuestionEndsWithTheKeyThatVerifiedItsToken(t *testing.T) {
	old := testkit.NewKey(t, "ES256")
	fresh := testkit.NewKey(t, "EdDSA")
	issuer := testkit.StartRecorder(t)
	issuer.Answer(200, `{"keys":[`+old.JWK("old")+`]}`)
	r := newRig(t, "limit: 99\nwindow: 1h\nidentifier: userId\nonMissing: reject\njwt: {jwksUrl: '"+issuer.URL+"'}")
	header := "Authorization: Bearer " + old.Sign("old", annToken)
	r.expect("200 200", "GET /", header)
	issuer.Answer(200, `{"keys":[`+fresh.JWK("fresh")+`]}`)
	r.clock.Advance(option.Minute)
	r.expect("200", "GET /", "Authorization: Bearer "+fresh.Sign("fresh", annToken))
	r.expect("400", "GET /", header)
}

// BenchmarkCache shows what the cache takes at its fullest, among a million new callers.
func BenchmarkCache(b *testing.B) {
	r := newRigOn(b, testkit.StartRedis(b), "limit: 2\nwindow: 1h\nban: 1h")
	request := newRequest("GET /", "", nil)
	match := &route.Match{}
	before := liveMegabytes(b)
	most := 0.0
	for i := 0; i < 1000000; i++ {
		request.RemoteAddr = peer(i)[len("Peer: "):]
		q := newQuestion(r.m, match, request, unmatched(r.m).serial+request.RemoteAddr, 0)
		if r.m.questions.weight+q.weight > maxCacheWeight {
			most = math.Max(most, liveMegabytes(b)-before)
		}
	}
	b.ReportMetric(most, "MB")
	if most == 0 || most*1e6 > maxCacheWeight {
		b.Errorf("the cache takes %.0f MB", most)
	}
}
