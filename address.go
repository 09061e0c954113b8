package sluice

import (
	"net"
	"net/http"
	"net/netip"
	"strings"
)

const (
	longestAddress = len("ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff/128")
	shortestIPv4   = len("1.1.1.1")
	longestIPv4    = len("255.255.255.255")
	maxProxies     = 32
)

// addressPolicy says whose address a request counts against.
type addressPolicy struct {
	trusted    *addressSet // nil without trustedProxies
	hops       int
	header     string
	ipv6Prefix int
	byPeer     bool // no proxy is trusted
}

func readAddressPolicy(o *option) *addressPolicy {
	s := openSection(o, "trustedProxies hops header ipv6Prefix")
	p := &addressPolicy{trusted: readAddressSet(child(s, "trustedProxies"))}
	p.hops = int(readNumber(child(s, "hops"), 0, 0, maxProxies))
	p.ipv6Prefix = int(readNumber(child(s, "ipv6Prefix"), 64, 1, 128))
	p.byPeer = p.trusted == nil && p.hops == 0
	if p.trusted != nil && p.hops > 0 {
		fail(child(s, "hops"), "cannot be used with trustedProxies: keep one of them")
	}
	if header := child(s, "header"); header.present {
		p.header = http.CanonicalHeaderKey(readText(header))
		if !isHeaderName(p.header) {
			failValue(header, "must be a header's name, as in CF-Connecting-IP")
		}
		if p.byPeer {
			failValue(header, "could be sent by anyone: set clientIp.trustedProxies too")
		}
		if p.header == "X-Forwarded-For" {
			p.header = ""
		}
	}
	return p
}

// addressCaller is the caller for a limit by ip: an IPv4 address or an IPv6 network.
func addressCaller(v *visit) string {
	if v.address == "" {
		v.address = clientAddress(v.middleware.addresses, v.request)
	}
	if strings.IndexByte(v.address, ':') < 0 {
		return v.address
	}
	return networkOf(v.address, v.middleware.addresses.ipv6Prefix)
}

func networkOf(address string, bits int) string {
	parsed, err := netip.ParseAddr(address)
	if err != nil || parsed.Is4() || bits == 128 {
		return address
	}
	return netip.PrefixFrom(parsed, bits).Masked().String()
}

// clientAddress gives the client's whole address in its one canonical spelling.
func clientAddress(p *addressPolicy, r *http.Request) string {
	if p.hops > 0 {
		if address := addressBehindHops(p, r.Header); address != "" {
			return address
		}
	}
	peer := peerAddress(r.RemoteAddr)
	if p.trusted != nil && containsAddress(p.trusted, peer) {
		if address := addressBehindTrusted(p, r.Header); address != "" {
			return address
		}
	}
	return peer
}

// peerAddress trusts net/http to write an IPv4 peer canonically.
func peerAddress(remote string) string {
	if colon := strings.IndexByte(remote, ':'); colon >= shortestIPv4 && remote[0] != '[' {
		return remote[:colon]
	}
	if address := canonicalAddress(remote); address != "" {
		return address
	}
	return "unknown"
}

func addressBehindHops(p *addressPolicy, header http.Header) string {
	list := forwardedFor(header)
	entry := ""
	for hop := 0; hop < p.hops; hop++ {
		if list == "" {
			return ""
		}
		comma := strings.LastIndexByte(list, ',')
		entry = list[comma+1:]
		if comma < 0 {
			comma = 0
		}
		list = list[:comma]
	}
	if p.header != "" {
		return headerAddress(header[p.header])
	}
	return canonicalAddress(entry)
}

// addressBehindTrusted gives the right-most untrusted entry, or the left-most if all are trusted.
func addressBehindTrusted(p *addressPolicy, header http.Header) string {
	if p.header != "" {
		return headerAddress(header[p.header])
	}
	list := forwardedFor(header)
	for hop := 0; hop < maxProxies; hop++ {
		comma := strings.LastIndexByte(list, ',')
		address := canonicalAddress(list[comma+1:])
		if comma < 0 || address == "" || !containsAddress(p.trusted, address) {
			return address
		}
		list = list[:comma]
	}
	return ""
}

func forwardedFor(header http.Header) string {
	lines := header["X-Forwarded-For"]
	if len(lines) == 1 {
		return lines[0]
	}
	return strings.Join(lines, ",")
}

// headerAddress takes the last value, which is the one that the proxy added.
func headerAddress(lines []string) string {
	if len(lines) == 0 {
		return ""
	}
	last := lines[len(lines)-1]
	return canonicalAddress(last[strings.LastIndexByte(last, ',')+1:])
}

// canonicalAddress returns "" for text that is no address.
func canonicalAddress(text string) string {
	// ParseIP accepts IPv4 in one spelling only.
	if len(net.ParseIP(text)) > 0 && strings.IndexByte(text, ':') < 0 {
		return text
	}
	return respellAddress(text)
}

func respellAddress(text string) string {
	bare := strings.Trim(text, " \t\"")
	if host, _, err := net.SplitHostPort(bare); err == nil {
		bare = host
	}
	address, err := netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(bare, "["), "]"))
	if err != nil {
		return ""
	}
	return address.WithZone("").Unmap().String()
}
