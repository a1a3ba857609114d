package cache

import (
	"encoding/binary"
	"iter"
	"strings"

	"cached/ban"
	"cached/internal/header"
)

// packed is a sequence of strings, each after its length: one byte, or
// longItem and four bytes. It holds no pointers for the collector to follow.
type packed string

const longItem = 0xff

func appendItem[T string | []byte](dst []byte, item T) []byte {
	if len(item) < longItem {
		dst = append(dst, byte(len(item)))
	} else {
		dst = binary.LittleEndian.AppendUint32(append(dst, longItem), uint32(len(item)))
	}
	return append(dst, item...)
}

func (p packed) cut() (item string, rest packed) {
	start, n := 1, int(p[0])
	if n == longItem {
		start, n = 5, int(p[1])|int(p[2])<<8|int(p[3])<<16|int(p[4])<<24
	}
	return string(p[start : start+n]), p[start+n:]
}

func (p packed) pairs(yield func(first, second string) bool) {
	for p != "" {
		var first, second string
		first, p = p.cut()
		second, p = p.cut()
		if !yield(first, second) {
			return
		}
	}
}

// selector says which requests a variant is for. It pairs each header that Vary
// names with the packed lines that the fetch's request had of it.
type selector packed

func newSelector(vary string, r ban.Request) selector {
	var s []byte
	// A repeated name would store the request's value once more each time.
	seen := make(map[string]bool)
	for name := range strings.SplitSeq(vary, ",") {
		name = header.Trim(name)
		if folded := strings.ToLower(name); name != "" && !seen[folded] {
			seen[folded] = true
			s = appendSelection(s, name, r)
		}
	}
	return selector(s)
}

func appendSelection(dst []byte, name string, r ban.Request) []byte {
	var lines []byte
	for n := 0; ; n++ {
		value, ok := r.Header(name, n)
		if !ok {
			return appendItem(appendItem(dst, name), lines)
		}
		lines = appendItem(lines, header.Trim(value))
	}
}

// predict returns the selector that a response to r will have if it varies on
// the same headers as s.
func (s selector) predict(r ban.Request) selector {
	var predicted []byte
	for name := range packed(s).pairs {
		predicted = appendSelection(predicted, name, r)
	}
	return selector(predicted)
}

func (s selector) accepts(q *Query, config *Config) bool {
	if s == "" || q.IgnoreVary {
		return true
	}
	for name, lines := range packed(s).pairs {
		if config.IgnoreAcceptEncoding && header.EqualFold(name, "Accept-Encoding") {
			continue
		}
		for n, rest := 0, packed(lines); ; n++ {
			value, ok := q.Request.Header(name, n)
			if ok != (rest != "") {
				return false
			}
			if !ok {
				break
			}
			var line string
			if line, rest = rest.cut(); line != header.Trim(value) {
				return false
			}
		}
	}
	return true
}

// overlaps reports whether some request is accepted by both selectors.
func (s selector) overlaps(other selector, config *Config) bool {
	for name, lines := range packed(s).pairs {
		if config.IgnoreAcceptEncoding && header.EqualFold(name, "Accept-Encoding") {
			continue
		}
		for otherName, otherLines := range packed(other).pairs {
			if lines != otherLines && header.EqualFold(name, otherName) {
				return false
			}
		}
	}
	return true
}

// Varies yields the request headers that the object was selected by. A header
// that Vary names and the request lacked is left out.
func (o *Object) Varies() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for name, lines := range packed(o.selector()).pairs {
			for rest := packed(lines); rest != ""; {
				var line string
				if line, rest = rest.cut(); !yield(name, line) {
					return
				}
			}
		}
	}
}

func (o *Object) selector() selector { return selector(o.item(varyItem)) }
