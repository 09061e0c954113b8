package sluice

import (
	"html"
	"net/http"
	"strings"
)

// wording is what responses say of one limit at one endpoint, worked out in New.
type wording struct {
	quota      string
	names      *headerNames
	ietfName   string
	ietfPolicy string
	body       []string // to be joined with the wait in seconds
}

type headerNames struct {
	limit     string
	remaining string
	reset     string
}

func newHeaderNames(suffix string) *headerNames {
	return &headerNames{
		limit:     http.CanonicalHeaderKey(limitHeader + suffix),
		remaining: http.CanonicalHeaderKey(remainingHeader + suffix),
		reset:     http.CanonicalHeaderKey(resetHeader + suffix),
	}
}

func newWording(style *responseStyle, e *endpoint, l *limit) *wording {
	w := &wording{quota: decimal(l.count), names: newHeaderNames("-" + l.name), ietfName: `"` + l.name + `"`}
	window := decimal(wholeSeconds(l.window))
	w.ietfPolicy = w.ietfName + ";q=" + w.quota + ";w=" + window
	text := refusalTemplate(style, e.texts)
	text = strings.ReplaceAll(text, "{limit}", w.quota)
	text = strings.ReplaceAll(text, "{window}", window)
	text = strings.ReplaceAll(text, "{endpoint}", e.name) // names need no escaping
	w.body = strings.Split(text, retryAfterMark)
	return w
}

// refusalTemplate gives the 429's body with its placeholders still in it.
func refusalTemplate(style *responseStyle, t *texts) string {
	const tooMany = "Too Many Requests"
	if style.template != "" {
		text := strings.ReplaceAll(style.template, "{message}", escapeFor(style.contentType, textOr(t.message, retryAdvice)))
		return strings.ReplaceAll(text, "{error}", escapeFor(style.contentType, textOr(t.errorText, tooMany)))
	}
	switch style.format {
	case formatNest:
		return jsonObject(`"statusCode":429`, textField("message", textOr(t.message, tooMany)),
			textField("error", textOr(t.errorText, retryAdvice)), rawField("retryAfter", retryAfterMark))
	case formatDanet:
		description := textOr(t.errorText, "ThrottlerException: "+tooMany)
		return jsonObject(`"name":"ThrottlerException","status":429`, textField("description", description),
			textField("message", textOr(t.message, "429 - "+description)))
	case formatProblem:
		return jsonObject(`"type":"about:blank"`, textField("title", textOr(t.errorText, tooMany)), `"status":429`,
			textField("detail", textOr(t.message, retryAdvice)), rawField("retryAfter", retryAfterMark))
	}
	message := textOr(t.languages, defaultMessages)
	if t.message != "" && t.languages == "" {
		message = jsonString(t.message)
	}
	return jsonObject(`"statusCode":429`, textField("errorCode", textOr(t.errorText, "CORE.RATE_LIMIT_EXCEEDED")),
		rawField("message", message), `"metadata":{"retryAfterSeconds":`+retryAfterMark+"}")
}

// problemBody words a response other than the 429 in the same format.
func problemBody(format string, p *problem) string {
	status := int64(p.status)
	title := http.StatusText(p.status)
	switch format {
	case formatNest:
		return jsonObject(numberField("statusCode", status), textField("message", p.cause), textField("error", title))
	case formatDanet:
		return jsonObject(textField("name", strings.ReplaceAll(title, " ", "")+"Exception"), numberField("status", status),
			textField("description", p.cause), textField("message", decimal(status)+" - "+p.cause))
	case formatProblem:
		return jsonObject(`"type":"about:blank"`, textField("title", title), numberField("status", status), textField("detail", p.cause))
	}
	return jsonObject(numberField("statusCode", status), textField("errorCode", "CORE."+strings.ToUpper(strings.ReplaceAll(title, " ", "_"))),
		rawField("message", jsonObject(textField("en", p.cause))))
}

func escapeFor(contentType, text string) string {
	if strings.Contains(contentType, "json") {
		quoted := jsonString(text)
		return quoted[1 : len(quoted)-1]
	}
	if strings.Contains(contentType, "html") || strings.Contains(contentType, "xml") {
		return html.EscapeString(text)
	}
	return text
}
