package sluice

import (
	"crypto/sha1" // Redis names scripts by SHA-1.
	"encoding/hex"
	"sort"
	"strings"
	"sync"
	"sync/atomic"
)

const maxCauseLength = 300

// redisClient reaches one deployment: a server, a master behind Sentinel, or a
// Cluster. It runs one script, and plain commands beside it.
type redisClient struct {
	settings  *redisSettings
	isCluster bool
	bySHA     string // EVALSHA and the script's name, encoded
	bySource  string // EVAL and the script, encoded
	health    *redisHealth
	only      *node // set if there is nothing to discover

	// A probe runs the script on one key that starts with probePrefix.
	probePrefix   string
	probeArgument string

	wanted   int32 // atomic; some configuration uses this client
	measured int32 // atomic; someone looks at its health
	outdated int32 // atomic; a reply showed that the layout has changed

	discovered chan bool // closed once requests need not wait for the first layout
	release    sync.Once

	lock     sync.Mutex
	nodes    map[string]*node
	owners   []*node // by slot; with Sentinel, the one master
	replicas []string
	kept     bool // the keeper is running
}

// node is one Redis server.
type node struct {
	address  string
	lost     int32  // atomic; requests do not wait for it
	retired  int32  // atomic
	cause    string // why it is lost; guarded by the client's lock
	scripts  *lane
	commands *lane
	loop     *lane // only its connection is used, by a caller that makes its own batches
}

func newRedisClient(settings *redisSettings, source string) *redisClient {
	sum := sha1.Sum([]byte(source))
	c := &redisClient{
		settings:   settings,
		isCluster:  len(settings.cluster) > 0,
		bySHA:      bulk("EVALSHA") + bulk(hex.EncodeToString(sum[:])),
		bySource:   bulk("EVAL") + bulk(source),
		health:     newRedisHealth(),
		discovered: make(chan bool),
		nodes:      map[string]*node{},
	}
	if settings.address != "" {
		c.only = nodeAt(c, settings.address)
	}
	return c
}

// nodeAt needs the lock.
func nodeAt(c *redisClient, address string) *node {
	if c.nodes[address] == nil {
		c.nodes[address] = &node{address: address, scripts: &lane{merges: true, open: closedBatch}, commands: &lane{open: closedBatch}, loop: &lane{}}
	}
	return c.nodes[address]
}

// ownerOf returns nil if no server is known for the slot.
func ownerOf(c *redisClient, slot int) *node {
	if c.only != nil {
		return c.only
	}
	<-c.discovered
	c.lock.Lock()
	var owner *node
	if slot < len(c.owners) {
		owner = c.owners[slot]
	}
	c.lock.Unlock()
	if owner == nil {
		wakeKeeper(c)
	}
	return owner
}

// masters gives the servers that hold keys, in a stable order.
func masters(c *redisClient) []*node {
	c.lock.Lock()
	defer c.lock.Unlock()
	var addresses []string
	for address := range c.nodes {
		addresses = append(addresses, address)
	}
	sort.Strings(addresses)
	var servers []*node
	for _, address := range addresses {
		servers = append(servers, c.nodes[address])
	}
	return servers
}

// noAnswer stands for the fields of a batch that got none. It is longer than any batch.
var noAnswer = make([]string, 2*maxBatchFields)

// runScript takes encoded keys, and gives the fields of the reply from the call's
// first on, or noAnswer. It never sends a call again that may have run.
func runScript(c *redisClient, keys string, call *scriptCall) []string {
	n := c.only
	if n == nil {
		return runScriptAtOwner(c, keys, call)
	}
	return submit(c, n, n.scripts, keys, call)
}

func runScriptAtOwner(c *redisClient, keys string, call *scriptCall) []string {
	if c.isCluster {
		return runScriptInCluster(c, keys, call)
	}
	n := ownerOf(c, 0)
	if n == nil {
		return noAnswer
	}
	return submit(c, n, n.scripts, keys, call)
}

// sendCommand sends an encoded command about one key. It returns nil if there was no answer.
func sendCommand(c *redisClient, key, command string) *reply {
	if c.isCluster {
		_, answer := sendInCluster(c, keySlot(key), command, "")
		return answer
	}
	return sendToNode(c, ownerOf(c, 0), command)
}

func sendToNode(c *redisClient, n *node, command string) *reply {
	return sendCommands(c, n, command, 1)
}

// sendCommands sends count commands with no other between them, and gives the last reply.
func sendCommands(c *redisClient, n *node, commands string, count int) *reply {
	if n == nil || atomic.LoadInt32(&n.lost) != 0 {
		return nil
	}
	call := &scriptCall{argument: commands, fields: count}
	submit(c, n, n.commands, "", call)
	answer := call.answer
	if answer == nil {
		return nil
	}
	if answer.kind == replyError && isUnableToServe(errorCode(answer)) {
		markLost(c, n, answer.text)
		return nil
	}
	return answer
}

// markLost stops requests from waiting for a node until the keeper's probe succeeds.
func markLost(c *redisClient, n *node, cause string) {
	atomic.AddInt64(&c.health.errors, 1)
	c.lock.Lock()
	// Closing a lost node fails its other calls too, and their cause would hide this one.
	if atomic.SwapInt32(&n.lost, 1) == 0 {
		n.cause = withoutSecrets(c.settings, cause)
	}
	c.lock.Unlock()
	closeNode(n)
	wakeKeeper(c)
}

func closeNode(n *node) {
	for _, l := range []*lane{n.scripts, n.commands, n.loop} {
		l.lock.Lock()
		link := l.connection
		l.connection = nil
		l.lock.Unlock()
		if link != nil {
			hangUp(link)
		}
	}
}

// noteRedisError records a failure that leaves the server usable.
func noteRedisError(c *redisClient, cause string) {
	atomic.AddInt64(&c.health.errors, 1)
	auditFault("redis_error", c.settings.label+": "+withoutSecrets(c.settings, cause))
}

// withoutSecrets matters because Redis quotes the arguments of a command that it does not know.
func withoutSecrets(settings *redisSettings, cause string) string {
	cause, _, _ = strings.Cut(cause, ", with args beginning with")
	for _, who := range []*login{settings.login, settings.sentinelLogin} {
		if who.password != "" {
			cause = strings.ReplaceAll(cause, who.password, "***")
		}
	}
	return shorten(cause, maxCauseLength)
}
