package header

import (
	"iter"
	"strings"
)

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
func IsToken(s string) bool {
	for i := range len(s) {
		if !tokenBytes[s[i]] {
			return false
		}
	}
	return s != ""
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
