package sluice

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/option"
	"github.com/sluice/sluice/internal/redis"
	"github.com/sluice/sluice/internal/route"
	"github.com/sluice/sluice/internal/testkit"
)

func TestRequestsThatShareBatchesEachGetTheirOwnAnswer(t *testing.T) {
	server := testkit.StartRedis(t)
	rigs := []*rig{
		newRig(t, "{limit: 7, window: 1h}"),
		newRigOn(t, server, "{limit: 11, window: 1h, scope: first}"),
		newRigOn(t, server, "{limit: 13, window: 1h, ban: 1h, scope: second, endpoints: {order: {match: 'GET /orders/{id}', limit: 5, window: 1h}}}"),
	}
	// An answer is the number of its rig, path and caller, and then what is left, or 99 for a refusal.
	got := testkit.Tally(150, 12*40, func(i int) int {
		kind := i % 12
		response := rigs[kind%3].send([]string{"GET /", "GET /orders/" + strconv.Itoa(i)}[kind/3%2], peer(kind))
		if response.Code == http.StatusTooManyRequests {
			return 100*kind + 99
		}
		left, _ := strconv.Atoi(response.Header().Get("X-RateLimit-Remaining"))
		return 100*kind + left
	})
	want := map[int]int{}
	for kind := 0; kind < 12; kind++ {
		size := []int{7, 11, 13, 7, 11, 5}[kind%6]
		for left := 0; left < size; left++ {
			want[100*kind+left] = 1
		}
		want[100*kind+99] = 40 - size
	}
	equal(t, "answers", fmt.Sprint(got), fmt.Sprint(want))
}

func TestACallThatFailsCostsItsBatchNothing(t *testing.T) {
	server := testkit.StartRedis(t)
	r := newRigOn(t, server, "endpoints: {fails: {match: /fails, limit: 9, window: 1h}, works: {match: /works, limit: 3, window: 1h, algorithm: fixed}}")
	server.Do("ACL", "SETUSER", "default", "-zadd")
	passages := []*passage{r.newPassage("GET /works"), r.newPassage("GET /fails"), r.newPassage("GET /works")}
	r.askTogether(passages...)
	got := ""
	for _, p := range passages {
		step := <-p.steps
		got += fmt.Sprint(step == stepUnavailable, p.writer.Header()[remainingHeader])
	}
	equal(t, "unavailable, and what is left", got, "false [2]true []false [1]")
}

// newPassage gives a request as findQuestions hands it to the store.
func (r *rig) newPassage(line string, headers ...string) *passage {
	request := newRequest(line, "", headers)
	q := newQuestion(r.m, route.Find(r.m.routes, request), request, "", storeTime(r.m.store))
	return &passage{middleware: r.m, writer: httptest.NewRecorder(), request: request, steps: make(chan int, 1), question: q, refusal: noRefusal}
}

func (r *rig) askTogether(passages ...*passage) {
	var batch []*passage
	var calls []*redis.Call
	for _, p := range passages {
		batch = append(batch, p)
		calls = append(calls, p.question.call)
	}
	askAtOnce(r.m.store, batch, calls)
}

// awaitAnswer gives whether the request failed, and what is left of its limit.
func awaitAnswer(t *testing.T, p *passage) string {
	t.Helper()
	testkit.Eventually(t, "the request is answered", func() bool { return len(p.steps) > 0 })
	return fmt.Sprint(<-p.steps == stepFail, p.header[remainingHeader])
}

// awaitRestart restarts the loops. They have done so once they answer a later request.
func awaitRestart(t *testing.T) {
	t.Helper()
	restartLoops()
	newRig(t, "{limit: 1, window: 1h}").expect("200", "GET /")
}

