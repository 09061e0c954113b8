package sluice

import (
	"html"
	"net/http"
	"strings"

	"github.com/sluice/sluice/internal/body"
	"github.com/sluice/sluice/internal/txt"
)

// wording is what responses say of one limit at one endpoint, worked out in New.
// Responses share its lists, since adding a value to a full one copies it.
type wording struct {
	size     int64
	isHidden bool // it shows only if it refuses

	// These are nil without the X-RateLimit headers.
	sets            []*quotaHeaders // the plain one
	setsAmongOthers []*quotaHeaders // that, and the one with the limit's name

	ietfName   string // up to what is left; "" without those headers
	ietfPolicy []string
	body       []string // to be joined with the wait in seconds
}

// quotaHeaders is one set of X-RateLimit headers.
type quotaHeaders struct {
	limit     string
	remaining string
	reset     string
	quota     []string
	isPlain   bool // only the tightest limit sends it
	isUnix    bool // the reset is a Unix time
}

func newQuotaHeaders(style *responseStyle, l *limit, suffix string) *quotaHeaders {
	return &quotaHeaders{
		limit:     http.CanonicalHeaderKey(limitHeader + suffix),
		remaining: http.CanonicalHeaderKey(remainingHeader + suffix),
		reset:     http.CanonicalHeaderKey(resetHeader + suffix),
		quota:     []string{txt.Decimal(l.count)},
		isPlain:   suffix == "",
		isUnix:    style.unixReset,
	}
}

func newWording(style *responseStyle, e *endpoint, l *limit) *wording {
	quota := txt.Decimal(l.count)
	window := txt.Decimal(wholeSeconds(l.window))
	w := &wording{size: l.size, isHidden: l.dryRun || l.guard, ietfPolicy: []string{`"` + l.name + `";q=` + quota + ";w=" + window}}
	if style.xHeaders {
		w.setsAmongOthers = []*quotaHeaders{newQuotaHeaders(style, l, ""), newQuotaHeaders(style, l, "-"+l.name)}
		w.sets = w.setsAmongOthers[:1]
	}
	if style.ietfHeaders {
		w.ietfName = `"` + l.name + `";r=`
	}
	if l.algorithm == algorithmConcurrent {
		w.ietfPolicy = []string{`"` + l.name + `";q=` + quota + `;qu="concurrent-requests"`}
	}
	text := refusalTemplate(style, e.texts)
	text = strings.ReplaceAll(text, "{limit}", quota)
	text = strings.ReplaceAll(text, "{window}", window)
	text = strings.ReplaceAll(text, "{endpoint}", e.name) // names need no escaping
	w.body = strings.Split(text, retryAfterMark)
	return w
}

// refusalTemplate gives the 429's body with its placeholders still in it.
func refusalTemplate(style *responseStyle, t *texts) string {
	const tooMany = "Too Many Requests"
	if style.template != "" {
		text := strings.ReplaceAll(style.template, "{message}", escapeFor(style.contentType, txt.Or(t.message, retryAdvice)))
		return strings.ReplaceAll(text, "{error}", escapeFor(style.contentType, txt.Or(t.errorText, tooMany)))
	}
	switch style.format {
	case formatNest:
		return txt.JSONObject(`"statusCode":429`, txt.TextField("message", txt.Or(t.message, tooMany)),
			txt.TextField("error", txt.Or(t.errorText, retryAdvice)), txt.RawField("retryAfter", retryAfterMark))
	case formatDanet:
		description := txt.Or(t.errorText, "ThrottlerException: "+tooMany)
		return txt.JSONObject(`"name":"ThrottlerException","status":429`, txt.TextField("description", description),
			txt.TextField("message", txt.Or(t.message, "429 - "+description)))
	case formatProblem:
		return txt.JSONObject(`"type":"about:blank"`, txt.TextField("title", txt.Or(t.errorText, tooMany)), `"status":429`,
			txt.TextField("detail", txt.Or(t.message, retryAdvice)), txt.RawField("retryAfter", retryAfterMark))
	}
	message := txt.Or(t.languages, defaultMessages)
	if t.message != "" && t.languages == "" {
		message = txt.JSONString(t.message)
	}
	return txt.JSONObject(`"statusCode":429`, txt.TextField("errorCode", txt.Or(t.errorText, "CORE.RATE_LIMIT_EXCEEDED")),
		txt.RawField("message", message), `"metadata":{"retryAfterSeconds":`+retryAfterMark+"}")
}

// problemBody words a response other than the 429 in the same format.
func problemBody(format string, p *body.Problem) string {
	status := int64(p.Status)
	title := http.StatusText(p.Status)
	switch format {
	case formatNest:
		return txt.JSONObject(txt.NumberField("statusCode", status), txt.TextField("message", p.Cause), txt.TextField("error", title))
	case formatDanet:
		return txt.JSONObject(txt.TextField("name", strings.ReplaceAll(title, " ", "")+"Exception"), txt.NumberField("status", status),
			txt.TextField("description", p.Cause), txt.TextField("message", txt.Decimal(status)+" - "+p.Cause))
	case formatProblem:
		return txt.JSONObject(`"type":"about:blank"`, txt.TextField("title", title), txt.NumberField("status", status), txt.TextField("detail", p.Cause))
	}
	return txt.JSONObject(txt.NumberField("statusCode", status), txt.TextField("errorCode", "CORE."+strings.ToUpper(strings.ReplaceAll(title, " ", "_"))),
		txt.RawField("message", txt.JSONObject(txt.TextField("en", p.Cause))))
}

func escapeFor(contentType, text string) string {
	if strings.Contains(contentType, "json") {
		quoted := txt.JSONString(text)
		return quoted[1 : len(quoted)-1]
	}
	if strings.Contains(contentType, "html") || strings.Contains(contentType, "xml") {
		return html.EscapeString(text)
	}
	return text
}
