package sluice

import (
	"bufio"
	"fmt"
	"os"
	"sort"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/testkit"
)

func liveOptions(address, more string) string {
	return "limit: 3\nwindow: 1h\nredis: {url: '" + address + "', timeout: 10s" + more + "}\n"
}

// onBothPaths runs a test with options to add: none, which leaves a plain limit to
// the loop, and an exemption, which sends it down the full path.
func onBothPaths(t *testing.T, test func(t *testing.T, more string)) {
	t.Run("shortcut", func(t *testing.T) { test(t, "") })
	t.Run("full", func(t *testing.T) { test(t, unusedExemption) })
}

func peer(number int) string {
	return fmt.Sprintf("Peer: 10.%d.%d.%d:1", number>>16, number>>8&255, number&255)
}

func awaitRedis(r *rig) {
	r.t.Helper()
	testkit.Eventually(r.t, "Redis serves", func() bool { return sendCommand(r.m.store.redis.client, "", encodeCommand("PING")) != nil })
}

func wireReader(wire string) *replyReader {
	return &replyReader{input: bufio.NewReaderSize(strings.NewReader(wire), readBufferSize)}
}

func parseWire(wire string) string {
	reader := wireReader(wire)
	answer := readReply(reader)
	if answer == nil {
		return "error: " + reader.err.Error()
	}
	text := string(answer.kind) + answer.text
	for _, item := range answer.items {
		text += fmt.Sprint(" ", item.path, item.text)
	}
	return text
}

func TestRepliesOnTheWire(t *testing.T) {
	malformed := "error: " + errMalformedReply.Error()
	huge := "error: " + errHugeReply.Error()
	for wire, want := range map[string]string{
		"+OK\r\n": "+OK", "-ERR no\r\n": "-ERR no", ":-7\r\n": ":-7", "$4\r\na\r\nb\r\n": "$a\r\nb", "$0\r\n\r\n": "$", "$-1\r\n": "$", "*-1\r\n": "*",
		"*2\r\n:1\r\n*2\r\n+a\r\n$1\r\nb\r\n": "* [0]1 [1 0]a [1 1]b",
		"":                                    "error: EOF", "$5\r\nab": "error: unexpected EOF", "*2\r\n:1\r\n": "error: EOF",
		"HTTP/1.1 400\r\n": malformed, "+OK\n": malformed, "\r\n": malformed, "$-2\r\n": malformed, "$x\r\n": malformed, "$1\r\nabc": malformed,
		strings.Repeat("*1\r\n", 20): malformed, "+" + strings.Repeat("a", readBufferSize): malformed,
		"$999999999\r\n": huge, "*999999999\r\n": huge,
	} {
		equal(t, shorten(wire, 40), parseWire(wire), want)
	}
	equal(t, "a command", encodeCommand("GET", "a\r\nb"), "*2\r\n$3\r\nGET\r\n$4\r\na\r\nb\r\n")
}

func TestTheSlidingWindowIsASortedSetOnRedissClock(t *testing.T) {
	server := testkit.StartRedis(t)
	r := newLiveRig(t, "redis: {url: '"+server.Address+"'}\nendpoints: {login: {match: /login, limit: 3, window: 1h}}")
	behind := testkit.NewClock(nil)
	behind.Advance(-2 * day)
	r.follow(behind)
	r.expect("200 200 200 429", "GET /login", "Peer: 203.0.113.7:1")
	const key = "rate_limit:api@file:login:203.0.113.7"
	equal(t, "keys", server.Do("KEYS", "*"), key)
	now := time.Now().UnixMilli()
	equalInt(t, "entries of the last minute", server.Number("ZCOUNT", key, decimal(now-minute), decimal(now)), 3)
	if lifetime := int64(server.Number("PTTL", key)); lifetime > hour || lifetime < hour-minute {
		t.Errorf("the key expires in %d ms", lifetime)
	}
}

func TestRequestsShareCallsAndRefusalsAreRepeatedFromMemory(t *testing.T) {
	onBothPaths(t, shareCallsAndRepeatRefusals)
}

func shareCallsAndRepeatRefusals(t *testing.T, more string) {
	server := testkit.StartRedis(t)
	link := testkit.StartLink(t, server.Address)
	link.Delay(20 * time.Millisecond)
	r := newLiveRig(t, "redis: {url: '"+link.Address+"', timeout: 30s}\nendpoints: {a: {match: /a, limit: 1, window: 1h}}"+more)
	r.follow(testkit.NewClock(nil))
	r.expect("200 200", "GET /unlimited")
	equalInt(t, "calls for requests without a limit", server.ScriptCalls(), 0)

	counts := testkit.Tally(300, 600, func(i int) int { return r.send("GET /a", peer(i)).Code })
	equal(t, "statuses", fmt.Sprint(counts), "map[200:600]")
	calls := server.ScriptCalls()
	if calls > 150 {
		t.Errorf("600 requests took %d calls", calls)
	}
	r.expect("429 429 429 429", "GET /a", peer(1))
	equalInt(t, "calls for four refusals", server.ScriptCalls()-calls, 1)
}

