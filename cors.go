package sluice

import (
	"net/http"
	"strings"
)

const exposedHeaders = "Retry-After, X-RateLimit-Limit, X-RateLimit-Remaining, X-RateLimit-Reset, RateLimit, RateLimit-Policy"

// allowOrigin lets a page read a response that the backend's own CORS never sees.
func allowOrigin(style *responseStyle, header http.Header, r *http.Request, alsoExposed string) {
	header.Add("Vary", "Origin")
	origin := r.Header.Get("Origin")
	if style.origins[strings.ToLower(origin)] && origin != "*" {
		header.Set("Access-Control-Allow-Origin", origin)
		header.Set("Access-Control-Allow-Credentials", "true")
	} else if style.origins["*"] {
		header.Set("Access-Control-Allow-Origin", "*")
	} else {
		return
	}
	header.Set("Access-Control-Expose-Headers", exposedHeaders+alsoExposed)
}

// namedQuotaHeaders lists each limit's own headers, each after a comma.
func namedQuotaHeaders(style *responseStyle, q *question) string {
	names := ""
	for _, c := range q.checks {
		if q.shown > 1 && style.xHeaders && !c.limit.dryRun {
			named := c.limit.wording.setsAmongOthers[1]
			names += ", " + named.limit + ", " + named.remaining + ", " + named.reset
		}
	}
	return names
}
