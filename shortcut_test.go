package sluice

import (
	"fmt"
	"math/rand"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/testkit"
)

// unusedExemption names an address that no test uses, which sends every request down the full path.
const unusedExemption = "\nignore: {ips: 198.51.100.99}"

func wholeAnswer(response *httptest.ResponseRecorder) string {
	return fmt.Sprint(response.Code, response.Header(), response.Body.String())
}

func TestShortcutsAnswerAsTheFullPathDoes(t *testing.T) {
	const endpoints = "\nendpoints: {a: {match: GET /a, limit: 3, window: 4s}, b: {match: '/b/{id}', limit: 4, window: 1h}, up: {match: /up, skip: true}}"
	for seed, options := range []string{
		"limit: 5\nwindow: 3s",
		"clientIp: {hops: 1}" + endpoints,
		"clientIp: {trustedProxies: private}\nlimit: 5\nwindow: 9s\nalgorithm: bucket\nresponse: {reset: unix}",
		"clientIp: {hops: 1}\nlimits: {short: {limit: 2, window: 2s}, long: {limit: 9, window: 20s}}" + endpoints,
		"identifier: userId\nlimits: {short: {limit: 2, window: 2s, algorithm: fixed}, long: {limit: 2000, window: 1m}}" + withJWT,
	} {
		inBothStores(t, options, func(t *testing.T, r *rig) { compareWithFullPath(t, r, options, int64(seed)) })
	}
}

func compareWithFullPath(t *testing.T, r *rig, options string, seed int64) {
	quick := r.handler
	r.reload(options + "\nscope: full" + unusedExemption)
	lines := []string{"GET /a", "GET /a", "HEAD /a", "GET /%61", "GET /b/1", "POST /b/2", "GET /up", "GET /%75p", "GET /other"}
	callers := [][]string{
		{}, {"Peer: [2001:db8::1]:1"}, {"Peer: 10.0.0.1:1", "X-Forwarded-For: 203.0.113.7"}, {"X-Forwarded-For: ::ffff:cb00:7107"},
		{"X-Forwarded-For: 2001:db8::2"}, {"X-Forwarded-For: 2001:db8:0:0:1:2:3:4"}, {"X-Forwarded-For: junk"}, {"X-Forwarded-For: 1.1.1.1,1.1.1.2"},
		{"Authorization: " + testkit.Bearer(t, `{"sub":"1"}`)}, {"Authorization: " + testkit.Bearer(t, `{"sub":"2"}`)},
	}
	random := rand.New(rand.NewSource(seed))
	statuses := map[int]int{}
	for step := 0; step < 250; step++ {
		// Whole seconds keep a repeated refusal equal to a new one.
		if random.Intn(25) == 0 {
			r.clock.Advance(second)
		}
		line := lines[random.Intn(len(lines))]
		headers := callers[random.Intn(len(callers))]
		got := ask(quick, line, "", headers...)
		equal(t, fmt.Sprint(options, "\nstep ", step, " ", line, headers), wholeAnswer(got), wholeAnswer(r.send(line, headers...)))
		statuses[got.Code]++
	}
	if statuses[200] < 20 || statuses[429] < 20 {
		t.Errorf("%s: %v shows too little", options, statuses)
	}
}

func TestRememberedRoutesAreBoundedAndKeptApart(t *testing.T) {
	r := newRig(t, "endpoints: {login: {match: POST /login/x, limit: 1, window: 1h}}")
	for i := 0; i < maxLearnedRoutes+10; i++ {
		r.expect("200", "GET /"+strconv.Itoa(i))
	}
	r.expect("200", "GET /"+strings.Repeat("a", maxLearnedLength))
	equalInt(t, "routes since the cache was full", len(r.m.routes.learned), 10)

	skipping := newRig(t, "limit: 1\nwindow: 1h\nendpoints: {up: {match: /up, skip: true}}")
	skipping.expect("200 200", "GET /up")
	skipping.expect("200 429", "GET /%75p")

	r.expect("200", "POSTlogin /x")
	r.expect("200", "POST /login/x")
	rewritten := newRequest("POST /", "", nil)
	rewritten.URL.Path = "login/x"
	equalInt(t, "a path that lost its first slash", r.serve(rewritten).Code, 429)
}

