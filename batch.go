package sluice

import (
	"github.com/sluice/sluice/internal/redis"
	"github.com/sluice/sluice/internal/report"
)

// batch is requests of one middleware on their way from the store to respond.
type batch struct {
	passages []*passage
	job      *redis.Job // nil if the rows are here
	rows     []int64    // of one request after another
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
	answered <- ticketFor(&batch{passages: []*passage{p}, rows: p.rows})
}

// askAtOnce asks the store about requests, whose calls it takes, and waits for no answer.
func askAtOnce(s *store, passages []*passage, calls []*redis.Call) {
	if s.redis == nil {
		askMemory(s, passages)
	} else if s.sharded && len(calls) > 1 {
		askEachAtOnce(s, passages, calls)
	} else {
		job := &redis.Job{Calls: calls, Done: answered}
		job.Ticket = ticketFor(&batch{passages: passages, job: job})
		redis.Offer(s.redis.client, job)
	}
}

func askEachAtOnce(s *store, passages []*passage, calls []*redis.Call) {
	for i := range calls {
		askAtOnce(s, passages[i:i+1], calls[i:i+1])
	}
}

func askMemory(s *store, passages []*passage) {
	requests := checksOf(passages)
	size := 0
	for _, checks := range requests {
		size += len(checks)
	}
	b := &batch{passages: passages, rows: make([]int64, size*rowWidth)}
	applyEachInMemory(s.memory, requests, b.rows, modeTake, passages[0].now)
	answered <- ticketFor(b)
}

func checksOf(passages []*passage) [][]*check {
	requests := make([][]*check, len(passages))
	for i, p := range passages {
		requests[i] = p.question.checks
	}
	return requests
}

// recoverBatch takes one whose job did not succeed, and gives it back with rows.
func recoverBatch(b *batch) {
	defer report.Survive("answering in Redis's place")
	h := &hand{asking: b.passages}
	defer failHand(h)
	s := b.passages[0].middleware.store
	redis.Retry(s.redis.client, b.job)
	numbers := b.job.Numbers
	var rows []int64
	for _, p := range b.passages {
		rows = append(rows, rowsOf(s, p.question, numbers, b.job.Crowded, p.now)...)
		if len(numbers) > 0 {
			numbers = numbers[p.question.call.Numbers:]
		}
	}
	h.asking = nil
	answered <- ticketFor(&batch{passages: b.passages, rows: rows})
}
