// Package regex matches PCRE patterns against bytes, and says which literals a
// match must contain so that bans can be indexed.
//
// The package parses patterns itself, as PCRE2 10.42 does without UTF: a
// character is a byte, and only ASCII letters have a case. A construct is
// either translated exactly or refused by Compile. Each match then runs on the
// cheapest engine that is exact for the pattern and the subject:
//
//   - a sorted list of strings, when the pattern stands for a finite set of
//     them (phrase.go);
//   - Go's regexp, which never backtracks (linear.go);
//   - regexp2, for what needs backtracking (backtrack.go).
//
// A search for the required literals (literals.go) runs ahead of the last two.
// No pattern and subject take long: the first engine hands over to the next when
// it has done too much work, and the others give up with ErrLimit once they have
// had their share of the CPU (stopwatch.go).
//
// A Regexp holds only its text until the first match, because most bans are
// never tested against any object. It is safe for concurrent use, takes no
// lock once its engine is built unless a match is slow, and keeps no reference
// to a subject.
package regex

import (
	"errors"
	"strings"
	"sync"
	"sync/atomic"
)

// ErrLimit reports a match or a replacement that needed too much time or memory.
// It is wrapped in an error that names the limit.
var ErrLimit = errors.New("match limit exceeded")

// Regexp is a compiled pattern.
type Regexp struct {
	pattern     string
	built       atomic.Pointer[matcher]
	engineBytes int

	everything, everyLine, everyPath bool
}

// Compile checks a pattern and keeps a copy of it. Syntax errors are worded as
// PCRE2 words them.
func Compile(pattern string) (*Regexp, error) {
	t, err := parse(pattern)
	if err != nil {
		return nil, err
	}
	re := &Regexp{
		pattern:    strings.Clone(pattern),
		everything: t.root.reach(textStart|textEnd, false, "") != 0,
		everyLine:  t.root.reach(textStart|textEnd, true, "") != 0,
		everyPath:  t.root.reach(textStart|textEnd, true, "/") != 0,
	}
	if !re.everything {
		re.engineBytes = t.engineBytes()
	}
	return re, nil
}

// String returns the pattern.
func (re *Regexp) String() string { return re.pattern }

// MatchesEverything reports whether the pattern is known to match every
// subject, as `.*` and `zzz|` do.
func (re *Regexp) MatchesEverything() bool { return re.everything }

// MatchesEveryLine is MatchesEverything for subjects without a newline, as `^.*$` does.
func (re *Regexp) MatchesEveryLine() bool { return re.everyLine }

// MatchesEveryPath is MatchesEveryLine for subjects that start with a slash, as `^/` and `.+` do.
func (re *Regexp) MatchesEveryPath() bool { return re.everyPath }

// Match reports whether the pattern matches anywhere in s. Any error is an
// ErrLimit.
func (re *Regexp) Match(s string) (bool, error) {
	if re.everything {
		return true, nil
	}
	m := re.matcher()
	if possible, certain := m.screen(s); certain {
		return possible, nil
	}
	if linear := m.linearFor(s); linear != nil {
		return linear.match(s)
	}
	return m.backtracker().match(s)
}

// tree parses the pattern again, which is cheaper than a million kept trees.
func (re *Regexp) tree() *tree {
	t, err := parse(re.pattern)
	if err != nil {
		panic("regex: a compiled pattern no longer parses: " + err.Error())
	}
	return t
}

func (re *Regexp) matcher() *matcher {
	if m := re.built.Load(); m != nil {
		return m
	}
	re.built.CompareAndSwap(nil, newMatcher(re))
	return re.built.Load()
}

// matcher holds the engines of a pattern that has been used.
type matcher struct {
	exact     *phraseSet // decides subjects of one line; may be nil
	prefilter *phraseSet // rules out subjects; may be nil
	plain     string     // the whole pattern, if it is one case-sensitive string

	lineSensitive bool // the pattern asserts something about newlines

	linear      func() *linear // yields nil if the pattern is beyond Go's regexp
	backtracker func() *backtracker
}

func newMatcher(re *Regexp) *matcher {
	t := re.tree()
	m := &matcher{
		lineSensitive: t.lineSensitive,
		linear:        sync.OnceValue(func() *linear { return newLinear(re.tree()) }),
		backtracker:   sync.OnceValue(func() *backtracker { return newBacktracker(re.tree()) }),
	}
	if phrases, ok := exactPhrases(t); ok {
		m.exact = newPhraseSet(phrases, t.folds)
	} else if phrases := requiredPhrases(t); phrases != nil {
		m.prefilter = newPhraseSet(phrases, t.folds)
	}
	if t.root.op == opLiteral && !t.root.fold {
		m.plain = t.root.text
	}
	return m
}

// screen tells what string comparisons alone can: whether s may match, and
// whether that answer is final.
func (m *matcher) screen(s string) (possible, certain bool) {
	switch {
	case m.exact != nil && !hasNewline(s):
		found, decided := m.exact.search(s)
		return found || !decided, decided
	case m.prefilter != nil:
		if found, decided := m.prefilter.search(s); decided && !found {
			return false, true
		}
	}
	return true, false
}

// linearFor returns Go's engine if it is exact for s. It cannot express PCRE's
// treatment of a final newline, which header values and URLs do not have.
func (m *matcher) linearFor(s string) *linear {
	if m.lineSensitive && hasNewline(s) {
		return nil
	}
	return m.linear()
}

func hasNewline(s string) bool { return strings.IndexByte(s, '\n') >= 0 }

// Estimates in bytes, which the tests of package ban compare with the heap.
const (
	matcherBytes     = 512
	phraseBytes      = 32
	linearBytes      = 1 << 10
	instructionBytes = 64
	// A backtracker keeps three stacks of words between matches.
	backtrackerBytes = 3<<10 + 3*8*keptStack
	translatedBytes  = 24 // for each byte of its translation
)

const (
	// maxExactText is the length up to which phrases decide a subject of 64 KiB
	// within maxCompared, so that no other engine is built.
	maxExactText = 256
	// maxOnePass is the size up to which Go's regexp gives each instruction of an
	// anchored pattern a table of the byte ranges that may follow.
	maxOnePass = 1000
)

// Footprint estimates the bytes that the pattern holds once Match has built its engines.
func (re *Regexp) Footprint() int { return len(re.pattern) + re.engineBytes }

func (t *tree) engineBytes() int {
	n := matcherBytes
	phrases, exact := exactPhrases(t)
	if !exact {
		phrases = requiredPhrases(t)
	}
	for _, p := range phrases {
		n += phraseBytes + len(p.text)
		exact = exact && len(p.text) <= maxExactText
	}
	if exact {
		return n
	}
	if !t.isLinear() {
		return n + backtrackerBytes + translatedBytes*len(translate(t, regexp2Dialect))
	}
	size, each := t.root.unrolledSize(), instructionBytes
	if size < maxOnePass && t.root.contains(func(n *node) bool { return n.anchors(left) }) {
		// A range takes a byte of the pattern to write, and there are at most 128.
		each += instructionBytes + 8*min(t.size, 128)
	}
	return n + linearBytes + size*each
}
