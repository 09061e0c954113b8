package sluice

import (
	"sync/atomic"

	"github.com/sluice/sluice/internal/report"
)

// The interpreter allocates a function's expressions on each call, and is several times faster on code
// that it has just run. So what every request needs is done for all of Traefik by two loops that
// never return: findQuestions and respond. Neither waits for a client or a server.

const maxWaitingForLoop = 1024

var (
	arrivals = make(chan *passage, maxWaitingForLoop) // for findQuestions
	answered = make(chan int, maxWaitingForLoop)      // for respond: the tickets of batches
)

// Each loop holds a lock through its batch, and so needs no atomic, which is a costly call in the interpreter.
// A lock is held while it holds a value. Whoever holds arrivalLock takes no other.
var (
	arrivalLock = make(chan bool, 1) // guards the cache, standing refusals, tallies and the counts of refusals
	answerLock  = make(chan bool, 1) // guards the counts of allowed requests
)

var loopsStarted int32 // atomic

// restart arrives in place of a request.
var restart = &passage{}

// hand is what a loop has taken and not yet handed on. Any of it may be nil.
type hand struct {
	passage *passage
	asking  []*passage
	refused []*passage
	lock    chan bool
}

func startLoops() {
	if atomic.CompareAndSwapInt32(&loopsStarted, 0, 1) {
		go runLoop(findQuestions)
		go runLoop(respond)
	}
}

// runLoop lets a panic cost only the requests in hand their answer.
func runLoop(loop func(h *hand)) {
	defer report.Survive("a loop")
	for {
		h := &hand{}
		loop(h)
		failHand(h)
	}
}

// failHand never waits, since all requests would then wait with it.
func failHand(h *hand) {
	if h.lock != nil {
		<-h.lock
	}
	// A list may be part of a longer one, whose rest is in other batches, so none is appended to.
	for _, passages := range [][]*passage{h.asking, h.refused, {h.passage}} {
		for _, p := range passages {
			if p != nil && len(p.steps) < cap(p.steps) {
				p.steps <- stepFail
			}
		}
	}
}

func unlock(lock chan bool) {
	<-lock
}

// addToCount takes a counter and the lock that guards it, as does readCount.
func addToCount(lock chan bool, counter *int64, change int64) {
	lock <- true
	*counter += change
	<-lock
}

func readCount(lock chan bool, counter *int64) int64 {
	lock <- true
	count := *counter
	<-lock
	return count
}

// restartLoops makes each loop return once, and so let go of the last requests that it saw.
func restartLoops() {
	arrivals <- restart
	answered <- 0
}
