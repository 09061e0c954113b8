package sluice

import (
	"github.com/sluice/sluice/internal/redis"
	"github.com/sluice/sluice/internal/report"
)

// batch is requests of one middleware on their way from the store to respond.
type batch struct {
	passages []*passage
	job      *redis.Job // nil if they have their rows
}

// A batch is known by a ticket, which is all that the Redis client needs to hand back.
var (
	batchesLock = make(chan bool, 1)
	batches     = map[int]*batch{}
	lastTicket  int
)

func ticketFor(b *batch) int {
	batchesLock <- true
	lastTicket++
	ticket := lastTicket
	batches[ticket] = b
	<-batchesLock
	return ticket
}

// respondTo takes a request that has its rows.
func respondTo(p *passage) {
	answered <- ticketFor(&batch{passages: []*passage{p}})
}

// askAtOnce asks the store about the requests in hand, whose calls it takes, and waits for no answer.
func askAtOnce(s *store, h *hand, calls []*redis.Call) {
	passages := h.passages
	if s.redis == nil {
		for _, p := range passages {
			p.rows = askStore(s, p.question, p.now)
		}
		answered <- ticketFor(&batch{passages: passages})
	} else {
		size := len(calls)
		if s.sharded {
			size = 1
		}
		for from := 0; from < len(calls); from += size {
			job := &redis.Job{Calls: calls[from : from+size], Done: answered}
			job.Ticket = ticketFor(&batch{passages: passages[from : from+size], job: job})
			redis.Offer(s.redis.client, job)
		}
	}
	h.passages = nil
}

// recoverBatch takes one whose job did not succeed, and gives it back with rows.
func recoverBatch(b *batch) {
	defer report.Survive("answering in Redis's place")
	h := &hand{passages: b.passages}
	defer failHand(h)
	s := b.passages[0].middleware.store
	redis.Retry(s.redis.client, b.job)
	numbers := b.job.Numbers
	for _, p := range b.passages {
		p.rows = rowsOf(s, p.question, numbers, b.job.Crowded, p.now)
		if len(numbers) > 0 {
			numbers = numbers[len(p.rows):]
		}
	}
	h.passages = nil
	answered <- ticketFor(&batch{passages: b.passages})
}
