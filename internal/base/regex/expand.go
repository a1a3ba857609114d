package regex

import "strings"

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
