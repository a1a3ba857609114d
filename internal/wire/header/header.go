// Package header holds HTTP header fields in the order and case they came in.
//
// Names and values are bytes, not UTF-8. Names compare without regard to ASCII
// case. A List does not own its strings: they often live in a request's arena,
// so whoever keeps one past the request must copy it.
package header

import (
	"iter"
	"slices"
	"strings"
)

// Field is one header line. Value has no leading or trailing blanks when it
// comes from the wire.
type Field struct {
	Name, Value string
}

// List is the header section of a message. A slice beats a map here: messages
// have few fields, and their order and repetition must survive.
type List []Field

// Index returns the position of the first line with that name, or -1.
func (l List) Index(name string) int {
	for i := range l {
		// Most names are spelt as they are asked for, which is much cheaper to find out.
		if other := l[i].Name; len(other) == len(name) && (other == name || EqualFold(other, name)) {
			return i
		}
	}
	return -1
}

// Get returns the value of the first line with that name.
func (l List) Get(name string) (string, bool) {
	if i := l.Index(name); i >= 0 {
		return l[i].Value, true
	}
	return "", false
}

// Value is Get for callers that treat an absent field as an empty one.
func (l List) Value(name string) string {
	value, _ := l.Get(name)
	return value
}

// Has reports whether any line has that name.
func (l List) Has(name string) bool { return l.Index(name) >= 0 }

// Line returns the value of the nth line with that name, counting from zero.
func (l List) Line(name string, n int) (string, bool) {
	for value := range l.Values(name) {
		if n == 0 {
			return value, true
		}
		n--
	}
	return "", false
}

// Values yields the value of every line with that name.
func (l List) Values(name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for rest := l; ; {
			i := rest.Index(name)
			if i < 0 || !yield(rest[i].Value) {
				return
			}
			rest = rest[i+1:]
		}
	}
}

// Count returns the number of lines with that name.
func (l List) Count(name string) int {
	n := 0
	for range l.Values(name) {
		n++
	}
	return n
}

// Add appends a line.
func (l *List) Add(name, value string) {
	*l = append(*l, Field{name, value})
}

// Del removes every line with that name.
func (l *List) Del(name string) {
	*l = slices.DeleteFunc(*l, func(f Field) bool { return EqualFold(f.Name, name) })
}

// Set replaces every line with that name by one line at the end.
func (l *List) Set(name, value string) {
	l.Del(name)
	l.Add(name, value)
}

// All yields the name and value of every line.
func (l List) All() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for _, f := range l {
			if !yield(f.Name, f.Value) {
				return
			}
		}
	}
}

// EqualFold compares two strings without regard to ASCII case. Unlike
// strings.EqualFold it leaves bytes from 0x80 up alone.
func EqualFold(a, b string) bool {
	if len(a) != len(b) {
		return false
	}
	for i := range len(a) {
		if a[i] != b[i] && lower(a[i]) != lower(b[i]) {
			return false
		}
	}
	return true
}

func lower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}

var tokenBytes = func() (set [256]bool) {
	for c := byte('!'); c <= '~'; c++ {
		set[c] = !strings.ContainsRune(`"(),/:;<=>?@[\]{}`, rune(c))
	}
	return set
}()

// IsToken reports whether s is a token as RFC 9110 defines it, the form of
// field names and methods.
func IsToken(s string) bool { return s != "" && TokenLength(s) == len(s) }

// TokenLength returns how many bytes at the start of s may be part of a token.
func TokenLength(s string) int {
	for i := range len(s) {
		if !tokenBytes[s[i]] {
			return i
		}
	}
	return len(s)
}

// Trim removes the spaces and tabs around s.
func Trim(s string) string {
	for s != "" && (s[0] == ' ' || s[0] == '\t') {
		s = s[1:]
	}
	for s != "" && (s[len(s)-1] == ' ' || s[len(s)-1] == '\t') {
		s = s[:len(s)-1]
	}
	return s
}

// cutElement splits the first element off a comma-separated value. A comma
// inside a quoted string does not separate.
func cutElement(value string) (element, rest string) {
	quoted := false
	for i := 0; i < len(value); i++ {
		switch c := value[i]; {
		case c == '"':
			quoted = !quoted
		case c == '\\' && quoted:
			i++
		case c == ',' && !quoted:
			return Trim(value[:i]), value[i+1:]
		}
	}
	return Trim(value), ""
}

// Elements yields the non-empty, comma-separated elements of every line with
// that name.
func (l List) Elements(name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for rest := range l.Values(name) {
			for rest != "" {
				var element string
				element, rest = cutElement(rest)
				if element != "" && !yield(element) {
					return
				}
			}
		}
	}
}

// HasToken reports whether token is an element of the named field.
func (l List) HasToken(name, token string) bool {
	for element := range l.Elements(name) {
		if EqualFold(element, token) {
			return true
		}
	}
	return false
}

// Directive finds an element of the form key or key=argument, as in
// Cache-Control, and returns the argument without its quotes.
func (l List) Directive(name, key string) (argument string, ok bool) {
	for element := range l.Elements(name) {
		k, argument, _ := strings.Cut(element, "=")
		if EqualFold(Trim(k), key) {
			return strings.Trim(Trim(argument), `"`), true
		}
	}
	return "", false
}

// EndsTag reports whether c separates the tags in a header such as xkey. Bans and
// the tag index must agree on that, or a ban would drain without all its matches.
func EndsTag(c byte) bool { return c == ',' || c == ' ' || '\t' <= c && c <= '\r' }
