package sluice

import (
	"net/url"
	"strings"
)

// readHTTPURL never shows the value, which often holds a secret.
func readHTTPURL(o *option) string {
	text := readText(o)
	parsed, err := url.Parse(text)
	if err != nil || parsed.Host == "" || (parsed.Scheme != "http" && parsed.Scheme != "https") {
		fail(o, "must be a URL that starts with https:// or http://")
	}
	return text
}

// describeHTTPError leaves out the URL, which net/http quotes and which may hold a secret.
func describeHTTPError(err error, target string) string {
	text := err.Error()
	if _, cause, quotesURL := strings.Cut(text, `": `); quotesURL {
		text = cause
	}
	return shorten(strings.ReplaceAll(text, target, ""), maxCauseLength)
}
