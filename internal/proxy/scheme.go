package proxy

import (
	"slices"
	"strings"

	"cached/internal/filter"
	"cached/internal/txn"
	"cached/internal/wire/header"
)

// With a TLS listener of our own, one key serves two schemes, and origins answer
// them differently: often with a redirect from one to the other. So every object
// varies on cache.SchemeField, whose value has all that an origin may take the
// scheme from. A visitor who lies about it gets a variant of their own, and a
// proxy in front that tells the truth keeps working.

// schemeClaims are the headers that frameworks read the scheme from, besides Forwarded.
var schemeClaims = [...]string{
	txn.ForwardedProto, "X-Forwarded-Protocol", "X-Forwarded-Scheme", "X-Forwarded-Ssl", "X-Forwarded-Port",
	"X-Scheme", "X-Url-Scheme", "Front-End-Https", "Https", "Ssl-Offloaded", "CF-Visitor", "CloudFront-Forwarded-Proto",
}

// describeScheme returns the request's value of cache.SchemeField.
func (r *Request) describeScheme() string {
	text := append(r.Arena.Begin(), "http"...)
	if r.secure {
		text = append(text, 's')
	}
	for _, field := range r.Header {
		i := slices.IndexFunc(schemeClaims[:], func(claim string) bool { return sameVariable(field.Name, claim) })
		switch {
		case i < 0 && !header.EqualFold(field.Name, "Forwarded"), r.connection.Drops(field, txn.HopByHop):
		case i < 0:
			text = appendForwardedProtos(text, field.Value)
		case strings.Contains(field.Name, "_"): // some origins drop these, and others do not
			text = appendClaim(text, field.Name, field.Value)
		default:
			text = appendClaim(text, schemeClaims[i], field.Value)
		}
	}
	return r.Arena.End(text)
}

// SchemeOf is for [cache.Config]: it describes a plain request by the scheme in an object's flags.
func SchemeOf(flags uint8) string {
	if filter.Flags(flags)&filter.Secure == 0 {
		return "http"
	}
	return string(appendClaim([]byte("https"), txn.ForwardedProto, "https"))
}

// appendClaim starts with a line feed, which no value can hold.
func appendClaim(text []byte, name, value string) []byte {
	return append(append(append(append(text, '\n'), name...), ": "...), value...)
}

// appendForwardedProtos leaves out the rest of the header, which names the visitor.
func appendForwardedProtos(text []byte, forwarded string) []byte {
	for element := range strings.SplitSeq(forwarded, ",") {
		for pair := range strings.SplitSeq(element, ";") {
			if name, value, _ := strings.Cut(pair, "="); header.EqualFold(header.Trim(name), "proto") {
				text = appendClaim(text, "Forwarded", value)
			}
		}
	}
	return text
}

// sameVariable reports whether CGI would make one variable of two header names.
func sameVariable(name, hyphenated string) bool {
	return len(name) == len(hyphenated) && header.EqualFold(strings.ReplaceAll(name, "_", "-"), hyphenated)
}
