package cache

import (
	"slices"
	"strings"

	"cached/ban"
	"cached/internal/wire/header"
)

// Where a ban cannot be kept as it is, a wider one takes its place. These functions
// work on [ban.Expr.Words]: a field, an operator and an argument, with && between.

// withoutCredentials widens, in place, the conditions on credentials.
func withoutCredentials(words []string) []string {
	for condition := range slices.Chunk(words, 4) {
		_, name, _ := strings.Cut(condition[0], ".http.")
		if isCredential(name) {
			copy(condition, withoutArgument(condition))
		}
	}
	return words
}

// withoutArgument returns what a condition on a header implies, whatever its
// argument. Only != holds of a header that is absent.
func withoutArgument(condition []string) []string {
	if condition[1] == "!=" {
		return everything()
	}
	return []string{condition[0], "~", "^"}
}

// summaryOf returns one short condition that e implies, and that bans of its kind share.
func summaryOf(e *ban.Expr) []string {
	for condition := range slices.Chunk(e.Words(), 4) {
		name, ok := strings.CutPrefix(condition[0], "req.http.")
		if ok && !header.EqualFold(name, "Host") && condition[1] != "!=" {
			return withoutArgument(condition)
		}
	}
	return everything()
}

// withoutRecentHits widens a ban that picks objects for having been hit lately,
// since records do not follow hits.
func withoutRecentHits(e *ban.Expr) *ban.Expr {
	words, changed := e.Words(), false
	for i := 0; i < len(words); i += 4 {
		if words[i] == "obj.last_hit" && !strings.HasPrefix(words[i+1], ">") {
			copy(words[i:], everything())
			changed = true
		}
	}
	if changed {
		return mustParse(words)
	}
	return e
}
