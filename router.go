package sluice

import (
	"net/http"
	"net/url"
	"path"
	"strings"
)

// router finds a request's endpoint in time that does not grow with their number.
type router struct {
	// branches is a tree of path segments, flattened: its keys are "/orders",
	// "/orders/ONE" and so on, and "" is the root.
	branches map[string]*branch
	// literal leads from a method and a path, exactly as written, to their endpoint.
	literal     map[string]*endpoint
	roots       map[string]bool // the first segment of each pattern
	hasWildRoot bool
	hasHosts    bool
	unmatched   *route
}

type branch struct {
	routes []*route // the most specific first
}

// route is a pattern that a request matched.
type route struct {
	endpoint *endpoint
	pattern  *pattern
	segments []string // the request's, if the pattern has parameters
	odd      bool     // the request's path is not spelled as the pattern's
}

func newRouter() *router {
	return &router{branches: map[string]*branch{}, literal: map[string]*endpoint{}, roots: map[string]bool{}}
}

// addRoute returns the endpoint that already has the same pattern, if any.
func addRoute(t *router, p *pattern, e *endpoint) *endpoint {
	key := ""
	end := branchAt(t, key)
	for _, segment := range p.segments {
		key += "/" + segment
		end = branchAt(t, key)
	}
	added := &route{endpoint: e, pattern: p}
	if len(p.segments) == 0 {
		t.roots[""] = true
	} else {
		t.roots[p.segments[0]] = true
		t.hasWildRoot = t.roots[anySegment] || t.roots[anySegments]
	}
	t.hasHosts = t.hasHosts || p.host != ""
	position := 0
	for _, other := range end.routes {
		if other.pattern.method == p.method && other.pattern.host == p.host {
			return other.endpoint
		}
		if specificity(other.pattern) >= specificity(p) {
			position++
		}
	}
	end.routes = append(end.routes, added)
	copy(end.routes[position+1:], end.routes[position:])
	end.routes[position] = added
	return nil
}

func branchAt(t *router, key string) *branch {
	if t.branches[key] == nil {
		t.branches[key] = &branch{}
	}
	return t.branches[key]
}

// specificity orders patterns of one path: a host outranks a method, and HEAD
// outranks the GET that covers it.
func specificity(p *pattern) int {
	rank := 0
	if p.host != "" {
		rank += 4
	}
	if p.method != "" {
		rank++
	}
	if p.method == http.MethodHead {
		rank++
	}
	return rank
}

// indexLiterals settles in advance the requests that need no search. It leaves
// out OPTIONS, which may be a preflight, and paths that depend on the host.
func indexLiterals(t *router, adminPath string) {
	for _, b := range t.branches {
		for _, candidate := range b.routes {
			p := candidate.pattern
			written := "/" + strings.Join(p.written, "/")
			if p.slashAtEnd {
				written += "/"
			}
			if len(p.parameters) > 0 || b.routes[0].pattern.host != "" || (adminPath != "" && strings.HasPrefix(written, adminPath)) {
				continue
			}
			for _, method := range strings.Fields(textOr(p.method, "GET HEAD POST PUT PATCH DELETE")) {
				if method != http.MethodOptions && pickRoute(b, &http.Request{Method: method}, true) == candidate {
					t.literal[method+written] = candidate.endpoint
				}
			}
		}
	}
}

// needsFullPath stands for a request that no shortcut may serve.
var needsFullPath = &endpoint{way: inFull}

// plainEndpoint gives a request's endpoint, if it has just one.
func plainEndpoint(m *middleware, r *http.Request) *endpoint {
	if r.Method == http.MethodOptions {
		return needsFullPath
	}
	if m.adminPath != "" {
		if strings.HasPrefix(r.URL.Path, m.adminPath) {
			return needsFullPath
		}
	}
	if len(m.endpoints) == 1 || isOutsideRoots(m.router, r.URL.Path) {
		return m.unmatched
	}
	return searchEndpoint(m.router, r)
}

// isOutsideRoots reports a path whose first segment no pattern has, under any reading.
func isOutsideRoots(t *router, target string) bool {
	if t.hasWildRoot || strings.ContainsAny(target, `;\#`) || strings.Contains(target, "/.") {
		return false
	}
	root, _, _ := strings.Cut(strings.TrimLeft(target, "/"), "/")
	return !t.roots[strings.ToLower(root)]
}

func searchEndpoint(t *router, r *http.Request) *endpoint {
	if e := t.literal[r.Method+r.URL.Path]; e != nil && r.URL.RawPath == "" {
		return e
	}
	found := findRoutes(t, r)[0]
	if found.odd {
		return needsFullPath
	}
	return found.endpoint
}

