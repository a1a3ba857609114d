package regex

import (
	"fmt"
	"sync"
	"time"

	"github.com/dlclark/regexp2/v2"
)

const (
	// maxBacktrackTime bounds one match or replacement.
	//
	// regexp2 keeps time with one goroutine for the whole process (runClock),
	// which starts with a match, ticks every 100 ms, and ends a second after the
	// last deadline. Leak checks must ignore it, and no pattern may backtrack
	// inside a synctest bubble, whose fake time would become that clock's.
	maxBacktrackTime = 250 * time.Millisecond
	// maxBacktrackStack is in words. A loop over a group takes about eight for
	// each turn, so this covers the longest header.
	maxBacktrackStack = 2 << 20
)

// backtracker runs a pattern on regexp2.
type backtracker struct {
	search *regexp2.Regexp
	// nonEmptyAt matches only where it is started, and never the empty string.
	// It is nil if the pattern cannot match that anyway.
	nonEmptyAt func() *regexp2.Regexp
	groups     int // those that a template can name
	keepGroup  int
}

func newBacktracker(t *tree) *backtracker {
	expr := translate(t, regexp2Dialect)
	b := &backtracker{search: compileRegexp2(expr), groups: min(t.groups, maxTemplateGroup), keepGroup: t.keepGroup()}
	advanced := `(?!\G)`
	if t.keeps {
		// The text that followed \K still follows only if nothing was consumed.
		advanced = fmt.Sprintf(`(?(%[1]d)(?!\k<%[1]d>)|(?!\G))`, b.keepGroup)
	}
	if t.keeps || t.root.mayBeEmpty() {
		b.nonEmptyAt = sync.OnceValue(func() *regexp2.Regexp { return compileRegexp2(`\G` + expr + advanced) })
	}
	return b
}

// compileRegexp2 returns nil if the library refuses a translation, which only
// one of its own size limits can cause.
func compileRegexp2(expr string) *regexp2.Regexp {
	re, err := regexp2.Compile(expr, regexp2.OptionMaxBacktrackingStackSize(maxBacktrackStack))
	if err != nil {
		return nil
	}
	re.MatchTimeout = maxBacktrackTime
	return re
}

var runeBuffers = sync.Pool{New: func() any { return new([]rune) }}

// borrowRunes widens s into a buffer that the caller returns to runeBuffers.
func borrowRunes(s string) *[]rune {
	buf := runeBuffers.Get().(*[]rune)
	*buf = (*buf)[:0]
	for i := range len(s) {
		*buf = append(*buf, widen(s[i]))
	}
	return buf
}

func (b *backtracker) match(s string) (bool, error) {
	if b.search == nil {
		return false, ErrLimit
	}
	subject := borrowRunes(s)
	defer runeBuffers.Put(subject)
	matched, err := b.search.MatchRunes(*subject)
	if err != nil {
		return false, ErrLimit
	}
	return matched, nil
}

// replace feeds r the matches that it still needs.
func (b *backtracker) replace(r *replacement) error {
	subject := borrowRunes(r.subject)
	defer runeBuffers.Put(subject)
	deadline := time.Now().Add(maxBacktrackTime)
	for at := r.copied; r.wantsMore() && at <= len(r.subject); {
		re, stepwise := b.search, r.matched && b.nonEmptyAt != nil
		if stepwise {
			re = b.nonEmptyAt()
		}
		found, err := b.addNext(r, re, *subject, at)
		switch {
		case err != nil || time.Now().After(deadline):
			return ErrLimit
		case found:
			at = r.copied
		case stepwise:
			at++
		default:
			return nil
		}
	}
	return nil
}

// addNext gives r the first match of re from the given offset on.
func (b *backtracker) addNext(r *replacement, re *regexp2.Regexp, subject []rune, at int) (found bool, err error) {
	if re == nil {
		return false, ErrLimit
	}
	err = re.FindRunesMatches(subject, at, func(m regexp2.MatchView) bool {
		var spans [2 * (maxTemplateGroup + 1)]int
		for group := range b.groups + 1 {
			start, length, _ := m.GroupRange(group)
			spans[2*group], spans[2*group+1] = start, start+length
		}
		if start, _, kept := m.GroupRange(b.keepGroup); kept {
			spans[0] = start
		}
		r.add(spans[:])
		found = true
		return false
	})
	return found, err
}
