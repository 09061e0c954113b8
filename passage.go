package sluice

import (
	"net/http"
	"strings"

	"github.com/sluice/sluice/internal/route"
)

// passage is one request on its way. It belongs to one loop at a time, or to the request's own goroutine.
type passage struct {
	middleware *middleware
	writer     http.ResponseWriter
	request    *http.Request
	steps      chan int // gives it back to its own goroutine, with what is to be done there

	// Each is set when it is known, and that work is then not done again.
	match    *route.Match
	sources  []*source // of the facts that are yet to be read
	facts    string
	question *question
	rows     []int64
	header   http.Header // the response's, once it has a quota

	now       int64
	refusal   *refusal // the question's last, until the request has one of its own
	isSampled bool
	isCounted bool // it has passed, and only its headers remain to be worded
}

// The steps of a request's own goroutine: those that end it, and any that may wait or take long.
const (
	stepPass int = iota
	stepRefuse
	stepRoute
	stepReadValues
	stepWorkOut
	stepAsk
	stepWatch
	stepIntroduce
	stepAttend
	stepUnavailable
	stepFail
)

// takeStep reports whether it has served the request. If not, another step will follow.
func takeStep(p *passage, step int, next http.Handler) bool {
	switch step {
	case stepRoute:
		return findEndpoint(p, next)
	case stepReadValues:
		readValues(p)
	case stepWorkOut:
		workOut(p)
	case stepAsk:
		return askAlone(p, next)
	case stepWatch:
		return watch(p, next)
	case stepIntroduce:
		introduceRefusal(p)
	case stepAttend:
		return attendRefusal(p)
	case stepUnavailable:
		writeUnavailable(p)
		return true
	default:
		writeProblem(p, bugProblem)
		return true
	}
	return false
}

func findEndpoint(p *passage, next http.Handler) bool {
	if servedAside(p, next) {
		return true
	}
	if p.match = route.Find(p.middleware.routes, p.request); p.match == nil {
		workOut(p)
	} else {
		arrivals <- p
	}
	return false
}

// servedAside reports whether it has served a request that no limit applies to: one with no path, an admin route or a preflight.
func servedAside(p *passage, next http.Handler) bool {
	m := p.middleware
	r := p.request
	if r.URL.Opaque != "" {
		writeProblem(p, opaqueTarget)
		return true
	}
	if m.adminPath != "" && strings.HasPrefix(r.URL.Path, m.adminPath) && serveAdmin(m, p.writer, r) {
		return true
	}
	if r.Method != methodOptions || !route.IsPreflight(r) || (m.denials != nil && isDenied(revisit(m, r, storeTime(m.store)))) {
		return false
	}
	next.ServeHTTP(p.writer, r)
	return true
}

func readValues(p *passage) {
	if p.facts = withValues(p.facts, p.middleware, p.sources, p.match, p.request); p.facts == "" {
		workOut(p)
	} else {
		arrivals <- p
	}
}

func workOut(p *passage) {
	p.question = newQuestion(p.middleware, p.match, p.request, p.facts, storeTime(p.middleware.store))
	arrivals <- p
}

// askAlone takes a question that cannot be asked at once, or leaves nothing to ask.
func askAlone(p *passage, next http.Handler) bool {
	q := p.question
	if q.problem != nil {
		writeProblem(p, q.problem)
		return true
	}
	if len(q.checks) == 0 {
		return passOn(p, next)
	}
	if q.mode == modeTake {
		p.rows = askStore(p.middleware.store, q, p.now)
	} else {
		p.rows = askOrHold(p.middleware.store, q, p.request, p.now)
	}
	respondTo(p)
	return false
}

// watch takes a request that has passed.
func watch(p *passage, next http.Handler) bool {
	if p.question.hasDryRun {
		watchDryRuns(p)
	}
	if p.isSampled {
		takeSample(p.middleware, p.question, p.rows, p.request)
	}
	return passOn(p, next)
}

func passOn(p *passage, next http.Handler) bool {
	if p.question.settles {
		serveAndSettle(p, next)
		return true
	}
	p.steps <- stepPass
	return false
}
