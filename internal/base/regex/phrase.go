package regex

import (
	"cmp"
	"slices"
	"sort"
	"strings"
)

// conditions are the assertions that must hold at one position of a subject.
type conditions uint8

const (
	atStart conditions = 1 << iota
	atEnd
	atBoundary
	offBoundary
)

func (c conditions) holdAt(s string, i int) bool {
	if c&atStart != 0 && i != 0 || c&atEnd != 0 && i != len(s) {
		return false
	}
	if c&(atBoundary|offBoundary) == 0 {
		return true
	}
	if (i > 0 && wordBytes.has(s[i-1])) != (i < len(s) && wordBytes.has(s[i])) {
		return c&offBoundary == 0
	}
	return c&atBoundary == 0
}

// phrase is a text with conditions on where it starts and ends.
type phrase struct {
	text          string
	before, after conditions
}

// maxCompared bounds the bytes that one search compares. Long phrases that
// overlap themselves would otherwise cost their length at every position.
const maxCompared = 16 << 20

// phraseSet searches a subject for any of its phrases. It is a sorted list
// and not a trie, because it is built for each ban and must be small.
type phraseSet struct {
	phrases  []phrase // sorted by text, which is in lower case if fold is set
	fold     bool
	longest  int32
	anchored bool // some phrase must start with the subject

	// These describe the phrases that may start past the subject's first byte.
	floating bool    // there are some
	lead     string  // they all start with this
	first    byteSet // and with one of these
	tail     int     // they start within this many bytes of the end, or unbounded
}

func newPhraseSet(phrases []phrase, fold bool) *phraseSet {
	if fold {
		for i := range phrases {
			phrases[i].text = lowerString(phrases[i].text)
		}
	}
	slices.SortFunc(phrases, func(a, b phrase) int {
		return cmp.Or(strings.Compare(a.text, b.text), cmp.Compare(a.before, b.before), cmp.Compare(a.after, b.after))
	})
	set := &phraseSet{phrases: slices.Clone(slices.Compact(phrases)), fold: fold}
	for _, p := range set.phrases {
		set.longest = max(set.longest, int32(len(p.text)))
		if p.before&atStart == 0 {
			set.addFloating(p)
		} else {
			set.anchored = true
		}
	}
	if fold {
		set.lead, set.first = "", set.first.bothCases()
	}
	return set
}

func (set *phraseSet) addFloating(p phrase) {
	if !set.floating {
		set.floating, set.lead = true, p.text
	}
	set.lead = set.lead[:set.commonPrefix(set.lead, p.text)]
	if p.text == "" {
		set.first = anyByte
	} else {
		set.first.add(p.text[0])
	}
	if p.after&atEnd == 0 {
		set.tail = unbounded
	} else if set.tail != unbounded {
		set.tail = max(set.tail, len(p.text))
	}
}

// search is undecided if it ran out of work before it found a phrase.
func (set *phraseSet) search(s string) (found, decided bool) {
	work := maxCompared
	found = set.foundIn(s, &work)
	return found, found || work > 0
}

func (set *phraseSet) foundIn(s string, work *int) bool {
	if set.anchored && set.foundAt(s, 0, work) {
		return true
	}
	if !set.floating {
		return false
	}
	i := 0
	if set.tail != unbounded {
		i = max(i, len(s)-set.tail)
	}
	for ; i < len(s) && *work > 0; i++ {
		if set.lead != "" {
			skip := strings.Index(s[i:], set.lead)
			if skip < 0 {
				return false
			}
			i += skip
		} else if !set.first.has(s[i]) {
			continue
		}
		if set.foundAt(s, i, work) {
			return true
		}
	}
	if set.phrases[0].text != "" {
		return false
	}
	return set.foundAt(s, len(s), work)
}

// foundAt visits the phrases that s[at:] starts with, longest first. Any such
// phrase is a prefix of the greatest one that does not sort after s[at:].
func (set *phraseSet) foundAt(s string, at int, work *int) bool {
	candidates, rest := set.phrases, s[at:]
	for {
		*work -= int(set.longest)
		n := len(candidates)
		if n > 1 {
			n = sort.Search(n, func(i int) bool { return set.sortsAfter(candidates[i].text, rest) })
		}
		if n == 0 {
			return false
		}
		p := &candidates[n-1]
		common := set.commonPrefix(p.text, rest)
		if common == len(p.text) && p.before.holdAt(s, at) && p.after.holdAt(s, at+common) {
			return true
		}
		candidates, rest = candidates[:n-1], rest[:common]
	}
}

func (set *phraseSet) sortsAfter(text, s string) bool {
	if !set.fold {
		return text > s
	}
	i := set.commonPrefix(text, s)
	return i < len(text) && (i == len(s) || text[i] > lower(s[i]))
}

func (set *phraseSet) commonPrefix(text, s string) int {
	n := min(len(text), len(s))
	for i := range n {
		if text[i] != s[i] && (!set.fold || text[i] != lower(s[i])) {
			return i
		}
	}
	return n
}

