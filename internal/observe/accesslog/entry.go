package accesslog

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"cached/internal/base/escape"
	"cached/internal/observe/stats"
)

// An Entry describes one finished request. Its strings may hold any bytes, and
// are not used after [Log.Write] returns.
type Entry struct {
	Client    netip.Addr
	User      string    // see BasicUser
	Time      time.Time // when the request began
	Method    string
	Host      string
	URL       string
	Protocol  string
	Status    int
	Bytes     int64 // of the response body
	Referer   string
	UserAgent string
	Duration  time.Duration
	Handling  stats.Handling
	Reason    string // for a miss or a pass
	XID       uint32
}

// BasicUser returns the user name in the value of an Authorization header, or
// "" if it does not hold Basic credentials.
func BasicUser(authorization string) string {
	scheme, token, _ := strings.Cut(authorization, " ")
	if !strings.EqualFold(scheme, "Basic") {
		return ""
	}
	credentials, err := base64.StdEncoding.DecodeString(strings.TrimSpace(token))
	user, _, found := strings.Cut(string(credentials), ":")
	if err != nil || !found { // without a colon, the whole of it may be a secret
		return ""
	}
	return user
}

// A Format is a way to write an Entry as one line.
type Format uint8

// The formats.
const (
	NCSA Format = iota // the combined log format, as varnishncsa writes it
	JSON               // one object per line
)

// ParseFormat returns the format called "ncsa" or "json".
func ParseFormat(name string) (Format, error) {
	switch strings.ToLower(name) {
	case "ncsa":
		return NCSA, nil
	case "json":
		return JSON, nil
	}
	return 0, fmt.Errorf("unknown access log format %q: use ncsa or json", name)
}

func (f Format) appendLine(dst []byte, e *Entry) []byte {
	if f == JSON {
		return appendJSON(dst, e)
	}
	return appendNCSA(dst, e)
}

const hexDigits = "0123456789abcdef"

func appendNCSA(dst []byte, e *Entry) []byte {
	if e.Client.IsValid() {
		dst = e.Client.AppendTo(dst)
	} else {
		dst = append(dst, '-')
	}
	dst = appendWord(append(dst, " - "...), cmp.Or(e.User, "-"))
	dst = e.Time.AppendFormat(append(dst, " ["...), "02/Jan/2006:15:04:05 -0700")
	dst = appendWord(append(dst, `] "`...), cmp.Or(e.Method, "-"))
	dst = append(dst, ' ')
	if e.Host != "" && strings.HasPrefix(e.URL, "/") {
		dst = appendWord(append(dst, "http://"...), e.Host)
	}
	dst = appendWord(dst, cmp.Or(e.URL, "-"))
	dst = appendWord(append(dst, ' '), cmp.Or(e.Protocol, "-"))
	dst = strconv.AppendInt(append(dst, `" `...), int64(e.Status), 10)
	dst = strconv.AppendInt(append(dst, ' '), e.Bytes, 10)
	dst = appendQuoted(append(dst, ` "`...), cmp.Or(e.Referer, "-"))
	dst = appendQuoted(append(dst, `" "`...), cmp.Or(e.UserAgent, "-"))
	return append(dst, "\"\n"...)
}

// appendWord escapes a field that ends at the next space.
func appendWord(dst []byte, s string) []byte { return appendEscaped(dst, s, ' '+1) }

// appendQuoted escapes a field that ends at the next quote.
func appendQuoted(dst []byte, s string) []byte { return appendEscaped(dst, s, ' ') }

// appendEscaped lets through ASCII from lowest up, so that no field can end
// itself or its line, or drive the terminal of whoever reads the log.
func appendEscaped(dst []byte, s string, lowest byte) []byte {
	for i := range len(s) {
		switch c := s[i]; {
		case c == '"' || c == '\\':
			dst = append(dst, '\\', c)
		case c < lowest || c > '~':
			dst = append(dst, '\\', 'x', hexDigits[c>>4], hexDigits[c&0xf])
		default:
			dst = append(dst, c)
		}
	}
	return dst
}

func appendJSON(dst []byte, e *Entry) []byte {
	dst = e.Time.UTC().AppendFormat(append(dst, `{"time":"`...), "2006-01-02T15:04:05.000000Z")
	dst = e.Client.WithZone("").AppendTo(append(dst, `","client":"`...))
	dst = appendJSONString(append(dst, `","user":`...), e.User)
	dst = appendJSONString(append(dst, `,"method":`...), e.Method)
	dst = appendJSONString(append(dst, `,"host":`...), e.Host)
	dst = appendJSONString(append(dst, `,"url":`...), e.URL)
	dst = appendJSONString(append(dst, `,"protocol":`...), e.Protocol)
	dst = strconv.AppendInt(append(dst, `,"status":`...), int64(e.Status), 10)
	dst = strconv.AppendInt(append(dst, `,"bytes":`...), e.Bytes, 10)
	dst = appendJSONString(append(dst, `,"referer":`...), e.Referer)
	dst = appendJSONString(append(dst, `,"user_agent":`...), e.UserAgent)
	dst = strconv.AppendInt(append(dst, `,"duration_us":`...), e.Duration.Microseconds(), 10)
	dst = appendJSONString(append(dst, `,"handling":`...), e.Handling.String())
	if e.Reason != "" {
		dst = appendJSONString(append(dst, `,"reason":`...), e.Reason)
	}
	dst = strconv.AppendUint(append(dst, `,"xid":`...), uint64(e.XID), 10)
	return append(dst, "}\n"...)
}

// appendJSONString quotes s without encoding/json, which allocates. A byte that
// is not UTF-8 has no spelling in JSON, so the string holds its escape: \xe9.
func appendJSONString(dst []byte, s string) []byte {
	dst = append(dst, '"')
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case r == utf8.RuneError && size == 1:
			dst = append(append(dst, '\\'), escape.Line(s[:1])...)
		case r == '"' || r == '\\':
			dst = append(dst, '\\', byte(r))
		case r < ' ' || escape.Needed(r):
			dst = append(dst, '\\', 'u', hexDigits[r>>12], hexDigits[r>>8&0xf], hexDigits[r>>4&0xf], hexDigits[r&0xf])
		default:
			dst = utf8.AppendRune(dst, r)
		}
		s = s[size:]
	}
	return append(dst, '"')
}
