package redis

import (
	"sync/atomic"
	"time"

	"github.com/sluice/sluice/internal/report"
)

const (
	tryAgainPause = 10 * time.Millisecond
	// promptRetries is how many redirects are followed without a pause.
	promptRetries = 3
)

// Call is one caller's part of a run of the script. It may be sent any number of times.
//
// A run gets the keys of all its calls. Its first argument is empty, or the time in
// milliseconds once it has answered NOTIME, and one argument for each call follows. Its
// reply is a status: a JSON array of all the calls' numbers, and after a space the text of an
// error, if there was one. A call that failed has a negative first number.
type Call struct {
	Keys     string // encoded
	KeyCount int
	Argument string // encoded; for a plain command, all of it
	Numbers  int    // in its answer; 0 for a plain command

	tag  string // only calls with the same one share a run
	slot int
}

// Job is calls with one tag that are under way together, or one plain command.
type Job struct {
	Calls []*Call
	// Done gets Ticket when the job has ended. It must not keep the sender waiting.
	Done   chan int
	Ticket int

	// Succeeded says that every call has run and given its numbers.
	Succeeded bool
	// Crowded says that its time ran out in the queue of a server that is not lost. It was not sent.
	Crowded bool
	// Numbers is the answers of all its calls, or nil if there was none. They may have run all the same.
	Numbers []int64

	asking bool          // it follows an ASK
	inFull bool          // the server needs the script's source
	queued time.Duration // since started
	size   int           // of Numbers
	reply  *Reply        // if there are no numbers
	sender string        // the address of the server that sent reply
}

// notQueued stands for the reply to a job that Offer could not queue at once.
var notQueued = &Reply{kind: replyError, Text: "NOTQUEUED"}

var started = time.Now()

// Pin makes a call go where the keys with this hash tag are, and share a run with no other tag.
func Pin(c *Client, call *Call, tag string) {
	call.tag = tag
	if c.isCluster {
		call.slot = slotOf(tag)
	}
}

// Offer starts a job and never waits. Unless that succeeds, Retry must follow its end.
func Offer(c *Client, j *Job) {
	j.queued = time.Since(started)
	n := c.only
	if n == nil {
		n = knownOwnerOf(c, j.Calls[0].slot)
	}
	// The other half of the queue is for those who can wait.
	if n != nil && len(n.queue) < maxQueuedJobs/2 {
		enqueue(c, n, j)
	} else {
		j.reply = notQueued
		j.Done <- j.Ticket
	}
}

// Send starts a job of one call at a server, which if nil is the one that has its keys. Wait must follow.
func Send(c *Client, n *Node, call *Call) *Job {
	return start(c, n, &Job{Calls: []*Call{call}, Done: make(chan int, 1)})
}

func start(c *Client, n *Node, j *Job) *Job {
	j.queued = time.Since(started)
	if n == nil {
		n = ownerOf(c, j.Calls[0].slot)
	}
	if n == nil {
		j.Done <- j.Ticket
	} else {
		enqueue(c, n, j)
	}
	return j
}

func enqueue(c *Client, n *Node, j *Job) {
	n.queue <- j
	if atomic.LoadInt32(&n.running) == 0 {
		startBatcher(c, n)
	}
}

// Wait gives the Numbers of a job from Send once it has them.
func Wait(c *Client, j *Job) []int64 {
	<-j.Done
	if j.reply != nil {
		Retry(c, j)
	}
	return j.Numbers
}

// HasAnswer takes the numbers of a job from one of its calls on, and reports whether that call succeeded.
func HasAnswer(numbers []int64) bool {
	return len(numbers) > 0 && numbers[0] >= 0
}

// Retry takes a job that has ended. It follows the replies that say that the calls did not
// run, for as long as the timeout allows. A call that may have run is never sent again.
func Retry(c *Client, j *Job) {
	var n *Node
	if j.reply == notQueued {
		sendAgain(c, nil, j)
	}
	for attempt := 1; j.reply != nil && didNotRun(c, j.reply); attempt++ {
		code := errorCode(j.reply)
		if code == "TRYAGAIN" || attempt > promptRetries {
			time.Sleep(tryAgainPause)
		}
		if attempt > 1 && time.Since(started)-j.queued >= c.Settings.timeout {
			NoteError(c, "a call was turned back for longer than redis.timeout: "+code)
			j.reply = nil
			return
		}
		switch code {
		case "MOVED", "ASK":
			j.asking = code == "ASK"
			n = redirectedNode(c, j.sender, j.reply.Text, j.Calls[0].slot, j.asking)
		case "TRYAGAIN":
			// The slot is on the move, and some of the keys have gone ahead.
			j.asking = false
			n = nil
		case "NOSCRIPT":
			j.inFull = true
		case "NOTIME":
			if atomic.SwapInt32(&c.timeless, 1) == 0 {
				report.AuditFault("redis_error", c.Settings.Label+": a script may not call TIME, so counts follow each replica's own clock: keep those in step")
			}
		}
		sendAgain(c, n, j)
	}
}

func sendAgain(c *Client, n *Node, j *Job) {
	next := start(c, n, &Job{Calls: j.Calls, Done: make(chan int, 1), asking: j.asking, inFull: j.inFull})
	<-next.Done
	j.Crowded = next.Crowded
	j.Numbers = next.Numbers
	j.reply = next.reply
	j.sender = next.sender
}

func didNotRun(c *Client, answer *Reply) bool {
	code := errorCode(answer)
	return code == "NOSCRIPT" || code == "NOTIME" || (c.isCluster && (code == "MOVED" || code == "ASK" || code == "TRYAGAIN"))
}

// Do sends a plain command about one key. It returns nil if there was no answer.
func Do(c *Client, key string, words ...string) *Reply {
	call := &Call{Argument: Encode(words...)}
	Pin(c, call, key)
	j := Send(c, nil, call)
	Wait(c, j)
	return j.reply
}

// doAt is Do for one server.
func doAt(c *Client, n *Node, words ...string) *Reply {
	j := Send(c, n, &Call{Argument: Encode(words...)})
	<-j.Done
	return j.reply
}
