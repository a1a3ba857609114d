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
	"fmt"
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

const (
	maxTemplateGroup = 9
	// maxReplacedBytes bounds a result, which can be as long as the subject
	// times the template.
	maxReplacedBytes = 16 << 20
)

// AppendReplace appends s to dst with the first match replaced by template, or
// with all set, every match. Only the first match may be empty, so replacing
// every `b*` in "abc" by "X" gives "XaXc", as Varnish's regsuball does.
//
// In the template, \0 is the match and \1 to \9 are its groups. A backslash
// before any other byte stands for that byte.
//
// If nothing matches, or on ErrLimit, dst is returned as it was.
func (re *Regexp) AppendReplace(dst []byte, s, template string, all bool) (out []byte, matched bool, err error) {
	m := re.matcher()
	if possible, _ := m.screen(s); !possible {
		return dst, false, nil
	}
	r := replacement{out: dst, limit: len(dst) + maxReplacedBytes, subject: s, template: template, all: all}
	err = m.replace(&r)
	return r.finish(dst, err)
}

func (m *matcher) replace(r *replacement) error {
	if m.plain != "" {
		r.addOccurrences(m.plain)
		return nil
	}
	if linear := m.linearFor(r.subject); linear != nil {
		if complete, err := linear.replace(r); complete {
			return err
		}
	}
	return m.backtracker().replace(r)
}

// replacement builds the result of AppendReplace from successive matches.
type replacement struct {
	out      []byte
	limit    int // on len(out)
	subject  string
	template string
	all      bool

	matched bool
	copied  int // subject[:copied] has been dealt with
}

func (r *replacement) overflowed() bool { return len(r.out) > r.limit }

// wantsMore reports whether another match could change the result.
func (r *replacement) wantsMore() bool {
	return !r.matched || r.all && r.copied < len(r.subject) && !r.overflowed()
}

// add replaces one match. spans holds the start and end of each group; an
// unset group has them equal.
func (r *replacement) add(spans []int) {
	r.out = append(r.out, r.subject[r.copied:spans[0]]...)
	r.matched, r.copied = true, spans[1]
	for i := 0; i < len(r.template) && !r.overflowed(); i++ {
		c := r.template[i]
		if c != '\\' || i+1 == len(r.template) {
			r.out = append(r.out, c)
			continue
		}
		i++
		c = r.template[i]
		if !isDigit(c) {
			r.out = append(r.out, c)
		} else if at := 2 * int(c-'0'); at < len(spans) && spans[at] < spans[at+1] {
			r.out = append(r.out, r.subject[spans[at]:spans[at+1]]...)
		} else {
			r.limit-- // an empty group takes time too
		}
	}
}

func (r *replacement) addOccurrences(text string) {
	for r.wantsMore() {
		i := strings.Index(r.subject[r.copied:], text)
		if i < 0 {
			return
		}
		r.add([]int{r.copied + i, r.copied + i + len(text)})
	}
}

func (r *replacement) finish(dst []byte, err error) ([]byte, bool, error) {
	if r.overflowed() {
		err = fmt.Errorf("%w: a result of more than %d MiB", ErrLimit, maxReplacedBytes>>20)
	}
	if err != nil || !r.matched {
		return dst, false, err
	}
	return append(r.out, r.subject[r.copied:]...), true, nil
}
