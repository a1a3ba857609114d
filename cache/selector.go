package cache

import (
	"crypto/sha256"
	"iter"
	"slices"
	"strings"
	"unsafe"

	"cached/ban"
	"cached/internal/wire/header"
)

// SchemeField is a name for [Response].Vary that no header can have. It keeps
// the schemes of one URL apart even under IgnoreVary, while a fetch under
// AlwaysMiss replaces the objects of them all.
const SchemeField = ":scheme"

// selector says which requests a variant is for. It pairs each header that Vary
// names with the packed lines that the fetch's request had of it. Of a
// credential, it holds a digest of each line.
type selector packed

// digest stands for a line of a credential, so that no copy of an object gives it
// away. It is a zero byte, which no line can start with, and a digest.
type digest [1 + sha256.Size]byte

// newDigest salts the digest with the key, so that a guess tests one URL only.
func newDigest(key *Key, line string) (s digest) {
	hash := sha256.New()
	hash.Write(key[:])
	hash.Write(unsafe.Slice(unsafe.StringData(line), len(line)))
	hash.Sum(s[:1])
	return s
}

var credentials = [...]string{"Cookie", "Authorization", "Proxy-Authorization"}

func isCredential(name string) bool {
	return slices.ContainsFunc(credentials[:], func(credential string) bool { return header.EqualFold(name, credential) })
}

func isEncoding(name string) bool { return header.EqualFold(name, "Accept-Encoding") }

func newSelector(vary string, key *Key, r ban.Request) selector {
	var s []byte
	// A repeated name would store the request's value once more each time.
	seen := make(map[string]bool)
	for name := range strings.SplitSeq(vary, ",") {
		name = header.Trim(name)
		if folded := strings.ToLower(name); name != "" && !seen[folded] {
			seen[folded] = true
			s = appendSelection(s, name, key, r)
		}
	}
	return selector(s)
}

func appendSelection(dst []byte, name string, key *Key, r ban.Request) []byte {
	var lines []byte
	for n := 0; ; n++ {
		value, ok := r.Header(name, n)
		if !ok {
			return appendItem(appendItem(dst, name), lines)
		}
		lines = appendLine(lines, name, key, header.Trim(value))
	}
}

func appendLine(dst []byte, name string, key *Key, line string) []byte {
	if isCredential(name) {
		s := newDigest(key, line)
		return appendItem(dst, s[:])
	}
	return appendItem(dst, line)
}

// withDigests returns s with every credential replaced by its digest. Records of format 1 may hold them in clear.
func (s selector) withDigests(key *Key) selector {
	var changed []byte
	for name, lines := range packed(s).pairs {
		var kept []byte
		for line := range packed(lines).items {
			if len(line) == len(digest{}) && line[0] == 0 {
				kept = appendItem(kept, line)
			} else {
				kept = appendLine(kept, name, key, line)
			}
		}
		changed = appendItem(appendItem(changed, name), kept)
	}
	return selector(changed)
}

// predict returns the selector that a response to q will have if it varies on
// the same headers as s.
func (s selector) predict(q *Query) selector {
	var predicted []byte
	for name := range packed(s).pairs {
		predicted = appendSelection(predicted, name, &q.Key, q.Request)
	}
	return selector(predicted)
}

func (s selector) accepts(q *Query, config *Config) bool {
	for name, lines := range packed(s).pairs {
		if q.differs(name, lines, config) {
			return false
		}
	}
	return true
}

// differences names the headers for which s does not accept q.
func (s selector) differences(q *Query, config *Config) (names []string) {
	for name, lines := range packed(s).pairs {
		if q.differs(name, lines, config) {
			names = append(names, name)
		}
	}
	return names
}

func (q *Query) differs(name, lines string, config *Config) bool {
	ignored := config.IgnoreAcceptEncoding && isEncoding(name) || q.IgnoreVary && name != SchemeField && name != SliceField
	return !ignored && !q.hasLines(name, packed(lines))
}

func (q *Query) hasLines(name string, lines packed) bool {
	for n := 0; ; n++ {
		value, ok := q.Request.Header(name, n)
		if !ok || lines == "" {
			return !ok && lines == ""
		}
		var line string
		line, lines = lines.cut()
		if isCredential(name) {
			if s := newDigest(&q.Key, header.Trim(value)); line != string(s[:]) {
				return false
			}
		} else if line != header.Trim(value) {
			return false
		}
	}
}

// lines returns the packed lines of a header, and whether s names it.
func (s selector) lines(name string) (string, bool) {
	for other, lines := range packed(s).pairs {
		if header.EqualFold(name, other) {
			return lines, true
		}
	}
	return "", false
}

// without returns a selector that accepts any value of one header.
func (s selector) without(name string) selector {
	var rest []byte
	for other, lines := range packed(s).pairs {
		if other != name {
			rest = appendItem(appendItem(rest, other), lines)
		}
	}
	return selector(rest)
}

// overlaps reports whether some request is accepted by both selectors.
func (s selector) overlaps(other selector, config *Config) bool {
	for name, lines := range packed(s).pairs {
		if otherLines, ok := other.lines(name); ok && lines != otherLines && (!config.IgnoreAcceptEncoding || !isEncoding(name)) {
			return false
		}
	}
	return true
}

// Varies yields the request headers that the object was selected by. A header
// that Vary names and the request lacked is left out, and the value of a
// credential reads "(hidden)".
func (o *Object) Varies() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for name, lines := range packed(o.selector()).pairs {
			for line := range packed(lines).items {
				if isCredential(name) {
					line = "(hidden)"
				}
				if !yield(name, line) {
					return
				}
			}
		}
	}
}

func (o *Object) selector() selector { return selector(o.item(varyItem)) }
