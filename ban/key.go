package ban

import (
	"slices"
	"strings"

	"cached/internal/regex"
)

// key is what a ban is filed under: the whole value of a field, or a piece of
// its folded text.
type key struct {
	text  string
	whole bool
}

// separator stands, in folded text, for every byte that is not part of a word,
// and for the start and the end. That lets one search serve tags, prefixes,
// suffixes and substrings: (^|,)a(,|$) is filed under " a ".
const separator = ' '

var folded = func() (table [256]byte) {
	for c := range table {
		switch {
		case 'A' <= c && c <= 'Z':
			table[c] = byte(c) + 'a' - 'A'
		case 'a' <= c && c <= 'z', '0' <= c && c <= '9', c == '_':
			table[c] = byte(c)
		default:
			table[c] = separator
		}
	}
	return table
}()

func appendFolded(dst []byte, s string) []byte {
	dst = append(dst, s...)
	text := dst[len(dst)-len(s):]
	for i, c := range text {
		text[i] = folded[c]
	}
	return dst
}

// keySets returns alternative sets of keys. A value for which the condition
// holds has at least one key of every set.
func (c *condition) keySets() [][]key {
	switch {
	case c.field.isDuration():
		return nil
	case c.operator == equal:
		return [][]key{{{text: c.argument, whole: true}}}
	case c.operator != matches:
		return nil
	}
	if tokens, ok := c.pattern.Tokens(); ok {
		literals := make([]regex.Literal, len(tokens))
		for i, token := range tokens {
			literals[i] = regex.Literal{Text: token, BoundaryBefore: true, BoundaryAfter: true}
		}
		if keys := literalKeys(literals); keys != nil {
			return [][]key{keys}
		}
	}
	var sets [][]key
	for _, literals := range c.pattern.Literals() {
		if keys := literalKeys(literals); keys != nil {
			sets = append(sets, keys)
		}
	}
	return sets
}

// literalKeys returns nil if one of the literals would be found in any text.
func literalKeys(literals []regex.Literal) []key {
	var keys []key
	for _, literal := range literals {
		var text []byte
		if literal.BoundaryBefore {
			text = append(text, separator)
		}
		text = appendFolded(text, literal.Text)
		if literal.BoundaryAfter {
			text = append(text, separator)
		}
		k := key{text: string(text[max(0, len(text)-maxLiteral):])}
		if k.wordBytes() == 0 {
			return nil
		}
		keys = append(keys, k)
	}
	slices.SortFunc(keys, func(a, b key) int { return strings.Compare(a.text, b.text) })
	return slices.Compact(keys)
}

func (k key) wordBytes() int {
	return len(k.text) - strings.Count(k.text, string(separator))
}

// commonness guesses how many objects have the key, relative to other keys.
func (k key) commonness(o operand) int {
	weight := 1
	if !k.whole {
		weight = 2 << max(0, 5-k.wordBytes())
	}
	switch {
	case o.field == objStatus:
		return 1024 * weight
	case strings.HasSuffix(o.header, "host"), o.header == "content-type":
		return 256 * weight
	}
	return weight
}
