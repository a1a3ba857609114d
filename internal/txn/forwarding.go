package txn

import (
	"slices"
	"unsafe"

	"cached/internal/observe/txlog"
	"cached/internal/wire/header"
	"cached/internal/wire/http1"
)

// ForwardedProto is the request header that tells the origin of a client's scheme.
const ForwardedProto = "X-Forwarded-Proto"

// DropRules says where a header field is left out.
type DropRules uint8

// The places where a field may be left out.
const (
	DropFromPass   DropRules = 1 << iota // the request of a pass
	DropFromFetch                        // the request of a fetch for the cache
	DropFromObject                       // a stored response
	DropFromPassed                       // a response that is not stored
	HopByHop                             // it concerns one connection only
	// endToEnd fields may not be named in Connection: a client could otherwise
	// have them removed after VCL has seen them.
	endToEnd

	connectionField = DropFromPass | DropFromFetch | DropFromObject | DropFromPassed | HopByHop
)

type fieldRule struct {
	name  string
	rules DropRules
}

// fieldRules is indexed by the length of the name.
var fieldRules = func() (byLength [26][]fieldRule) {
	add := func(rules DropRules, names ...string) {
		for _, name := range names {
			byLength[len(name)] = append(byLength[len(name)], fieldRule{name, rules})
		}
	}
	add(connectionField, "Connection", "HTTP2-Settings", "Keep-Alive", "Proxy-Connection", "TE", "Trailer",
		"Transfer-Encoding", "Upgrade")
	add(DropFromPass|DropFromFetch|DropFromObject, "Accept-Ranges")
	add(endToEnd|DropFromObject|DropFromPassed, "Age")
	add(endToEnd|DropFromFetch|DropFromObject, "Content-Range", "Range", "Proxy-Authenticate", "Proxy-Authorization",
		"Proxy-Authentication-Info")
	add(endToEnd|DropFromFetch, "Cache-Control", "If-Match", "If-Modified-Since", "If-None-Match", "If-Range",
		"If-Unmodified-Since")
	add(endToEnd, "Accept", "Accept-Charset", "Accept-Encoding", "Accept-Language", "Allow", "Authorization",
		"Content-Encoding", "Content-Language", "Content-Length", "Content-Location", "Content-MD5", "Content-Type",
		"Cookie", "Date", "ETag", "Expect", "Expires", "From", "Host", "Last-Modified", "Location", "Max-Forwards",
		"Pragma", "Referer", "Retry-After", "Server", "Set-Cookie", "User-Agent", "Vary", "Via", "Warning",
		"WWW-Authenticate", "X-Forwarded-For")
	return byLength
}()

// DropRulesFor returns the rules for a field's name.
func DropRulesFor(name string) DropRules {
	if len(name) < len(fieldRules) {
		for _, rule := range fieldRules[len(name)] {
			if header.EqualFold(rule.name, name) {
				return rule.rules
			}
		}
	}
	return 0
}

// ConnectionOptions is what a message's Connection field asked for.
type ConnectionOptions struct {
	Close CloseReason
	// nominated are the lines that it named, which are not forwarded.
	nominated []*byte
}

// maxConnectionOptions keeps the search for nominated lines from going quadratic.
const maxConnectionOptions = 32

// Parse reads the Connection field. onClose is the reason to record for "close".
func (o *ConnectionOptions) Parse(head *http1.Head, onClose CloseReason, log *txlog.Buffer) {
	*o = ConnectionOptions{}
	if head.Proto == "HTTP/1.0" {
		o.Close = CloseHTTP10
	}
	count := 0
	for option := range head.Header.Elements("Connection") {
		count++
		switch {
		case count > maxConnectionOptions:
			log.Printf(txlog.BogoHeader, "More than %d Connection options", maxConnectionOptions)
			o.Close = CloseBadRequest
			return
		case DropRulesFor(option)&endToEnd != 0:
			log.Printf(txlog.BogoHeader, "Connection names the end-to-end header %s", option)
			o.Close = CloseBadRequest
			return
		case header.EqualFold(option, "close"):
			o.Close = onClose
		case header.EqualFold(option, "keep-alive"):
			if o.Close == CloseHTTP10 {
				o.Close = KeepOpen
			}
		default:
			for _, f := range head.Header {
				if header.EqualFold(f.Name, option) {
					o.nominated = append(o.nominated, unsafe.StringData(f.Name))
				}
			}
		}
	}
}

// Drops reports whether the field is left out where the rule applies. A
// nominated line is known by the address of its name, so that a line which VCL
// sets under the same name is still forwarded.
func (o *ConnectionOptions) Drops(f header.Field, where DropRules) bool {
	return where != 0 && (DropRulesFor(f.Name)&where != 0 || slices.Contains(o.nominated, unsafe.StringData(f.Name)))
}