func TestAFlushedScriptOrAClosedConnectionGoesUnnoticed(t *testing.T) {
	onBothPaths(t, flushAndClose)
}

func flushAndClose(t *testing.T, more string) {
	output := captureAudit()
	server := testkit.StartRedis(t)
	r := newLiveRig(t, liveOptions(server.Address, ", onError: deny")+more)
	r.expect("200", "GET /")
	server.Do("SCRIPT", "FLUSH")
	r.expect("200", "GET /")
	l := r.m.store.redis.client.only.loop
	if more != "" {
		l = r.m.store.redis.client.only.scripts
	}
	link := l.connection
	server.Do("CLIENT", "KILL", "TYPE", "normal")
	if answer := <-link.replies; answer != nil {
		t.Fatal("the connection is still open")
	}
	r.expect("200 429", "GET /")
	lacks(t, "the log", output.String(), server.Address)
}

func TestRedisServesThoughConnectingTakesLongerThanTheTimeout(t *testing.T) {
	server := testkit.StartRedis(t)
	server.Do("ACL", "SETUSER", "sluice", "on", ">p", "~*", "+@all")
	link := testkit.StartLink(t, server.Address)
	// One round trip fits in the timeout. With AUTH and SELECT before it, it does not.
	link.Delay(150 * time.Millisecond)
	options := "limit: 100\nwindow: 1h\nendpoints: {full: {match: /full, ban: 1h}}\n"
	r := newLiveRig(t, options+"redis: {url: 'redis://sluice:p@"+link.Address+"/1', timeout: 400ms, onError: deny}")
	testkit.Eventually(t, "the shortcut, the full path and a command get answers", func() bool {
		return r.send("GET /").Code == 200 && r.send("GET /full").Code == 200 &&
			sendCommand(r.m.store.redis.client, "", encodeCommand("PING")) != nil
	})
}

func TestAKeyOfAnotherTypeIsReplaced(t *testing.T) {
	server := testkit.StartRedis(t)
	for _, kind := range []string{"limit: 3", "limit: 3\nalgorithm: fixed", "limit: 3\nalgorithm: bucket", "limit: 3000\nendpoints: {a: {match: /, cost: 1000}}"} {
		r := newLiveRig(t, kind+"\nwindow: 1h\nban: 1h\nredis: {url: '"+server.Address+"', timeout: 10s, onError: deny}")
		server.Do("FLUSHALL")
		server.Do("HSET", "rate_limit:api@file:*:10.0.0.0", "a", "b")
		server.Do("SET", "rate_limit:api@file:*:10.0.0.1", "Some text")
		server.Do("LPUSH", "rate_limit:api@file:*!ban:10.0.0.2", "a")
		counts := testkit.Tally(16, 40, func(i int) int { return r.send("GET /", peer(i%8)).Code })
		equal(t, kind, fmt.Sprint(counts), "map[200:24 429:16]")
		for _, key := range server.Keys("*") {
			if server.Number("PTTL", key) < 0 {
				t.Errorf("%s never expires", key)
			}
		}
	}
}

func TestASpoiledReplyReplacesTheConnectionAndNothingIsSentTwice(t *testing.T) {
	onBothPaths(t, spoilReplies)
}

func spoilReplies(t *testing.T, more string) {
	for _, wire := range []string{"", "junk\r\n", "+too few\r\n", "$999999999\r\n", "*1\r\n:1\r\n", "-LOADING soon\r\n", "-BUSY now\r\n", "-READONLY here\r\n"} {
		server := testkit.StartRedis(t)
		link := testkit.StartLink(t, server.Address)
		r := newLiveRig(t, liveOptions(link.Address, "")+more)
		r.expect("200", "GET /")
		link.Spoil(wire)
		equal(t, wire+": from memory", quota(r.send("GET /")), "200 3 2 3600")
		awaitRedis(r)
		equalInt(t, wire+": counted in Redis", server.Number("ZCARD", "rate_limit:api@file:*:"+testPeer), 2)
		r.expect("200 429", "GET /")
	}
}

func TestOnError(t *testing.T) {
	nowhere := testkit.Loopback(testkit.FreePort())
	newLiveRig(t, liveOptions(nowhere, "")).expect("200 200 200 429", "GET /")
	allowing := newLiveRig(t, liveOptions(nowhere, ", onError: allow"))
	allowing.expect("200 200 200 200", "GET /")
	equal(t, "allow", quota(allowing.send("GET /")), "200")
	response := newLiveRig(t, liveOptions(nowhere, ", onError: deny")).send("GET /")
	equal(t, "deny", fmt.Sprint(response.Code, response.Header().Get("Retry-After")), "5031")
	newLiveRig(t, liveOptions(nowhere, ", onError: deny")+"dryRun: true").expect("200", "GET /")
}

