package sluice

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxBatchFields ends a batch at about 128 checks, which keeps Redis's pauses short.
	maxBatchFields = 512
	rowWidth       = 4
)

// lane is one connection to a node, and the queue for it. Calls that arrive
// during a round trip share the next one. There is no timer and no writer
// goroutine: the first caller of a batch waits for the batch before, then sends.
type lane struct {
	// merges says that a batch is one run of the script over all its calls, and
	// not a pipeline of commands.
	merges bool

	lock       sync.Mutex
	open       *batch    // the one that calls can still join
	last       chan bool // done of the batch that was opened last
	connection *connection
}

type batch struct {
	keys     string // encoded
	calls    []*scriptCall
	expected int // fields of the script's reply; in a pipeline, replies
	deadline time.Time
	previous chan bool

	done   chan bool
	fields []string
}

// scriptCall is one caller's part of a batch, but for its keys. In a pipeline
// it is whole commands instead, and gets the last one's reply as its answer.
type scriptCall struct {
	argument string // encoded
	keyCount int
	fields   int
	slot     int
	answer   *reply
}

// submit adds a call to the lane's open batch, waits for that, and gives the
// call's fields or noAnswer. A batch ends within the timeout of its first call,
// so none waits longer.
func submit(c *redisClient, n *node, l *lane, keys string, call *scriptCall) []string {
	l.lock.Lock()
	b := l.open
	if b.expected >= maxBatchFields {
		b = openBatch(c, l)
	}
	first := b.expected
	b.expected += call.fields
	b.keys += keys
	b.calls = append(b.calls, call)
	l.lock.Unlock()
	if first == 0 {
		lead(c, n, l, b)
	} else {
		<-b.done
	}
	return b.fields[first:]
}

// closedBatch is a lane's open batch while it has none.
var closedBatch = &batch{expected: maxBatchFields}

func openBatch(c *redisClient, l *lane) *batch {
	l.open = &batch{done: make(chan bool), previous: l.last, deadline: time.Now().Add(c.settings.timeout)}
	l.last = l.open.done
	return l.open
}

func lead(c *redisClient, n *node, l *lane, b *batch) {
	defer close(b.done)
	if b.previous != nil {
		<-b.previous
	}
	l.lock.Lock()
	if l.open == b {
		l.open = closedBatch
	}
	l.lock.Unlock()

	b.fields = noAnswer
	link := laneConnection(c, n, l, b.deadline)
	if link == nil {
		return
	}
	if l.merges {
		sendScript(c, n, link, b)
	} else {
		sendPipeline(c, n, link, b)
	}
}

// laneConnection returns nil if the node is lost.
func laneConnection(c *redisClient, n *node, l *lane, deadline time.Time) *connection {
	l.lock.Lock()
	link := l.connection
	l.lock.Unlock()
	// A lost node has no connection.
	if link == nil || atomic.LoadInt32(&link.awaited) != 0 {
		return reconnect(c, n, l, deadline)
	}
	return link
}

func reconnect(c *redisClient, n *node, l *lane, deadline time.Time) *connection {
	defer wakeKeeper(c)
	if atomic.LoadInt32(&n.lost) != 0 {
		return nil
	}
	link, err := dial(c, n.address, c.settings.login, deadline)
	if err != nil {
		markLost(c, n, err.Error())
		return nil
	}
	setConnection(l, link)
	if atomic.LoadInt32(&n.retired) != 0 {
		// The keeper no longer knows this node, so the connection must end by itself.
		time.AfterFunc(c.settings.timeout, func() { hangUp(link) })
	}
	return link
}

func setConnection(l *lane, link *connection) {
	l.lock.Lock()
	l.connection = link
	l.lock.Unlock()
}

func sendPipeline(c *redisClient, n *node, link *connection, b *batch) {
	commands := ""
	for _, call := range b.calls {
		commands += call.argument
	}
	answer := exchange(link, commands, b.expected, b.deadline)
	unread := b.expected - 1
	for _, call := range b.calls {
		for i := 1; i < call.fields; i++ {
			answer = nextReply(link)
			unread--
		}
		call.answer = answer
		if unread > 0 {
			answer = nextReply(link)
			unread--
		}
	}
	if answer == nil {
		markLost(c, n, link.cause.Error())
	}
}

func sendScript(c *redisClient, n *node, link *connection, b *batch) {
	keyCount := 0
	operands := b.keys
	for _, call := range b.calls {
		keyCount += call.keyCount
		operands += call.argument
	}
	command := scriptCommand(c.bySHA, keyCount, len(b.calls)) + operands
	b.fields = callScript(c, n, link, command, b.expected, b.deadline)
}
