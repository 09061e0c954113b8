package sluice

import (
	"net/http"
	"sync/atomic"

	"github.com/sluice/sluice/internal/body"
)

var bugProblem = &body.Problem{Status: http.StatusInternalServerError, Cause: "the rate limiter failed"}

func writeUnavailable(p *passage) {
	atomic.AddInt64(&p.question.counters.unavailable, 1)
	p.writer.Header().Set("Retry-After", "1")
	writeProblem(p, &body.Problem{Status: http.StatusServiceUnavailable, Cause: "the rate limiter cannot reach its store"})
}

// writeProblem sends any answer of Sluice's own but a 429.
func writeProblem(p *passage, problem *body.Problem) {
	style := p.middleware.response
	header := p.writer.Header()
	if style.origins != nil {
		allowOrigin(style, header, p.request, "")
	}
	if refusedAsGRPC(p.writer, p.request, problem) {
		return
	}
	writeBody(p.writer, header, problem.Status, formatContentType(style.format), problemBody(style.format, problem))
}

func writeBody(w http.ResponseWriter, header http.Header, status int, contentType, text string) {
	header["Content-Type"] = []string{contentType}
	header["Cache-Control"] = []string{"no-store"}
	w.WriteHeader(status)
	_, _ = w.Write([]byte(text))
}