const (
	// maxExpandedClass is the largest class worth a phrase for each member.
	maxExpandedClass = 10
	// gap stands for `.*` in the text of a phrase under construction. Phrases
	// are only matched against subjects of one line, so the byte is free.
	gap = "\n"
)

// budget keeps the cross products of a pattern's parts linear in its size.
type budget int

func newBudget(t *tree) budget { return budget(min(8<<10+64*t.size, 2<<20)) }

// spend accounts for one more string of the given length.
func (b *budget) spend(length int) bool {
	const overhead = 8
	*b -= budget(length + overhead)
	return *b >= 0
}

// exactPhrases returns phrases of which a subject of one line has one exactly
// when the pattern matches it. It reports false if there are too many, or none would do.
func exactPhrases(t *tree) ([]phrase, bool) {
	e := expander{budget: newBudget(t), fold: t.folds}
	phrases, ok := e.expand(t.root)
	for i := 0; ok && i < len(phrases); i++ {
		ok = phrases[i].dropOuterGaps()
	}
	return phrases, ok
}

// dropOuterGaps uses that `^.*a.*$` is found wherever `a` is. It reports
// whether that left no gap.
func (p *phrase) dropOuterGaps() bool {
	starts := strings.HasPrefix(p.text, gap) && p.before&^atStart == 0
	ends := strings.HasSuffix(p.text, gap) && p.after&^atEnd == 0
	if strings.Trim(p.text, gap) == "" && p.text != "" && starts != ends {
		return false
	}
	if starts {
		p.text, p.before = strings.TrimLeft(p.text, gap), 0
	}
	if ends {
		p.text, p.after = strings.TrimRight(p.text, gap), 0
	}
	return !strings.Contains(p.text, gap)
}

type expander struct {
	budget
	fold bool
}

// expand lists every way in which n can match.
func (e *expander) expand(n *node) ([]phrase, bool) {
	switch {
	case n.anchors(left):
		return assertionPhrase(atStart), true
	case n.anchors(right):
		return assertionPhrase(atEnd), true
	}
	switch n.op {
	case opWordBoundary:
		return assertionPhrase(atBoundary), true
	case opNotWordBoundary:
		return assertionPhrase(offBoundary), true
	case opLiteral:
		if hasNewline(n.text) {
			return nil, true
		}
		return []phrase{{text: n.text}}, n.fold == e.fold || !hasLetter(n.text)
	case opClass:
		return e.class(n.set)
	case opRepeat:
		return e.repeat(n)
	case opCapture:
		return e.expand(n.subs[0])
	case opConcat:
		product := []phrase{{}}
		for _, sub := range n.subs {
			next, ok := e.expand(sub)
			if ok {
				product, ok = e.product(product, next)
			}
			if !ok {
				return nil, false
			}
		}
		return product, true
	case opAlternate:
		var union []phrase
		for _, sub := range n.subs {
			branch, ok := e.expand(sub)
			if !ok {
				return nil, false
			}
			union = append(union, branch...)
		}
		return union, true
	}
	return nil, false
}

// assertionPhrase has its conditions on both ends, since they are one position.
func assertionPhrase(c conditions) []phrase { return []phrase{{before: c, after: c}} }

func (e *expander) class(set *byteSet) (phrases []phrase, ok bool) {
	if set.size() > maxExpandedClass || e.fold && set.bothCases() != *set {
		return nil, false
	}
	for c := range set.members() {
		if c != '\n' {
			phrases = append(phrases, phrase{text: string([]byte{c})})
		}
	}
	return phrases, true
}

func (e *expander) repeat(n *node) ([]phrase, bool) {
	sub := n.subs[0]
	if n.max == unbounded {
		return []phrase{{text: gap}}, n.min == 0 && sub.op == opClass && notNewline.within(*sub.set)
	}
	once, ok := e.expand(sub)
	var union []phrase
	power := []phrase{{}}
	for count := int32(0); ok; count++ {
		if count >= n.min {
			union = append(union, power...)
		}
		if count == n.max || len(power) == 0 {
			return union, true
		}
		power, ok = e.product(power, once)
	}
	return nil, false
}

func (e *expander) product(heads, tails []phrase) (product []phrase, ok bool) {
	for _, head := range heads {
		for _, tail := range tails {
			if !e.spend(len(head.text) + len(tail.text)) {
				return nil, false
			}
			p := phrase{text: head.text + tail.text, before: head.before, after: tail.after}
			seam := head.after | tail.before
			if head.text == "" {
				p.before |= seam
			}
			if tail.text == "" {
				p.after |= seam
			}
			if seam != 0 && head.text != "" && tail.text != "" {
				if strings.HasSuffix(head.text, gap) || strings.HasPrefix(tail.text, gap) {
					return nil, false
				}
				if !seam.holdAt(p.text, len(head.text)) {
					continue
				}
			}
			product = append(product, p)
		}
	}
	return product, true
}