func TestLoggingIn(t *testing.T) {
	socket := t.TempDir() + "/r"
	server := testkit.StartRedis(t, "--unixsocket", socket)
	server.Do("ACL", "SETUSER", "sluice", "on", ">p@ss", "~*", "+@all")
	for i, address := range []string{"redis://sluice:p%40ss@" + server.Address + "/1", "unix://sluice:p%40ss@" + socket + "?db=2"} {
		newLiveRig(t, liveOptions(address, ", onError: deny")).expect("200", "GET /")
		equalInt(t, address, server.Stat("db"+strconv.Itoa(i+1)+":keys="), 1)
	}
	server.Do("CONFIG", "SET", "requirepass", "other")
	newLiveRig(t, liveOptions(server.Address, ", onError: deny, password: other")).expect("200", "GET /")

	output := captureAudit()
	newLiveRig(t, liveOptions(server.Address, ", onError: deny")).expect("503", "GET /")
	awaitLog(t, output, `"redis":"`+server.Address+`","cause":"`)
}

func TestTLSWithAClientCertificate(t *testing.T) {
	certificate := testkit.NewCertificate(t)
	port := testkit.FreePort()
	testkit.StartRedis(t, "--tls-port", strconv.Itoa(port), "--tls-cert-file", certificate.Path, "--tls-key-file", certificate.KeyPath,
		"--tls-ca-cert-file", certificate.Path)
	authority := "ca: " + strconv.Quote(certificate.PEM) + ", "
	client := "cert: " + strconv.Quote(certificate.PEM) + ", key: " + strconv.Quote(certificate.KeyPEM) + ", "
	for options, want := range map[string]string{
		authority + client + "serverName: redis.test": "200",
		client + "insecureSkipVerify: true":           "200",
		authority + client + "serverName: other.test": "503",
		client + "serverName: redis.test":             "503",
		authority + "serverName: redis.test":          "503",
	} {
		newLiveRig(t, liveOptions("rediss://"+testkit.Loopback(port), ", onError: deny, tls: {"+options+"}")).expect(want, "GET /")
	}
}

func TestBansThatStartDuringAnOutageReachRedisLater(t *testing.T) {
	server := testkit.StartRedis(t)
	server.Kill()
	options := liveOptions(server.Address, "") + "ban: 1h"
	r := newLiveRig(t, options)
	r.expect("200 200 200 429", "GET /")
	server.Restart()
	awaitRedis(r)
	shareBans(r.m.store.redis, storeTime(r.m.store))
	newLiveRig(t, options).expect("429", "GET /")
}

func TestAFullCompactWindowTakesLittleMemory(t *testing.T) {
	r := newRigOn(t, testkit.StartRedis(t), "limit: 1000000\nwindow: 1d\nendpoints: {a: {match: /, cost: 2000}}")
	for i := 0; i < 500; i++ {
		r.clock.Advance(day / 501)
		r.expect("200", "GET /")
	}
	r.expect("429", "GET /")
	size := r.redis.Number("MEMORY", "USAGE", "rate_limit:api@file:*:"+testPeer, "SAMPLES", "0")
	t.Logf("a full window of a million takes %d bytes", size)
	if size > 16<<10 {
		t.Errorf("%d bytes", size)
	}
}

// The file is data as format version 1 stored it. It must never change.
func TestStoredFormatVersion1IsRead(t *testing.T) {
	content, err := os.ReadFile("testdata/format-1.txt")
	noError(t, err)
	sections := strings.Split(string(content), "---\n")
	r := newRigOn(t, testkit.StartRedis(t), sections[0]+withJWT)
	r.clock.Advance(4000000060000 - r.clock.Now().UnixMilli())
	for _, line := range strings.Split(strings.TrimSpace(sections[1]), "\n") {
		var words []string
		for _, quoted := range strings.Split(line, "\t") {
			text, err := strconv.Unquote(`"` + quoted + `"`)
			noError(t, err)
			words = append(words, text)
		}
		r.redis.Do(words...)
	}
	token := "Authorization: " + testkit.Bearer(t, `{"sub":"42"}`)
	for _, line := range strings.Split(strings.TrimSpace(sections[2]), "\n") {
		fields := strings.Split(line, "\t")
		equal(t, line, quota(r.post(fields[0], annJSON, asJSON, token, "Peer: "+fields[1]+":1")), fields[2])
	}
}

func clusterOptions(nodes []*testkit.Redis) string {
	return "\nredis: {timeout: 10s, onError: deny, cluster: '" + testkit.Loopback(testkit.FreePort()) + "," + nodes[0].Address + "'}"
}

