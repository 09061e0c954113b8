package sluice

import (
	"encoding/base64"
	"net/http"
	"net/url"
	"strings"
)

// bodyAccess says how far reading a value may go with the request's body.
const (
	bodyNeeded  = 0
	bodyIfHandy = 1 // a small JSON or form body, and never a cause to refuse
	bodyIfRead  = 2 // only one that was read already
)

const maxCookiePairs = 1000

// attributeValue gives the value that the app will see, or "". If backends
// would see different values, it records a problem in the visit.
func attributeValue(v *visit, a *attribute, access int) string {
	for _, from := range a.sources {
		value := ""
		if from.kind == sourceClaim {
			if !v.tokenRead {
				readToken(v)
			}
			if v.token != nil {
				value = v.token.values[from.claim]
			}
		} else {
			value = requestValue(v, from, a.isEmail, access)
		}
		if a.isEmail {
			value = canonicalEmail(value)
		}
		if value != "" || v.problem != nil {
			return value
		}
	}
	return ""
}

func requestValue(v *visit, from *source, isEmail bool, access int) string {
	r := v.request
	switch from.kind {
	case sourceRedis:
		if tenant := tenantOf(v); tenant != "" {
			return storedPlan(v.middleware.store.redis, from.name, tenant, storeTime(v.middleware.store))
		}
		return ""
	case sourceHeader:
		return oneValue(v, from, r.Header[from.name], isEmail)
	case sourceIP:
		return addressCaller(v)
	case sourceGlobal:
		return sourceGlobal
	}
	return parsedValue(v, from, isEmail, access)
}

func parsedValue(v *visit, from *source, isEmail bool, access int) string {
	r := v.request
	found := &readings{}
	switch from.kind {
	case sourceHost:
		return requestHost(r)
	case sourcePath:
		return pathParameter(v.route, from.name)
	case sourceToken:
		return canonicalCredential(authorization(v))
	case sourceCookie:
		readCookies(found, r.Header["Cookie"], from.name)
	case sourceQuery:
		readForm(found, r.URL.RawQuery, from.name)
	case sourceBody:
		return bodyValue(v, from, isEmail, access)
	}
	if found.problem != nil {
		v.problem = found.problem
		return ""
	}
	return oneValue(v, from, found.values, isEmail)
}

// readings collects every value that some backend would take for one name.
type readings struct {
	values  []string
	fields  int // how many were looked at
	problem *problem
}

// oneValue gives the value that all readings agree on.
func oneValue(v *visit, from *source, values []string, isEmail bool) string {
	if len(values) > maxBodyFields {
		v.problem = tooManyFields()
		return ""
	}
	agreed := ""
	for i, value := range values {
		if isEmail {
			value = canonicalEmail(value)
		}
		if i > 0 && value != agreed {
			v.problem = badRequest(from.kind + " " + from.name + " is given more than once, with different values")
			return ""
		}
		agreed = value
	}
	return agreed
}

func canonicalEmail(text string) string {
	return strings.ToLower(trimSpace(text))
}

// tenantOf serves plans, which may need the body for it.
func tenantOf(v *visit) string {
	if !v.tenantRead {
		v.tenant = attributeValue(v, v.middleware.attributes.tenant, bodyNeeded)
		v.tenantRead = v.problem == nil
	}
	return v.tenant
}

// observedTenant gives the tenant for those who only watch. It reads no body.
func observedTenant(v *visit) string {
	if !v.tenantRead && v.middleware.mayHaveTenants {
		v.tenant = peekValue(v, v.middleware.attributes.tenant, bodyIfRead)
		v.tenantRead = true
	}
	return v.tenant
}

var authorizationSource = &source{kind: sourceHeader, name: "Authorization"}

func authorization(v *visit) string {
	values := v.request.Header["Authorization"]
	if len(values) == 1 {
		return values[0]
	}
	return oneValue(v, authorizationSource, values, false)
}

// credential is the word after the scheme, or the only word. Backends commonly
// split at spaces and ignore the rest.
func credential(header string) string {
	words := strings.Fields(header)
	if len(words) == 0 {
		return ""
	}
	if len(words) == 1 {
		return words[0]
	}
	return words[1]
}

// canonicalCredential gives one spelling to the base64 in a Basic credential or
// a JWT's signature, which decoders accept in several.
func canonicalCredential(header string) string {
	text := credential(header)
	encodedFrom := 0
	if strings.HasPrefix(text, "eyJ") && strings.Count(text, ".") == 2 {
		encodedFrom = strings.LastIndexByte(text, '.') + 1
	} else if !strings.HasPrefix(strings.ToLower(header), "basic") {
		return text
	}
	decoded, err := decodeBase64(text[encodedFrom:])
	if err != nil {
		return text
	}
	return text[:encodedFrom] + base64.RawURLEncoding.EncodeToString(decoded)
}

// decodeBase64 accepts either alphabet, with or without padding.
func decodeBase64(text string) ([]byte, error) {
	urlSafe := strings.ReplaceAll(strings.ReplaceAll(strings.TrimRight(text, "="), "+", "-"), "/", "_")
	return base64.RawURLEncoding.DecodeString(urlSafe)
}

// readCookies does not use net/http, which drops values that other backends accept.
func readCookies(found *readings, headers []string, name string) {
	pairs := strings.SplitN(strings.Join(headers, ";"), ";", maxCookiePairs+1)
	if len(pairs) > maxCookiePairs {
		found.problem = newProblem(http.StatusRequestHeaderFieldsTooLarge, "the request has more than 1000 cookies")
		return
	}
	for _, pair := range pairs {
		key, value, _ := strings.Cut(pair, "=")
		if strings.TrimSpace(key) != name {
			continue
		}
		value = strings.TrimSpace(value)
		if len(value) >= 2 && value[0] == '"' && value[len(value)-1] == '"' {
			value = value[1 : len(value)-1]
			if strings.Contains(value, `\`) {
				found.problem = badRequest("cookie " + name + " has a backslash escape, which servers read differently")
			}
		}
		if decoded, err := url.PathUnescape(value); err == nil {
			value = decoded
		}
		found.values = append(found.values, value)
	}
}

// peekValue reads an attribute for a purpose that must not refuse the request.
func peekValue(v *visit, a *attribute, access int) string {
	earlier := v.problem
	value := attributeValue(v, a, access)
	v.problem = earlier
	return value
}
