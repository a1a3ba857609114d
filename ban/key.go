package ban

import (
	"strings"

	"cached/internal/base/regex"
)

// key is what a ban is filed under: the whole value of a field, or a literal in
// it. Every byte counts, so keys in any alphabet are told apart equally well.
type key struct {
	regex.Literal
	whole bool
}

// keySets returns alternative sets of keys. A value for which the condition
// holds has at least one key of every set.
func (c *condition) keySets() [][]key {
	switch {
	case c.field.isDuration():
		return nil
	case c.operator == equal:
		return [][]key{{{Literal: regex.Literal{Text: c.argument}, whole: true}}}
	case c.operator != matches:
		return nil
	}
	var sets [][]key
	for _, literals := range c.pattern.Literals() {
		if keys := literalKeys(literals); keys != nil {
			sets = append(sets, keys)
		}
	}
	return sets
}

// literalKeys returns nil if one of the literals would be found in nearly any text.
func literalKeys(literals []regex.Literal) []key {
	keys := make([]key, 0, len(literals))
	seen := make(map[regex.Literal]bool)
	for _, l := range literals {
		if isLoosePunctuation(l) {
			return nil
		}
		if excess := len(l.Text) - maxLiteral; excess > 0 {
			l.Text, l.Before = l.Text[excess:], regex.Anything
		}
		if !seen[l] {
			seen[l], keys = true, append(keys, key{Literal: l})
		}
	}
	return keys
}

// isLoosePunctuation is true of the slash in ^/, and false of that in ^/$.
func isLoosePunctuation(l regex.Literal) bool {
	return len(l.Text) == 1 && regex.Punctuation.HoldsAt(l.Text, 0) && min(l.Before, l.After) == regex.Anything
}

// commonness guesses how many objects have the key, relative to other keys.
func (k key) commonness(o operand) int {
	weight := 1
	if !k.whole {
		weight = 2 << max(0, 5-len(k.Text))
	}
	switch {
	case o.field == objStatus:
		return 1024 * weight
	case strings.HasSuffix(o.header, "host"), o.header == "content-type":
		return 256 * weight
	}
	return weight
}
