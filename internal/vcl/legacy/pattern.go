package legacy

import (
	"fmt"
	"regexp"
	"strings"

	"cached/internal/base/regex"
	"cached/internal/vcl/syntax"
)

// mendPatterns rewrites the regular expressions that PCRE took, and that PCRE2, which came with Varnish 7, does not.
func (a *adapter) mendPatterns() {
	inspectAll(a.tree.Decls, func(n syntax.Node) {
		literal, ok := patternIn(n).(*syntax.StringLit)
		if !ok {
			return
		}
		mended := forPCRE2(literal.Value)
		// A pattern that is valid as it is must keep its meaning, whatever forPCRE2 has overlooked.
		if mended == literal.Value || compiles(literal.Value) || !compiles(mended) {
			return
		}
		a.warnings.add(literal, fmt.Sprintf("This pattern is only valid before Varnish 7. It is read as it was then: %.200s", mended))
		literal.Value = mended
	})
}

// patternIn returns the operand of n that may be a regular expression, or nil.
func patternIn(n syntax.Node) syntax.Expr {
	switch n := n.(type) {
	case *syntax.Binary:
		if n.Op.Kind == syntax.Match || n.Op.Kind == syntax.NoMatch {
			return n.Y
		}
	case *syntax.Call:
		if name := nameKey(n.Fun); (name == "regsub" || name == "regsuball") && len(n.Args) > 1 {
			return n.Args[1].Value
		}
	}
	return nil
}

func compiles(pattern string) bool {
	_, err := regex.Compile(pattern)
	return err == nil
}

var (
	// patternPart matches quoted text, an escape or a class.
	patternPart = regexp.MustCompile(`(?s)\\Q.*?(?:\\E|$)|\\.|\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]\\])*\]`)
	// classPart matches a set of characters that a hyphen follows, or another escape.
	classPart = regexp.MustCompile(`(?s)(?:\\[dDhHsSvVwW]|\[:\^?\w+:\])-|\\.`)
)

// forPCRE2 spells out two things that PCRE took literally: the hyphen in [\w-.], and
// the letter in an escape that has no meaning, such as \i.
func forPCRE2(pattern string) string {
	return patternPart.ReplaceAllStringFunc(pattern, func(part string) string {
		if part[0] != '[' {
			return withoutIdleEscape(part)
		}
		return classPart.ReplaceAllStringFunc(part, func(member string) string {
			if set, ok := strings.CutSuffix(member, "-"); ok && set != `\` {
				return set + `\-`
			}
			return withoutIdleEscape(member)
		})
	})
}

func withoutIdleEscape(escape string) string {
	if len(escape) == 2 && strings.ContainsAny(escape, "FIJMOTYijmqy") {
		return escape[1:]
	}
	return escape
}
