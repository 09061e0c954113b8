package sluice

import (
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxQueuedJobs = 4096
	maxBatchKeys  = maxBatchFields / rowWidth
)

// job is a request with a plain policy that waits for the loop. The loop owns it,
// and its header, until it sends on done.
type job struct {
	policy  *policy
	ticket  *ticket     // names the caller; if nil, callers does
	callers []string    // the first is the caller, if it is an IPv4 address
	header  http.Header // of the response
	arrived time.Time
	done    chan bool // true if the request is counted and its headers are set
	fields  []string  // otherwise the script's reply from its row on, or nil if it names no caller
}

// redisLoop counts the shortcuts' requests in one Redis. The interpreter allocates
// a function's expressions on each call, so work is cheapest in one that does not return.
type redisLoop struct {
	client *redisClient
	queue  chan *job
	// retired holds a value once no configuration uses the loop. Whoever then adds a job calls runOnce.
	retired chan bool

	turn sync.Mutex // held by the goroutine that runs the loop; guards the rest
	jobs []*job     // those in hand, and nil in the other places
	ends int        // each endOfJobs that was met ends one run, this one or one that waits
}

// endOfJobs follows the last job that one run of a loop must answer.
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

// runLoop goes on until there is an end for it. A panic costs only the jobs in hand their answer.
func runLoop(loop *redisLoop) {
	defer survive("counting in Redis")
	loop.turn.Lock()
	defer loop.turn.Unlock()
	for loop.ends == 0 {
		loop.jobs = make([]*job, maxBatchKeys)
		countJobs(loop)
		for _, j := range loop.jobs {
			if j != nil {
				j.fields = noAnswer
				j.done <- false
			}
		}
	}
	loop.ends--
}

// countJobs gathers the jobs that arrived during the last round trip, runs the
// script once for all of them, and answers each. It is one function because a
// call would cost more than most of the work that it did.
func countJobs(loop *redisLoop) {
	defer survive("counting in Redis")
	c := loop.client
	queue := loop.queue
	jobs := loop.jobs
	commandHeads := map[int]string{}
	var (
		linked *node
		link   *connection
		p      *policy
		header http.Header
		text   string
	)
	for loop.ends == 0 {
		keys := ""
		arguments := ""
		keyCount := 0
		count := 0
		for count == 0 || (len(queue) > 0 && keyCount < maxBatchKeys) {
			j := <-queue
			if j == endOfJobs {
				loop.ends++
				if count == 0 {
					return
				}
				continue
			}
			jobs[count] = j
			p = j.policy
			if j.ticket != nil {
				keys += j.ticket.keys
			} else if text = j.callers[0]; len(net.ParseIP(text)) == 0 || strings.Contains(text, ":") {
				jobs[count] = nil
				j.done <- false
				continue
			} else if p.prefix != "" {
				text = p.prefix + text
				keys += bulkHeaders[len(text)] + text + "\r\n"
			} else {
				keys += encodeKeys(p, text)
			}
			arguments += p.call.argument
			keyCount += len(p.limits)
			count++
		}

		// The batch ends within the timeout of its first job, so none waits longer.
		deadline := jobs[0].arrived.Add(c.settings.timeout)
		n := c.only
		if n == nil {
			n = ownerOf(c, 0)
		}
		if n != linked || link == nil || atomic.LoadInt32(&link.awaited) != 0 {
			linked = n
			link = nil
			if n != nil {
				link = laneConnection(c, n, n.loop, deadline)
			}
		}
		fields := noAnswer
		if link != nil {
			shape := keyCount*maxBatchFields + count
			if commandHeads[shape] == "" {
				commandHeads[shape] = scriptCommand(c.bySHA, keyCount, count)
			}
			fields = callScript(c, n, link, commandHeads[shape]+keys+arguments, keyCount*rowWidth, deadline)
		}

		for i, j := range jobs[:count] {
			p = j.policy
			passed := fields[0] == rowTightest || fields[0] == rowLooser
			if !passed {
				j.fields = fields
			} else if j.ticket == nil && p.prefix != "" {
				header = j.header
				header[limitHeader] = p.quota
				header[remainingHeader] = fields[2:3:3]
				header[resetHeader] = fields[3:4:4]
				atomic.AddInt64(p.allowed, 1)
			} else {
				admitJob(j, fields)
			}
			jobs[i] = nil
			j.done <- passed
			fields = fields[p.call.fields:]
		}
	}
}

// admitJob takes the script's rows for a request that passed any number of limits.
func admitJob(j *job, fields []string) {
	header := j.header
	limits := j.policy.limits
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
	if j.ticket == nil {
		atomic.AddInt64(j.policy.allowed, 1)
	} else {
		atomic.AddInt64(&j.ticket.counters.allowed, 1)
	}
}
