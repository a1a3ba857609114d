package std

import (
	"strings"

	"cached/internal/base/regex"
	"cached/vmod"
)

// maxGlobSteps bounds the bytes of pattern that one match reads. Its cost is
// the product of two lengths, and both texts may come from a request.
const maxGlobSteps = 4 << 20

func fnmatch(ctx vmod.Context, pattern, subject vmod.Str, pathname, noEscape, period bool) bool {
	if !pattern.IsSet {
		ctx.Fail("std.fnmatch(): pattern is NULL")
	} else if !subject.IsSet {
		ctx.Fail("std.fnmatch(): subject is NULL")
	}
	g := glob{pathname: pathname, noEscape: noEscape, period: period}
	matched := g.match(pattern.Text, subject.Text)
	if !matched && g.steps > maxGlobSteps {
		ctx.Fail("std.fnmatch(): pattern and subject are too long")
	}
	return matched
}

// glob matches shell patterns as fnmatch(3) does in the C locale.
type glob struct {
	pathname bool // no wildcard matches a slash
	noEscape bool // a backslash is an ordinary byte
	period   bool // no wildcard matches a dot that starts a name
	steps    int
}

// match needs to remember only the latest star: whatever an earlier one could
// take in addition, the latest can take instead.
func (g *glob) match(pattern, s string) bool {
	var (
		at        int
		afterStar string
		starEnd   = -1 // of what the latest star has taken
	)
	for g.steps <= maxGlobSteps {
		if rest, star := strings.CutPrefix(pattern, "*"); star {
			if g.hidden(s, at) {
				return false
			}
			g.steps++
			pattern, afterStar, starEnd = rest, rest, at
			continue
		}
		if at == len(s) {
			return pattern == ""
		}
		if pattern != "" {
			if rest, ok := g.matchByte(pattern, s[at], g.wild(s, at)); ok {
				pattern, at = rest, at+1
				continue
			}
		}
		if starEnd < 0 || !g.wild(s, starEnd) {
			return false
		}
		starEnd++
		pattern, at = afterStar, starEnd
	}
	return false
}

func (g *glob) hidden(s string, at int) bool {
	return g.period && at < len(s) && s[at] == '.' && (at == 0 || g.pathname && s[at-1] == '/')
}

// wild reports whether a wildcard may match s[at].
func (g *glob) wild(s string, at int) bool {
	return !g.hidden(s, at) && (!g.pathname || s[at] != '/')
}

// matchByte tests c against the first element of pattern, which is not a star.
func (g *glob) matchByte(pattern string, c byte, wild bool) (rest string, ok bool) {
	g.steps++
	switch pattern[0] {
	case '?':
		return pattern[1:], wild
	case '[':
		if rest, ok, closed := g.matchBracket(pattern[1:], c); closed {
			return rest, ok && wild
		}
	}
	literal, rest, ok := g.cutLiteral(pattern)
	return rest, ok && literal == c
}

// cutLiteral reads one byte, escaped or not.
func (g *glob) cutLiteral(pattern string) (c byte, rest string, ok bool) {
	if !g.noEscape {
		pattern = strings.TrimPrefix(pattern, `\`)
	}
	if pattern == "" {
		return 0, "", false
	}
	return pattern[0], pattern[1:], true
}

// matchBracket reads what follows an opening bracket. One that is never closed
// stands for itself.
func (g *glob) matchBracket(pattern string, c byte) (rest string, matched, closed bool) {
	negated := strings.HasPrefix(pattern, "!") || strings.HasPrefix(pattern, "^")
	if negated {
		pattern = pattern[1:]
	}
	for first := true; pattern != ""; first = false {
		g.steps++
		if pattern[0] == ']' && !first {
			return pattern[1:], matched != negated, true
		}
		if name, rest, ok := cutClassName(pattern); ok {
			member, known := regex.InPOSIXClass(name, c)
			if !known {
				return "", false, true
			}
			pattern, matched = rest, matched || member
			continue
		}
		var low, high byte
		low, pattern, _ = g.cutLiteral(pattern)
		high = low
		if len(pattern) > 1 && pattern[0] == '-' && pattern[1] != ']' {
			high, pattern, _ = g.cutLiteral(pattern[1:])
		}
		matched = matched || low <= c && c <= high
	}
	return "", false, false
}

// cutClassName reads "[:name:]".
func cutClassName(pattern string) (name, rest string, ok bool) {
	pattern, ok = strings.CutPrefix(pattern, "[:")
	if !ok {
		return "", "", false
	}
	rest = strings.TrimLeft(pattern, "abcdefghijklmnopqrstuvwxyz")
	name = pattern[:len(pattern)-len(rest)]
	rest, ok = strings.CutPrefix(rest, ":]")
	return name, rest, ok
}