// findRoutes returns the request's route. Backends differ on what an odd path
// means, so such a path may have several, and all of them count.
func findRoutes(t *router, r *http.Request) []*route {
	target := r.URL.Path
	if target == "" || target[0] != '/' || strings.ContainsAny(target, `;\#`) || (r.URL.RawPath != "" && isOddlyEscaped(r.URL)) {
		return findOddRoutes(t, r)
	}
	slashAtEnd := len(target) > 1 && target[len(target)-1] == '/'
	if cleaned := path.Clean(target); cleaned != target && (cleaned == "/" || cleaned+"/" != target) {
		return findOddRoutes(t, r)
	}
	segments := splitPath(target)
	found := matchBranch(t, r, "", segments, true)
	if found != nil && found.endpoint.exacting && !spelledAsWritten(found.pattern, segments, slashAtEnd) {
		return findOddRoutes(t, r)
	}
	if found == nil {
		return []*route{t.unmatched}
	}
	return []*route{{endpoint: found.endpoint, pattern: found.pattern, segments: segments}}
}

// isOddlyEscaped reports an escape that hides a slash, a dot, a letter or a digit.
// A path too long to look through is taken to have one.
func isOddlyEscaped(target *url.URL) bool {
	rest := target.RawPath
	if len(rest) > maxPatternLength {
		return true
	}
	for {
		at := strings.IndexByte(rest, '%')
		if at < 0 || at+3 > len(rest) {
			return false
		}
		hidden, err := url.PathUnescape(rest[at : at+3])
		if err != nil || strings.ContainsAny(hidden, lettersAndMarks+"./~") {
			return true
		}
		rest = rest[at+3:]
	}
}

func findOddRoutes(t *router, r *http.Request) []*route {
	var routes []*route
	for _, segments := range pathReadings(r.URL) {
		found := matchBranch(t, r, "", segments, false)
		if found != nil && !hasEndpoint(routes, found.endpoint) {
			routes = append(routes, &route{endpoint: found.endpoint, pattern: found.pattern, segments: segments, odd: true})
		}
	}
	if len(routes) == 0 {
		return []*route{t.unmatched}
	}
	return routes
}

func hasEndpoint(routes []*route, e *endpoint) bool {
	for _, known := range routes {
		if known.endpoint == e {
			return true
		}
	}
	return false
}

// matchBranch descends from key, and tries a literal before {name} before {name...}.
func matchBranch(t *router, r *http.Request, key string, segments []string, maySkip bool) *route {
	here := t.branches[key]
	if here == nil {
		return nil
	}
	var found *route
	if len(segments) == 0 {
		found = pickRoute(here, r, maySkip)
	} else {
		if strings.IndexByte(segments[0], '/') < 0 {
			found = matchBranch(t, r, key+"/"+strings.ToLower(segments[0]), segments[1:], maySkip)
		}
		if found == nil {
			found = matchBranch(t, r, key+"/"+anySegment, segments[1:], maySkip)
		}
	}
	if found == nil {
		if rest := t.branches[key+"/"+anySegments]; rest != nil {
			found = pickRoute(rest, r, maySkip)
		}
	}
	return found
}

func pickRoute(b *branch, r *http.Request, maySkip bool) *route {
	for _, candidate := range b.routes {
		p := candidate.pattern
		if candidate.endpoint.skip && !maySkip {
			continue
		}
		covered := p.method == "" || p.method == r.Method || (p.method == http.MethodGet && r.Method == http.MethodHead)
		if !covered && (candidate.endpoint.skip || !strings.EqualFold(p.method, r.Method)) {
			continue
		}
		if p.host == "" || p.host == requestHost(r) {
			return candidate
		}
	}
	return nil
}

// requestHost is the Host header in lower case, without its port or final dot.
func requestHost(r *http.Request) string {
	host := strings.ToLower(r.Host)
	if colon := strings.LastIndexByte(host, ':'); colon > strings.LastIndexByte(host, ']') {
		host = host[:colon]
	}
	return strings.TrimSuffix(host, ".")
}

// pathParameter gives the request's value for {name}, or "".
func pathParameter(matched *route, name string) string {
	if matched.pattern == nil {
		return ""
	}
	index, found := matched.pattern.parameters[name]
	if !found {
		return ""
	}
	if matched.pattern.segments[index] == anySegments {
		return strings.Join(matched.segments[index:], "/")
	}
	return matched.segments[index]
}

// isPreflight reports a browser's CORS preflight, which no backend acts on.
func isPreflight(r *http.Request) bool {
	return r.ContentLength == 0 && r.Header.Get("Origin") != "" && r.Header.Get("Access-Control-Request-Method") != ""
}