func TestCluster(t *testing.T) {
	nodes := testkit.StartCluster(t)
	for _, key := range []string{"", "123456789", "a{b}c", "a{}b{c}", "{{a}}", "{a", "rate_limit:s:e:{2001:db8::/64}"} {
		equalInt(t, "the slot of "+key, keySlot(key), nodes[0].Number("CLUSTER", "KEYSLOT", key))
	}

	spread := newLiveRig(t, "scope: spread\nlimit: 2\nwindow: 1h\nban: 1h"+clusterOptions(nodes))
	equal(t, "statuses", fmt.Sprint(testkit.Tally(16, 270, func(i int) int { return spread.send("GET /", peer(i%90)).Code })), "map[200:180 429:90]")
	for _, node := range nodes {
		if keys := node.Keys("*spread*"); len(keys) < 10 {
			t.Errorf("a shard has %d of 90 callers", len(keys))
		}
	}

	r := newLiveRig(t, "limits: {each: {limit: 5, window: 1h}, all: {limit: 20, window: 1h, identifier: global}}"+clusterOptions(nodes))
	r.expect("200 200 200 200 200 429 429", "GET /", peer(99))
	equal(t, "across slots", fmt.Sprint(testkit.Tally(32, 200, func(i int) int { return r.send("GET /", peer(i)).Code })), "map[200:15 429:185]")
	counted := map[string]int{}
	for _, node := range nodes {
		for _, key := range node.Keys("*api@file*") {
			counted[parseKey(key).budget] += node.Number("ZCARD", key)
		}
	}
	equal(t, "what is counted", fmt.Sprint(counted), "map[*/all:20 */each:20]")

	banning := newLiveRig(t, "rules: ['default:ip:2:1h:10m', 'default:email:3:1h:1h']"+clusterOptions(nodes))
	var answers []string
	for _, number := range []int{1, 1, 1, 1, 2, 3, 4} {
		answers = append(answers, banning.post("/", annJSON, asJSON, peer(number)).Header().Get("Retry-After"))
	}
	equal(t, "bans across slots", strings.Join(answers, ","), ",,600,600,,3600,3600")
	followsASlotOnTheMove(t, nodes)
}

func followsASlotOnTheMove(t *testing.T, nodes []*testkit.Redis) {
	r := newLiveRig(t, "scope: moving\nlimit: 4\nwindow: 1h"+clusterOptions(nodes))
	const key = "rate_limit:moving:*:{" + testPeer + "}"
	r.expect("200", "GET /")
	order := append([]*testkit.Redis{}, nodes...)
	sort.SliceStable(order, func(i, j int) bool { return len(order[i].Keys(key)) > len(order[j].Keys(key)) })
	from := order[0]
	to := order[1]
	slot := strconv.Itoa(keySlot(key))
	to.Do("SCRIPT", "FLUSH")
	to.Do("CLUSTER", "SETSLOT", slot, "IMPORTING", from.Do("CLUSTER", "MYID"))
	from.Do("CLUSTER", "SETSLOT", slot, "MIGRATING", to.Do("CLUSTER", "MYID"))
	from.Do("MIGRATE", "127.0.0.1", strconv.Itoa(to.Port), key, "0", "5000")
	equal(t, "after ASK", r.send("GET /").Header().Get("X-RateLimit-Remaining"), "2")
	for _, node := range []*testkit.Redis{to, from, order[2]} {
		node.Do("CLUSTER", "SETSLOT", slot, "NODE", to.Do("CLUSTER", "MYID"))
	}
	r.expect("200 200 429", "GET /")
}

// BenchmarkRedisMemory shows what one caller takes in Redis.
func BenchmarkRedisMemory(b *testing.B) {
	for _, c := range [][]string{
		{"sliding-10", "limit: 10", "10"}, {"sliding-100", "limit: 100", "100"}, {"sliding-1000", "limit: 1000", "1000"},
		{"sliding-1000000", "limit: 1000000\nendpoints: {a: {match: /, cost: 1000}}", "1000"},
		{"fixed", "limit: 10\nalgorithm: fixed", "1"}, {"bucket", "limit: 10\nalgorithm: bucket", "1"}, {"ban", "limit: 1\nban: 1h", "2"},
	} {
		b.Run(c[0], func(b *testing.B) {
			r := newRigOn(b, testkit.StartRedis(b), c[1]+"\nwindow: 1d")
			requests, err := strconv.Atoi(c[2])
			noError(b, err)
			for i := 0; i < requests; i++ {
				r.clock.Advance(day / 1001)
				r.send("GET /")
			}
			b.ReportMetric(float64(r.redis.Number("MEMORY", "USAGE", r.redis.Keys("rate_limit:*")[0], "SAMPLES", "0")), "bytes/caller")
		})
	}
}
