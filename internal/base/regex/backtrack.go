package regex

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
	"weak"

	"github.com/dlclark/regexp2/v2"
)

const (
	// maxBacktrackTime bounds the CPU time of one match or replacement.
	//
	// regexp2 keeps time with one goroutine for the whole process (runClock),
	// which starts with a match, ticks every 100 ms, and ends a second after the
	// last deadline. Leak checks must ignore it, and no pattern may backtrack
	// inside a synctest bubble, whose fake time would become that clock's.
	maxBacktrackTime = 250 * time.Millisecond
	// maxBacktrackStack is in words. A loop over a group takes about eight for
	// each turn, so this covers the longest header.
	maxBacktrackStack = 2 << 20
	// keptStack is the most words of stack that a pattern keeps between matches.
	keptStack = 512
)

var (
	errTooLarge = fmt.Errorf("%w: the pattern is too large to backtrack", ErrLimit)
	errTooDeep  = fmt.Errorf("%w: more than %d words of backtracking stack", ErrLimit, maxBacktrackStack)
)

// backtracker runs a pattern on regexp2.
type backtracker struct {
	search *program
	// nonEmptyAt matches only where it is started, and never the empty string.
	// It is nil if the pattern cannot match that anyway.
	nonEmptyAt func() *program
	groups     int // those that a template can name
	keepGroup  int
	limit      timeLimit
}

func newBacktracker(t *tree) *backtracker {
	expr := translate(t, regexp2Dialect)
	b := &backtracker{search: newProgram(expr), groups: min(t.groups, maxTemplateGroup), keepGroup: t.keepGroup()}
	b.limit.cpu = maxBacktrackTime
	advanced := `(?!\G)`
	if t.keeps {
		// The text that followed \K still follows only if nothing was consumed.
		advanced = fmt.Sprintf(`(?(%[1]d)(?!\k<%[1]d>)|(?!\G))`, b.keepGroup)
	}
	if t.keeps || t.root.mayBeEmpty() {
		b.nonEmptyAt = sync.OnceValue(func() *program { return newProgram(`\G` + expr + advanced) })
	}
	return b
}

// program is one translation, compiled twice. regexp2 keeps the largest stack that
// a pattern has needed, which for many bans together would be gigabytes. So a
// search that needs a deep one runs on a copy that the collector may take away.
type program struct {
	shallow *regexp2.Regexp // nil if the library refuses the translation
	deep    atomic.Pointer[weak.Pointer[regexp2.Regexp]]
}

func newProgram(expr string) *program {
	p := &program{shallow: compileRegexp2(expr, keptStack)}
	p.deep.Store(new(weak.Pointer[regexp2.Regexp]))
	return p
}

func (p *program) deepCopy() *regexp2.Regexp {
	re := p.deep.Load().Value()
	if re == nil {
		re = compileRegexp2(p.shallow.String(), maxBacktrackStack)
		p.deep.Store(new(weak.Make(re)))
	}
	return re
}

// run runs one search, with as deep a stack as it needs.
func (p *program) run(watch *stopwatch, search func(*regexp2.Regexp) (bool, error)) (bool, error) {
	if p.shallow == nil {
		return false, errTooLarge
	}
	found, err := searchTimed(watch, p.shallow, search)
	if errors.Is(err, errTooDeep) {
		return searchTimed(watch, p.deepCopy(), search)
	}
	return found, err
}

// compileRegexp2 returns nil if the library refuses a translation, which only
// one of its own size limits can cause.
func compileRegexp2(expr string, stack int) *regexp2.Regexp {
	re, err := regexp2.Compile(expr, regexp2.OptionMaxBacktrackingStackSize(stack))
	if err != nil {
		return nil
	}
	re.MatchTimeout = headStart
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

// searchTimed runs one search. regexp2 goes by the wall clock and cannot resume, so
// a search that it ends is started over with twice the time, until it finishes
// or one attempt has really had the CPU for as long as the limit allows.
func searchTimed(watch *stopwatch, re *regexp2.Regexp, search func(*regexp2.Regexp) (bool, error)) (bool, error) {
	found, err := search(re)
	for timeout := watch.limit.cpu; errors.Is(err, regexp2.ErrMatchTimeout); timeout *= 2 {
		if !watch.running {
			if err := watch.start(); err != nil {
				return false, err
			}
		}
		longer := *re // A copy, because other goroutines share re.
		longer.MatchTimeout = timeout
		before := watch.used()
		found, err = search(&longer)
		if !errors.Is(err, regexp2.ErrMatchTimeout) {
			break
		}
		wasted := watch.used() - before
		if err := watch.checkUsed(wasted); err != nil {
			return false, err
		}
		watch.zero += wasted
	}
	if err != nil {
		return false, errTooDeep
	}
	return found, nil
}

func (b *backtracker) match(s string) (bool, error) {
	subject := borrowRunes(s)
	defer runeBuffers.Put(subject)
	watch := stopwatch{limit: &b.limit}
	defer watch.stop()
	return b.search.run(&watch, func(re *regexp2.Regexp) (bool, error) { return re.MatchRunes(*subject) })
}

// replace feeds r the matches that it still needs.
func (b *backtracker) replace(r *replacement) error {
	subject := borrowRunes(r.subject)
	defer runeBuffers.Put(subject)
	watch := stopwatch{limit: &b.limit}
	defer watch.stop()
	for at := r.copied; r.wantsMore() && at <= len(r.subject); {
		p, stepwise := b.search, r.matched && b.nonEmptyAt != nil
		if stepwise {
			p = b.nonEmptyAt()
		}
		if err := watch.check(); err != nil {
			return err
		}
		found, err := p.run(&watch, func(re *regexp2.Regexp) (bool, error) { return b.addNext(r, re, *subject, at) })
		switch {
		case err != nil:
			return err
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
