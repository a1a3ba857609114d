package regex

import (
	"regexp"
	"sync"
	"unicode/utf8"
)

// maxLinearSize bounds the program given to Go's regexp, whose time is the
// product of that size and the subject's, with no way to interrupt it.
const maxLinearSize = 32 << 10

// linear runs a pattern on Go's regexp.
type linear struct {
	re *regexp.Regexp
	// sameExtents is false if a loop's body can match the empty string. Go then
	// agrees with PCRE on whether there is a match, but not always on where.
	sameExtents bool
	mayBeEmpty  bool
}

// newLinear returns nil for a pattern that Go's regexp cannot run.
func newLinear(t *tree) *linear {
	if t.backtracks || t.root.unrolledSize() > maxLinearSize {
		return nil
	}
	re, err := regexp.Compile(translate(t, goDialect))
	if err != nil {
		return nil // past one of Go's limits, such as 1000 repeats
	}
	return &linear{
		re:          re,
		sameExtents: !t.root.contains((*node).isEmptyLoop),
		mayBeEmpty:  t.root.mayBeEmpty(),
	}
}

func (n *node) isEmptyLoop() bool {
	return n.op == opRepeat && n.max != 1 && n.subs[0].mayBeEmpty()
}

var wideBuffers = sync.Pool{New: func() any { return new([]byte) }}

func (l *linear) match(s string) bool {
	if isASCII(s) {
		return l.re.MatchString(s)
	}
	buf := wideBuffers.Get().(*[]byte)
	defer wideBuffers.Put(buf)
	*buf = (*buf)[:0]
	for i := range len(s) {
		*buf = utf8.AppendRune(*buf, widen(s[i]))
	}
	return l.re.Match(*buf)
}

// replace feeds matches to r, and reports whether it found all that r needs.
// The rest is left to the backtracker.
func (l *linear) replace(r *replacement) (complete bool) {
	if !l.sameExtents || !isASCII(r.subject) {
		return false
	}
	if r.all && !l.mayBeEmpty {
		for _, spans := range l.re.FindAllStringSubmatchIndex(r.subject, -1) {
			r.add(spans)
		}
		return true
	}
	// Go cannot be told to look past an empty match for a longer one.
	spans := l.re.FindStringSubmatchIndex(r.subject)
	if spans == nil {
		return true
	}
	r.add(spans)
	return !r.wantsMore()
}

func isASCII(s string) bool {
	for i := range len(s) {
		if s[i] >= utf8.RuneSelf {
			return false
		}
	}
	return true
}
