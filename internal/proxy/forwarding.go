package proxy

import (
	"net/http"
	"slices"
	"unsafe"

	"cached/internal/header"
	"cached/internal/http1"
	"cached/internal/txlog"
)

// dropRules says where a header field is left out.
type dropRules uint8

const (
	dropFromPass   dropRules = 1 << iota // the request of a pass
	dropFromFetch                        // the request of a fetch for the cache
	dropFromObject                       // a stored response
	dropFromPassed                       // a response that is not stored
	hopByHop                             // it concerns one connection only
	// endToEnd fields may not be named in Connection: a client could otherwise
	// have them removed after VCL has seen them.
	endToEnd

	connectionField = dropFromPass | dropFromFetch | dropFromObject | dropFromPassed | hopByHop
)

type fieldRule struct {
	name  string
	rules dropRules
}

// fieldRules is indexed by the length of the name.
var fieldRules = func() (byLength [26][]fieldRule) {
	add := func(rules dropRules, names ...string) {
		for _, name := range names {
			byLength[len(name)] = append(byLength[len(name)], fieldRule{name, rules})
		}
	}
	add(connectionField, "Connection", "HTTP2-Settings", "Keep-Alive", "Proxy-Connection", "TE", "Trailer",
		"Transfer-Encoding", "Upgrade")
	add(dropFromPass|dropFromFetch|dropFromObject, "Accept-Ranges")
	add(endToEnd|dropFromObject|dropFromPassed, "Age")
	add(endToEnd|dropFromFetch|dropFromObject, "Content-Range", "Range", "Proxy-Authenticate", "Proxy-Authorization",
		"Proxy-Authentication-Info")
	add(endToEnd|dropFromFetch, "Cache-Control", "If-Match", "If-Modified-Since", "If-None-Match", "If-Range",
		"If-Unmodified-Since")
	add(endToEnd, "Accept", "Accept-Charset", "Accept-Encoding", "Accept-Language", "Allow", "Authorization",
		"Content-Encoding", "Content-Language", "Content-Length", "Content-Location", "Content-MD5", "Content-Type",
		"Cookie", "Date", "ETag", "Expect", "Expires", "From", "Host", "Last-Modified", "Location", "Max-Forwards",
		"Pragma", "Referer", "Retry-After", "Server", "Set-Cookie", "User-Agent", "Vary", "Via", "Warning",
		"WWW-Authenticate", "X-Forwarded-For")
	return byLength
}()

func dropRulesFor(name string) dropRules {
	if len(name) < len(fieldRules) {
		for _, rule := range fieldRules[len(name)] {
			if header.EqualFold(rule.name, name) {
				return rule.rules
			}
		}
	}
	return 0
}

// forwardsLeft returns how often a request may still be forwarded, or -1 for no limit.
func forwardsLeft(head *http1.Head) int64 {
	if head.Method != http.MethodOptions && head.Method != http.MethodTrace {
		return -1
	}
	return parseLength(head.Header.Value("Max-Forwards"))
}

// connectionOptions is what a message's Connection field asked for.
type connectionOptions struct {
	close closeReason
	// nominated are the lines that it named, which are not forwarded.
	nominated []*byte
}

// maxConnectionOptions keeps the search for nominated lines from going quadratic.
const maxConnectionOptions = 32

// parse reads the Connection field. onClose is the reason to record for "close".
func (o *connectionOptions) parse(head *http1.Head, onClose closeReason, log *txlog.Buffer) {
	*o = connectionOptions{}
	if head.Proto == "HTTP/1.0" {
		o.close = closeHTTP10
	}
	count := 0
	for option := range head.Header.Elements("Connection") {
		count++
		switch {
		case count > maxConnectionOptions:
			log.Printf(txlog.BogoHeader, "More than %d Connection options", maxConnectionOptions)
			o.close = closeBadRequest
			return
		case dropRulesFor(option)&endToEnd != 0:
			log.Printf(txlog.BogoHeader, "Connection names the end-to-end header %s", option)
			o.close = closeBadRequest
			return
		case header.EqualFold(option, "close"):
			o.close = onClose
		case header.EqualFold(option, "keep-alive"):
			if o.close == closeHTTP10 {
				o.close = keepOpen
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

// drops reports whether the field is left out where the rule applies. A
// nominated line is known by the address of its name, so that a line which VCL
// sets under the same name is still forwarded.
func (o *connectionOptions) drops(f header.Field, where dropRules) bool {
	return where != 0 && (dropRulesFor(f.Name)&where != 0 || slices.Contains(o.nominated, unsafe.StringData(f.Name)))
}