func TestARestartSparesARequestThatWaitsForAnotherShard(t *testing.T) {
	nodes := testkit.StartCluster(t)
	r := newLiveRig(t, "{limit: 9, window: 1h, redis: {cluster: '"+nodes[0].Address+"', timeout: 1m}}")
	awaitRedis(r)
	var quick, slow *passage
	for i := 0; quick == nil || slow == nil; i++ {
		p := r.newPassage("GET /", peer(i))
		if nodes[0].Number("CLUSTER", "KEYSLOT", p.question.checks[0].key) <= 5460 {
			slow = p
		} else {
			quick = p
		}
	}
	nodes[0].Do("CLIENT", "PAUSE", "60000", "WRITE")
	r.askTogether(quick, slow)
	equal(t, "the quick one", awaitAnswer(t, quick), "false [8]")
	awaitRestart(t)
	equalInt(t, "answers to the slow one meanwhile", len(slow.steps), 0)
	nodes[0].Do("CLIENT", "UNPAUSE")
	equal(t, "the slow one", awaitAnswer(t, slow), "false [8]")
}

func TestAPanicSparesARequestThatWaitsForAnotherShard(t *testing.T) {
	r := newLiveRig(t, "{limit: 9, window: 1h, redis: {url: '"+testkit.StartRedis(t).Address+"', sharded: true, timeout: 1m}}")
	awaitRedis(r)
	output := captureAudit()
	broken := r.newPassage("GET /", peer(1))
	broken.writer = nil
	sound := r.newPassage("GET /", peer(2))
	r.askTogether(broken, sound)
	equal(t, "the broken one", awaitAnswer(t, broken), "true []")
	awaitLog(t, output, "a bug in Sluice interrupted responding")
	equal(t, "the sound one", awaitAnswer(t, sound), "false [8]")
}

func TestAFloodIsAnsweredExactlyWhileTheLoopsRestart(t *testing.T) {
	const requests = 600
	server := testkit.StartRedis(t)
	for name, store := range map[string]string{
		"memory":  "",
		"redis":   "redis: {url: '" + server.Address + "', timeout: 1m}",
		"sharded": "redis: {url: '" + server.Address + "', timeout: 1m, sharded: true}",
		"cluster": "redis: {cluster: '" + testkit.StartCluster(t)[0].Address + "', timeout: 1m}",
		"lost":    "redis: {cluster: '" + testkit.Loopback(testkit.FreePort()) + "'}",
	} {
		r := newLiveRig(t, "limit: 10\nwindow: 1h\nban: 1h\nscope: "+name+"\n"+store)
		ended := make(chan map[int]int, 1)
		go func() {
			ended <- testkit.Tally(40, requests, func(i int) int {
				if i%3 == 0 {
					restartLoops()
				}
				return r.send("GET /", peer(i%30)).Code
			})
		}()
		testkit.Eventually(t, "every request is answered by "+name, func() bool { return len(ended) > 0 })
		equal(t, name, fmt.Sprint(<-ended), "map[200:300 429:300]")
	}
}

func TestAPanicInALoopFailsOnlyTheRequestsInHand(t *testing.T) {
	healthy := newRig(t, "{limit: 9, window: 1h}")
	output := captureAudit()

	clockless := newRig(t, "{limit: 9, window: 1h}")
	clockless.m.store.since = nil
	clockless.expect("500 500", "GET /")
	awaitLog(t, output, "a bug in Sluice interrupted finding a request's question")
	equal(t, "after the first loop's", quota(healthy.send("GET /")), "200 9 8 3600")

	wordless := newRig(t, "{limit: 9, window: 1h}")
	wordless.m.endpoints[0].policies[0].limits[0].wording = nil
	wordless.expect("500 500", "GET /")
	awaitLog(t, output, "a bug in Sluice interrupted responding")
	equal(t, "after the second loop's", quota(healthy.send("GET /")), "200 9 7 3600")

	cacheless := newRig(t, "{limit: 9, window: 1h}")
	cacheless.m.questions = nil
	cacheless.expect("500 500", "GET /")
	equal(t, "after one under the first loop's lock", quota(healthy.send("GET /")), "200 9 6 3600")

	refusing := newRig(t, "{limit: 1, window: 1h}")
	refusing.expect("200 429", "GET /")
	refusing.clock.Advance(option.Second)
	for _, q := range refusing.m.questions.byFacts {
		q.refusal.record = nil
	}
	refusing.expect("500 500", "GET /")
	equal(t, "after one in a refusal", quota(healthy.send("GET /")), "200 9 5 3600")
}

