package regex

import (
	"io"
	"regexp"
	"sync"
	"time"
	"unicode/utf8"
)

// One search by Go's regexp takes up to the program's size times the subject's
// length in steps, and replacing every match takes a search for each.
const (
	// maxLinearSize bounds the program.
	maxLinearSize = 32 << 10
	// maxLinearCount is Go's limit on nestedCount.
	maxLinearCount = 1000
	// maxUntimedSteps is the most work that starts with no way to interrupt it.
	// Anything longer reads its subject through a timedReader, which is slower.
	maxUntimedSteps = 16 << 20
	maxLinearTime   = 2 * time.Second // of the CPU
	// clockInterval is how many bytes are read between two looks at the clock.
	clockInterval = 256
)

// linear runs a pattern on Go's regexp.
type linear struct {
	re *regexp.Regexp
	// resumed skips one byte and has the pattern as its first group, so that a
	// search from the middle of a subject knows what came before. It may yield nil.
	resumed func() *regexp.Regexp
	size    int
	// sameExtents is false if a loop's body can match the empty string. Go then
	// agrees with PCRE on whether there is a match, but not always on where.
	sameExtents bool
	mayBeEmpty  bool
	limit       timeLimit
}

// isLinear reports whether the pattern is one for Go's regexp.
func (t *tree) isLinear() bool {
	return !t.backtracks && t.root.unrolledSize() <= maxLinearSize && t.root.nestedCount() <= maxLinearCount
}

// nestedCount returns the greatest product of counted repeats that lie within one another.
func (n *node) nestedCount() int {
	count := 1
	for _, sub := range n.subs {
		count = max(count, sub.nestedCount())
	}
	return min(count*int(max(n.min, n.max, 1)), maxLinearCount+1)
}

// newLinear returns nil for a pattern that Go's regexp cannot run.
func newLinear(t *tree) *linear {
	if !t.isLinear() {
		return nil
	}
	re := compileLinear(translate(t, goDialect))
	if re == nil {
		return nil
	}
	return &linear{
		re:          re,
		resumed:     sync.OnceValue(func() *regexp.Regexp { return compileLinear(`(?s:.)(` + re.String() + `)`) }),
		size:        t.root.unrolledSize(),
		sameExtents: !t.root.contains((*node).isEmptyLoop),
		mayBeEmpty:  t.root.mayBeEmpty(),
		limit:       timeLimit{cpu: maxLinearTime},
	}
}

// compileLinear returns nil past one of Go's limits, such as 1000 repeats.
func compileLinear(expr string) *regexp.Regexp {
	re, _ := regexp.Compile(expr)
	return re
}

// untimedSearches returns how many searches of s are sure to be quick.
func (l *linear) untimedSearches(s string) int { return maxUntimedSteps / l.size / (len(s) + 1) }

var wideBuffers = sync.Pool{New: func() any { return new([]byte) }}

func (l *linear) match(s string) (bool, error) {
	if l.untimedSearches(s) == 0 {
		return l.matchTimed(s)
	}
	if isASCII(s) {
		return l.re.MatchString(s), nil
	}
	buf := wideBuffers.Get().(*[]byte)
	defer wideBuffers.Put(buf)
	*buf = (*buf)[:0]
	for i := range len(s) {
		*buf = utf8.AppendRune(*buf, widen(s[i]))
	}
	return l.re.Match(*buf), nil
}

func (l *linear) matchTimed(s string) (bool, error) {
	in := l.newTimedReader(s)
	defer in.watch.stop()
	matched := l.re.MatchReader(in)
	return matched && in.err == nil, in.err
}

// replace feeds matches to r, and reports whether it found all that r needs.
// The rest is left to the backtracker.
func (l *linear) replace(r *replacement) (complete bool, err error) {
	if !l.sameExtents || !isASCII(r.subject) {
		return false, nil
	}
	searches := l.untimedSearches(r.subject)
	if r.all && !l.mayBeEmpty {
		found := l.re.FindAllStringSubmatchIndex(r.subject, searches)
		for _, spans := range found {
			r.add(spans)
		}
		if len(found) < searches {
			return true, nil
		}
	} else if searches > 0 {
		spans := l.re.FindStringSubmatchIndex(r.subject)
		if spans != nil {
			r.add(spans)
		}
		return spans == nil || !r.wantsMore(), nil
	}
	return l.replaceTimed(r)
}

// replaceTimed is replace for the matches from r.copied on.
func (l *linear) replaceTimed(r *replacement) (complete bool, err error) {
	in := l.newTimedReader(r.subject)
	defer in.watch.stop()
	for r.wantsMore() {
		re, start, skipped := l.re, 0, 0
		if r.matched {
			// Go cannot be told to look past an empty match for a longer one.
			if l.mayBeEmpty || l.resumed() == nil {
				return false, nil
			}
			re, start, skipped = l.resumed(), r.copied-1, 2
		}
		in.rest = r.subject[start:]
		spans := re.FindReaderSubmatchIndex(in)
		if spans == nil || in.err != nil {
			break
		}
		for i := range spans {
			spans[i] += start
		}
		r.add(spans[skipped:])
	}
	return true, in.err
}

// timedReader yields a subject's bytes as characters, and ends early once
// maxLinearTime is up.
type timedReader struct {
	rest  string
	watch stopwatch
	reads int
	err   error // why it ended early
}

func (l *linear) newTimedReader(s string) *timedReader {
	return &timedReader{rest: s, watch: stopwatch{limit: &l.limit}}
}

func (t *timedReader) ReadRune() (c rune, size int, err error) {
	t.reads++
	if t.reads%clockInterval == 0 && t.err == nil {
		t.err = t.watch.check()
	}
	if t.rest == "" || t.err != nil {
		return 0, 0, io.EOF
	}
	c, t.rest = widen(t.rest[0]), t.rest[1:]
	return c, 1, nil
}

func isASCII(s string) bool {
	for i := range len(s) {
		if s[i] >= utf8.RuneSelf {
			return false
		}
	}
	return true
}
