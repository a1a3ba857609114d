package regex

import (
	"math/rand/v2"
	"strings"
)

// generator makes small patterns and subjects over one small alphabet, so that
// they often match.
type generator struct {
	*rand.Rand
	backtracking bool // also use what Go's regexp lacks
}

func newGenerator(seed uint64, backtracking bool) generator {
	return generator{rand.New(rand.NewPCG(seed, 0)), backtracking}
}

func (g generator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

func (g generator) pattern() string {
	return g.pick("", "", "", "", "", "(?i)", "(?m)", "(?s)", "(?U)") + g.alternatives(3)
}

func (g generator) alternatives(depth int) string {
	branches := make([]string, 1+g.IntN(3)*g.IntN(2))
	for i := range branches {
		for range min(g.IntN(12), 1+g.IntN(4)) {
			branches[i] += g.item(depth)
		}
	}
	return strings.Join(branches, "|")
}

func (g generator) item(depth int) string {
	switch g.IntN(12) {
	case 0, 1:
		return g.pick("^", "$", `\b`, `\b`, `\B`, `\A`, `\z`, `\Z`, "(^|,)", "(,|$)", `(^|\s)`, "(?i)", ".*")
	case 2, 3, 4:
		quantifier := g.pick("*", "+", "?", "?", "{2}", "{0,2}", "{1,}", "{0}") + g.pick("", "", "", "?")
		if g.backtracking && len(quantifier) == 1 && g.IntN(4) == 0 {
			quantifier += "+"
		}
		return g.atom(depth) + quantifier
	}
	return g.atom(depth)
}

func (g generator) atom(depth int) string {
	switch n := g.IntN(12); {
	case n < 3 && depth > 0:
		return g.pick("(", "(", "(?:", "(?i:") + g.alternatives(depth-1) + ")"
	case n == 3 && depth > 0 && g.backtracking:
		return g.pick("(?=", "(?!", "(?>", "(?|", "(?(?=a)", "(?(?<!b)") + g.alternatives(depth-1) + ")"
	case n == 4 && g.backtracking:
		return g.pick("(?<=a)", "(?<!a|b,)", "(?<=,|^)", "(?<![^,])", `(?!\w)`, "(?<=(.){2})", `\R`,
			`(a|b)\g{-1}`, `(?i:(.)\g-1)`, "(?:(a)?(?(-1)b|,))", `(?:a\K)`)
	case n == 5:
		return g.pick(".", "[ab]", "[^a]", "[, ]", "[,-]", "[aA]", `\w`, `\W`, `\s`, `\S`, `[\x80-\xff]`, "[[:upper:]]", `[^\s\S]`)
	}
	return g.pick("a", "a", "a", "b", "b", "ab", "A", ",", ",", " ", "-", `\n`, "\xc3", "\xe3")
}

func (g generator) subject() string {
	var s strings.Builder
	for range g.IntN(7) {
		s.WriteString(g.pick("a", "a", "a", "b", "b", "ab", ",", ",", g.pick("A", "B", " ", "-", "\n", "\v", "\xc3", "\xe3", "\xc3\xa3")))
	}
	return s.String()
}
