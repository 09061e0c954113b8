package sluice

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"strconv"
	"strings"
)

// spaces is everything that Go, JavaScript or Python trims from a string.
const spaces = " \t\n\v\f\r\x1c\x1d\x1e\x1f\u0085\u00a0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a\u2028\u2029\u202f\u205f\u3000\ufeff"

const byteOrderMark = "\ufeff"

func trimSpace(text string) string {
	return strings.Trim(text, spaces)
}

func decimal(number int64) string {
	return strconv.FormatInt(number, 10)
}

// shorten cuts text to about size bytes. The result is valid UTF-8.
func shorten(text string, size int) string {
	if len(text) > size {
		return strings.ToValidUTF8(text[:size], "") + "…"
	}
	return strings.ToValidUTF8(text, "\ufffd")
}

// digest is the first 128 bits of text's SHA-256, in hexadecimal.
func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:16])
}

// jsonString writes text as a JSON string, with markup and line breaks escaped.
func jsonString(text string) string {
	encoded, _ := json.Marshal(text) // cannot fail for a string
	return string(encoded)
}

// textField, numberField and rawField each write one member for jsonObject.
func textField(name, text string) string {
	return rawField(name, jsonString(text))
}

func numberField(name string, number int64) string {
	return rawField(name, decimal(number))
}

func rawField(name, encoded string) string {
	return `"` + name + `":` + encoded
}

func jsonObject(fields ...string) string {
	return "{" + strings.Join(fields, ",") + "}"
}

func jsonArray(elements []string) string {
	return "[" + strings.Join(elements, ",") + "]"
}

func textOr(text, fallback string) string {
	if text == "" {
		return fallback
	}
	return text
}
