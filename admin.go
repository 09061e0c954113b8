package sluice

import (
	"crypto/subtle"
	"net/http"
	"net/url"
	"path"
	"strings"

	"github.com/sluice/sluice/internal/clientip"
	"github.com/sluice/sluice/internal/dashboard"
	"github.com/sluice/sluice/internal/option"
	"github.com/sluice/sluice/internal/report"
	"github.com/sluice/sluice/internal/txt"
)

const (
	leastTokenLength    = 16
	wrongTokensAMinute  = 10
	adminAuthentication = `Basic realm="Sluice: any user name, and the admin token as the password", charset="UTF-8"`
)

var adminMethods = map[string]string{
	"": "GET, HEAD", "/metrics": "GET, HEAD", "/api/overview": "GET, HEAD", "/api/search": "POST",
	"/api/callers": "GET, HEAD, DELETE", "/api/bans": "GET, HEAD, POST, DELETE", "/api/overrides": "GET, HEAD, POST, DELETE",
}

func readAdmin(m *middleware, o *option.Option) {
	if !o.Present {
		return
	}
	written := option.ReadText(o)
	m.adminPath = path.Clean(written)
	m.pastAdminPath = m.adminPath + "\xff"
	if !strings.HasPrefix(written, "/") || strings.Trim(written, txt.LettersAndMarks+"./~") != "" {
		option.FailValue(o, "must be a plain path, as in /_ratelimit")
	}
	token := txt.TrimSpace(option.ReadVariable(o, option.AdminTokenVariable))
	if len(token) < leastTokenLength {
		option.FailValue(o, "needs "+option.AdminTokenVariable+", of 16 characters or more, in Traefik's environment")
	}
	m.adminToken = txt.Digest(token)
}

// serveAdmin takes a request whose path starts with adminPath, and reports
// whether it was one for the admin routes.
func serveAdmin(m *middleware, w http.ResponseWriter, r *http.Request) bool {
	name := strings.TrimPrefix(r.URL.Path, strings.TrimSuffix(m.adminPath, "/"))
	if name != "" && name[0] != '/' {
		return false
	}
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if !admitOperator(m, w, r) {
		return true
	}
	name = strings.TrimSuffix(name, "/")
	allowed := adminMethods[name]
	if allowed == "" {
		writeAdminError(w, http.StatusNotFound, "there is no such admin route")
		return true
	}
	if txt.FindFolded(strings.Split(allowed, ", "), r.Method) != r.Method {
		w.Header().Set("Allow", allowed)
		writeAdminError(w, http.StatusMethodNotAllowed, "this route takes "+allowed)
		return true
	}
	if r.Method != http.MethodGet && r.Method != http.MethodHead && isCrossSite(r) {
		writeAdminError(w, http.StatusForbidden, "another site's page cannot use this route")
		return true
	}
	serveAdminRoute(m, w, r, name)
	return true
}

func serveAdminRoute(m *middleware, w http.ResponseWriter, r *http.Request, name string) {
	now := storeTime(m.store)
	switch name {
	case "":
		w.Header().Set("Content-Security-Policy", dashboard.Policy())
		w.Header().Set("Referrer-Policy", "same-origin")
		writeBody(w, w.Header(), http.StatusOK, "text/html; charset=utf-8", dashboard.Page)
	case "/metrics":
		writeBody(w, w.Header(), http.StatusOK, report.PrometheusContentType, prometheusText(registered()))
	case "/api/overview":
		writeJSON(w, http.StatusOK, overview(registered(), now))
	default:
		catchUp(now)
		serveCallerRoute(w, r, name, clientip.Of(m.addresses, r), now)
	}
}

func serveCallerRoute(w http.ResponseWriter, r *http.Request, name, operator string, now int64) {
	kind := "ban"
	if name == "/api/overrides" {
		kind = "override"
	}
	if name == "/api/callers" || name == "/api/search" {
		serveCallers(w, r, operator, now)
	} else if r.Method == http.MethodPost {
		serveNewOrder(w, r, kind, operator, now)
	} else if r.Method == http.MethodDelete {
		serveEnding(w, r.URL.Query().Get("id"), kind, operator, now)
	} else if kind == "ban" {
		serveBans(w, r, now)
	} else {
		serveOverrides(w, now)
	}
}

// admitOperator answers the request itself unless it carries the token. An
// address that has guessed too often is refused even the right one, or guessing
// would go on as before. It counts in memory, so that it works without Redis.
func admitOperator(m *middleware, w http.ResponseWriter, r *http.Request) bool {
	_, offered, isBasic := r.BasicAuth()
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); !isBasic && strings.EqualFold(scheme, "Bearer") {
		offered = strings.TrimSpace(token)
	}
	// Digests have one length, so the comparison does not tell the token's.
	right := subtle.ConstantTimeCompare([]byte(txt.Digest(offered)), []byte(m.adminToken)) == 1
	if offered != "" {
		mode := modeTake
		if right {
			mode = modePeek
		}
		row := make([]int64, rowWidth)
		guess := newCheck(m.store, ownLimit(m.scope, "admin", wrongTokensAMinute), addressCaller(revisit(m, r, 0)))
		applyInMemory(m.store.memory, []*check{guess}, row, mode, storeTime(m.store))
		if row[rowVerdict] != verdictRoom {
			w.Header().Set("Retry-After", txt.Decimal(wholeSeconds(row[rowWait])))
			writeAdminError(w, http.StatusTooManyRequests, "too many wrong tokens came from this address")
			return false
		}
	}
	if !right {
		w.Header().Set("WWW-Authenticate", adminAuthentication)
		writeAdminError(w, http.StatusUnauthorized, "send "+option.AdminTokenVariable+" as a Bearer token or a Basic password")
	}
	return right
}

// isCrossSite matters because a browser adds Basic credentials by itself, and
// another middleware on the router may answer preflights.
func isCrossSite(r *http.Request) bool {
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site != "same-origin"
	}
	origin := r.Header.Get("Origin")
	parsed, err := url.Parse(origin)
	return origin != "" && (err != nil || !strings.EqualFold(parsed.Host, r.Host))
}

func writeJSON(w http.ResponseWriter, status int, encoded string) {
	writeBody(w, w.Header(), status, jsonContentType, encoded+"\n")
}

func writeAdminError(w http.ResponseWriter, status int, cause string) {
	writeJSON(w, status, txt.JSONObject(txt.TextField("error", cause)))
}
