package sluice

import (
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const maxQueuedJobs = 4096

// job is a request that waits for the loop, which owns it and its header until done.
type job struct {
	policy  *policy
	callers []string
	ticket  *ticket     // nil if the caller is unchecked text
	header  http.Header // of the response
	arrived time.Time
	done    chan bool // true if the request is counted and its headers are set
	fields  []string  // otherwise of the script's reply, or nil if the caller is no IPv4 address
}

// redisLoop counts the shortcuts' requests in one Redis. Those that arrive during a
// round trip share the next script call. The interpreter allocates a function's
// expressions on each call, so work is cheapest in one that does not return.
type redisLoop struct {
	client *redisClient
	queue  chan *job
	// retired holds a value once no configuration uses the loop. Whoever then adds a job calls runOnce.
	retired chan bool

	turn sync.Mutex // held by the goroutine that runs the loop; guards the rest
	jobs []*job     // those in hand
	last bool       // it has met its endOfJobs
}

var endOfJobs = &job{}

func newRedisLoop(c *redisClient) *redisLoop {
	loop := &redisLoop{client: c, queue: make(chan *job, maxQueuedJobs), retired: make(chan bool, 1)}
	go runLoop(loop)
	return loop
}

// retireLoop ends the goroutine after the jobs that it has. A job that comes later
// than endOfJobs is added by someone who then sees retired.
func retireLoop(loop *redisLoop) {
	loop.retired <- true
	go endLoop(loop)
}

func endLoop(loop *redisLoop) {
	defer survive("counting in Redis")
	loop.queue <- endOfJobs
}

// runOnce serves the jobs that a retired loop has now.
func runOnce(loop *redisLoop) {
	go runLoop(loop)
	endLoop(loop)
}

// runLoop goes on until it has met one endOfJobs. A panic costs only the jobs in hand their answer.
func runLoop(loop *redisLoop) {
	defer survive("counting in Redis")
	loop.turn.Lock()
	defer loop.turn.Unlock()
	for loop.last = false; !loop.last; {
		countJobs(loop)
		for _, j := range loop.jobs {
			if j != nil {
				j.fields = noAnswer
				j.done <- false
			}
		}
	}
}

func countJobs(loop *redisLoop) {
	defer survive("counting in Redis")
	c := loop.client
	queue := loop.queue
	jobs := make([]*job, maxBatchFields/rowWidth)
	loop.jobs = jobs
	heads := map[int]string{}
	var (
		linked *node
		link   *connection
		p      *policy
		header http.Header
		caller string
	)
	for !loop.last {
		keys := ""
		arguments := ""
		keyCount := 0
		count := 0
		for count == 0 || (len(queue) > 0 && keyCount < maxBatchFields/rowWidth) {
			j := <-queue
			if j == endOfJobs {
				loop.last = true
				break
			}
			p = j.policy
			if j.ticket != nil {
				keys += j.ticket.keys
				keyCount += len(p.limits)
			} else if caller = j.callers[0]; p.prefix != "" && len(net.ParseIP(caller)) > 0 && !strings.Contains(caller, ":") {
				caller = p.prefix + caller
				keys += bulkHeaders[len(caller)] + caller + "\r\n"
				keyCount++
			} else {
				j.done <- false
				continue
			}
			arguments += p.call.argument
			jobs[count] = j
			count++
		}
		if count == 0 {
			return
		}

		deadline := jobs[0].arrived.Add(c.settings.timeout)
		n := c.only
		if n == nil {
			n = ownerOf(c, 0)
		}
		if n != linked || link == nil || atomic.LoadInt32(&link.awaited) != 0 {
			linked = n
			link = loopConnection(c, n, deadline)
		}
		fields := noAnswer
		if link != nil {
			shape := keyCount*maxBatchFields + count
			if heads[shape] == "" {
				heads[shape] = scriptCommand(c.bySHA, keyCount, count)
			}
			command := heads[shape] + keys + arguments
			answer := exchange(link, command, 1, deadline)
			if answer != nil && answer.kind == replyStatus {
				fields = strings.Split(answer.text, " ")
			}
			if len(fields) != keyCount*rowWidth || fields[0] == "" {
				fields = recoverScript(c, n, link, &scriptRun{command: command, expected: keyCount * rowWidth, deadline: deadline}, answer)
			}
		}

		for i, j := range jobs[:count] {
			p = j.policy
			if fields[0] == rowTightest && j.ticket == nil {
				header = j.header
				header[limitHeader] = p.quota
				header[remainingHeader] = fields[2:3:3]
				header[resetHeader] = fields[3:4:4]
				atomic.AddInt64(p.allowed, 1)
				jobs[i] = nil
				j.done <- true
			} else if fields[0] == rowTightest || fields[0] == rowLooser {
				setRowHeaders(j.header, p.limits, fields)
				atomic.AddInt64(&j.ticket.counters.allowed, 1)
				jobs[i] = nil
				j.done <- true
			} else {
				j.fields = fields
				jobs[i] = nil
				j.done <- false
			}
			fields = fields[p.call.fields:]
		}
	}
}

// setRowHeaders takes the script's answer for a request that passed any number of limits.
func setRowHeaders(header http.Header, limits []*limit, fields []string) {
	for _, l := range limits {
		if fields[0] == rowTightest {
			header[limitHeader] = fields[1:2:2]
			header[remainingHeader] = fields[2:3:3]
			header[resetHeader] = fields[3:4:4]
		}
		if len(limits) > 1 {
			names := l.wording.names
			header[names.limit] = fields[1:2:2]
			header[names.remaining] = fields[2:3:3]
			header[names.reset] = fields[3:4:4]
		}
		fields = fields[rowWidth:]
	}
}

// loopConnection returns nil if no server is known, or it is lost.
func loopConnection(c *redisClient, n *node, deadline time.Time) *connection {
	if n == nil {
		return nil
	}
	l := n.loop
	l.lock.Lock()
	link := l.connection
	l.lock.Unlock()
	if link == nil || atomic.LoadInt32(&link.awaited) != 0 {
		return reconnect(c, n, l, deadline)
	}
	return link
}