func TestCountsThatAreReadDuringAFloodAreNeverBehind(t *testing.T) {
	r := newRig(t, "{limit: 200, window: 1h, scope: "+uniqueName()+"}")
	counters := unmatched(r.m).policies[0].counters
	answers := new(int64)
	behind := testkit.Tally(32, 600, func(i int) int {
		r.send("GET /", peer(i%2))
		ended := atomic.AddInt64(answers, 1)
		if readCount(answerLock, &counters.allowed)+readCount(arrivalLock, &counters.exceeded) < ended {
			return 1
		}
		return 0
	})
	equalInt(t, "readings that were behind", behind[1], 0)
	equal(t, "allowed and refused", fmt.Sprint(readCount(answerLock, &counters.allowed), readCount(arrivalLock, &counters.exceeded)), "400 200")
}

func TestABodyThatDoesNotComeKeepsNobodyElseWaiting(t *testing.T) {
	r := newRig(t, `
endpoints:
  login: {match: POST /login, identifier: email, limit: 5, window: 1h}
  password: {match: PUT /password, limit: 5, window: 1h}
  other: {match: GET /, limit: 5, window: 1h}`)
	for _, path := range []string{"/login", "/password"} {
		content, sender := io.Pipe()
		request := newRequest("POST "+path, "", []string{asForm})
		request.Body = content
		request.ContentLength = -1
		ended := make(chan int, 1)
		go func() { ended <- r.serve(request).Code }()
		// A pipe's write ends when it has been read.
		_, err := sender.Write([]byte("email=ann@example.com&_method="))
		noError(t, err)
		r.expect("200", "GET /")
		equalInt(t, "answers to it meanwhile", len(ended), 0)
		noError(t, sender.Close())
		equalInt(t, path, <-ended, 200)
	}
}

func TestARedisThatDoesNotAnswerKeepsNoOtherMiddlewareWaiting(t *testing.T) {
	server := testkit.StartRedis(t)
	link := testkit.StartLink(t, server.Address)
	stuck := newLiveRig(t, "{limit: 5, window: 1h, redis: {url: '"+link.Address+"', timeout: 1m}}")
	stuck.expect("200", "GET /")
	link.Delay(50 * time.Second)
	ended := make(chan int, 1)
	go func() { ended <- stuck.send("GET /").Code }()
	testkit.Eventually(t, "its call has run", func() bool { return server.ScriptCalls() == 2 })

	newRig(t, "{limit: 1, window: 1h}").expect("200 429", "GET /")
	newRigOn(t, testkit.StartRedis(t), "{limit: 1, window: 1h}").expect("200 429", "GET /")
	equalInt(t, "answers from the stuck one", len(ended), 0)
}

func TestTheLoopsLetGoOfTheLastRequests(t *testing.T) {
	inBothStores(t, "{limit: 1, window: 1h}", func(t *testing.T, r *rig) {
		freed := new(int32)
		for _, status := range []int{200, 429, 429} {
			equalInt(t, "status", r.sendWatched(freed), status)
		}
		restartLoops()
		testkit.Eventually(t, "all three are freed", func() bool {
			runtime.GC()
			return atomic.LoadInt32(freed) == 3
		})
	})
}

func TestIdleLoopsRestartWithoutAFault(t *testing.T) {
	r := newRig(t, "{limit: 1, window: 1h}")
	output := captureAudit()
	for i := 0; i < 3; i++ {
		restartLoops()
	}
	r.expect("200 429", "GET /")
	lacks(t, "the audit log", output.String(), "a bug in Sluice")
}

func (r *rig) sendWatched(freed *int32) int {
	request := newRequest("GET /", "", nil)
	testkit.CountWhenFreed(request, freed)
	return r.serve(request).Code
}