func TestTheCacheOfRefusalsIsBoundedAndEmptied(t *testing.T) {
	cache := newRefusalCache()
	for i := 0; i < maxCachedRefusals+10; i++ {
		rememberRefusal(cache, strconv.Itoa(i), &refusal{}, 0, second)
	}
	rememberRefusal(cache, strconv.Itoa(maxCachedRefusals+9), &refusal{}, 0, second)
	equal(t, "when full", fmt.Sprint(len(cache.entries), len(cache.active)), "10000 1")
	forgetRefusals(cache, never)
	equal(t, "when forgotten", fmt.Sprint(len(cache.entries), len(cache.active)), "0 0")
}

func TestTheMemoryShortcutKeepsTheStoreBounded(t *testing.T) {
	r := newRig(t, "limit: 3\nwindow: 1h")
	r.memory.counts.maxWeight = 100 * entryWeight
	for i := 0; i < 1000; i++ {
		r.expect("200", "GET /", peer(i))
		if weight := r.memory.counts.weight; weight > 102*entryWeight {
			t.Fatalf("%d callers weigh %d", i, weight)
		}
	}
}

func TestALoopThatRetiresUnderLoadCountsEveryRequestInSharedCalls(t *testing.T) {
	server := testkit.StartRedis(t)
	link := testkit.StartLink(t, server.Address)
	link.Delay(20 * time.Millisecond)
	r := newLiveRig(t, "limit: 550\nwindow: 1h\nredis: {url: '"+link.Address+"', timeout: 30s, onError: deny}")
	loop := r.m.store.redis.loop
	counts := testkit.Tally(100, 600, func(i int) int {
		if i == 150 {
			retireLoop(loop)
		}
		return r.send("GET /").Code
	})
	equal(t, "statuses", fmt.Sprint(counts), "map[200:550 429:50]")
	if calls := server.ScriptCalls(); calls > 200 {
		t.Errorf("600 requests took %d calls", calls)
	}
	testkit.Eventually(t, "every run ends", func() bool { return hasEnded(loop) })
}

func hasEnded(loop *redisLoop) bool {
	if !loop.turn.TryLock() {
		return false
	}
	defer loop.turn.Unlock()
	return loop.ends == 0 && len(loop.queue) == 0
}

func TestAPanicInTheLoopLeavesNoRequestWaiting(t *testing.T) {
	output := captureAudit()
	r := newRigOn(t, testkit.StartRedis(t), "limit: 3\nwindow: 1h")
	p := r.m.unmatched.policies[0]
	// The first panics before the round trip, and the second, which has no header, after it.
	for _, callers := range [][]string{{}, {"10.0.0.1"}} {
		j := &job{policy: p, callers: callers, arrived: time.Now(), done: make(chan bool, 1)}
		if awaitJob(r.m.store.redis.loop, j) || j.fields[0] != "" {
			t.Errorf("%v got an answer", callers)
		}
	}
	awaitLog(t, output, "a bug in Sluice interrupted counting in Redis")
	r.expect("200 200 200 429", "GET /")
}

func TestOnlyRequestsThatNeedRedisWaitForIt(t *testing.T) {
	server := testkit.StartRedis(t)
	r := newLiveRig(t, "redis: {url: '"+server.Address+"', timeout: 1m}\nendpoints: {a: {match: /a, limit: 1, window: 1h}}")
	r.follow(testkit.NewClock(nil))
	r.expect("200 429", "GET /a")
	server.Do("CLIENT", "PAUSE", "60000", "WRITE")
	waiting := make(chan int, 1)
	go sendAndReport(r.handler, waiting)
	testkit.Eventually(t, "a script waits", func() bool { return server.Stat("blocked_clients:") == 1 })
	r.expect("429", "GET /a")
	r.expect("200", "GET /unlimited")
	equalInt(t, "answers before Redis goes on", len(waiting), 0)
	server.Do("CLIENT", "UNPAUSE")
	status := <-waiting
	equalInt(t, "the request that waited", status, 200)
}

func sendAndReport(plugin http.Handler, status chan int) {
	status <- ask(plugin, "GET /a", "", peer(1)).Code
}
