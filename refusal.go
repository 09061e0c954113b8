package sluice

import (
	"net/http"
	"strconv"
	"strings"
)

// refusal is a 429, ready to be sent again, so that a flood from one caller costs the store one question a second.
type refusal struct {
	until  int64       // its Retry-After is right up to then
	header http.Header // its quota, until it is finished
	names  []string    // all its headers from then on, as the interpreter is slow to go through a map
	values [][]string
	body   []byte

	exceeded  *int64 // of the question's counters
	record    *refusalRecord
	cause     *check
	watchedAt int64  // when the audit log last heard of this caller
	exposed   string // the headers that a page may read beyond the usual ones
}

// noRefusal stands for that of a question that has had none.
var noRefusal = &refusal{}

var (
	refusalHeaders = []string{"Retry-After", "Content-Type", "Cache-Control"} // full, so that adding to it copies it
	noStore        = []string{"no-store"}
)

// startRefusal gives the request a refusal by that check, which is yet to be worded, and gives the next step.
func startRefusal(p *passage, c *check) int {
	q := p.question
	rows := p.rows
	if rows[c.at] == verdictDenied {
		p.refusal = noRefusal
		return stepUnavailable
	}
	if q.settles {
		c = allowForUnsettled(q, rows)
	}
	last := p.refusal
	sent := new(refusal)
	*sent = *last
	sent.cause = c
	sent.header = http.Header{}
	p.refusal = sent
	if last.cause != c || p.now-last.watchedAt >= quietSpell/2 || (q.hasBans && hasVerdict(q.checks, rows, verdictBanStarted)) {
		return stepIntroduce
	}
	return stepRefuse
}

// introduceRefusal does what need not be done again while one check goes on refusing.
func introduceRefusal(p *passage) {
	m := p.middleware
	sent := p.refusal
	sent.watchedAt = p.now
	sent.record = watchRefusal(revisit(m, p.request, p.now), p, sent.cause)
	sent.exceeded = &p.question.counters.exceeded
	if m.response.origins != nil {
		sent.exposed = namedQuotaHeaders(m.response, p.question)
	}
	finishRefusals([]*passage{p})
}

// finishRefusals words new refusals, lets each stand if the store would give it again, and sends them.
func finishRefusals(passages []*passage) {
	arrivalLock <- true
	defer unlock(arrivalLock)
	for _, p := range passages {
		sent := p.refusal
		wait := p.rows[sent.cause.at+rowWait]
		seconds := strconv.FormatInt((wait+999)/1000, 10)
		sent.until = p.now + (wait-1)%1000 + 1
		sent.body = []byte(strings.Join(sent.cause.limit.wording.body, seconds))
		names := refusalHeaders
		values := [][]string{{seconds}, p.middleware.response.contentTypes, noStore}
		for name, lines := range sent.header {
			names = append(names, name)
			values = append(values, lines)
		}
		sent.header = nil
		sent.names = names
		sent.values = values

		q := p.question
		isRepeatable := q.weight > 0
		for _, c := range q.checks {
			if p.rows[c.at+rowLocal] != 0 || (c.limit.isVolatile && p.rows[c.at] == verdictOver) {
				isRepeatable = false
			}
		}
		if isRepeatable {
			if q.refusal == noRefusal {
				makeRoom(p.middleware.questions, refusalWeight+len(sent.body)+headerWeight*len(names))
			}
			q.refusal = sent
		}
	}
	sendRefusals(passages)
}

// sendRefusals is the one place that counts a 429 and sets its headers. It needs arrivalLock, and clears each passage that it hands back.
func sendRefusals(passages []*passage) {
	var (
		sent   *refusal
		header http.Header
		values [][]string
	)
	for i, p := range passages {
		sent = p.refusal
		header = p.writer.Header()
		values = sent.values
		for at, name := range sent.names {
			header[name] = values[at]
		}
		*sent.exceeded++
		sent.record.count++
		passages[i] = nil
		if p.middleware.attendsRefusals || p.request.Method == methodPost {
			p.steps <- stepAttend
		} else {
			p.steps <- stepRefuse
		}
	}
}

// attendRefusal does what depends on more of the request than its question does. It reports whether it has answered.
func attendRefusal(p *passage) bool {
	m := p.middleware
	if m.alerts != nil {
		countRefusal(revisit(m, p.request, storeTime(m.store)), p.refusal.record.caller, p.refusal.record.who)
	}
	if m.response.origins != nil {
		allowOrigin(m.response, p.writer.Header(), p.request, p.refusal.exposed)
	}
	if p.request.Method == methodPost && refusedAsGRPC(p.writer, p.request, nil) {
		return true
	}
	p.steps <- stepRefuse
	return false
}
