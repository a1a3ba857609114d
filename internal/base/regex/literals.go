package regex

import (
	"math"
	"slices"
)

// Literal is a text that a matching subject may have to contain. It is never empty.
type Literal struct {
	Text string
	Context
}

// Context is how a literal occurs in a subject.
type Context struct {
	Before, After Boundary
	// Caseless is set if ASCII letters may have either case. The text then has
	// them in lower case.
	Caseless bool
}

// Literals returns sets of literals such that any matching subject contains at
// least one member of each set. It returns nil if it finds no such set. The
// result is computed on each call, in time linear in the pattern.
func (re *Regexp) Literals() [][]Literal {
	return requiredLiterals(re.tree())
}

// Tokens returns words of which any matching subject has at least one, in the
// same case, once it is split at commas and ASCII white space. It reports
// false if it finds no such words.
func (re *Regexp) Tokens() ([]string, bool) {
	t := re.tree()
	if t.folds {
		return nil, false
	}
	x := extractor{budget: newBudget(t), tokens: true}
	var tokens []string
	for _, l := range mostSelective(x.required(t.root, Anything, Anything)) {
		tokens = append(tokens, l.Text)
	}
	return tokens, tokens != nil
}

func requiredLiterals(t *tree) [][]Literal {
	x := extractor{budget: newBudget(t), caseless: t.folds}
	return x.required(t.root, Anything, Anything)
}

// requiredPhrases returns phrases of which every matching subject has one, or nil.
func requiredPhrases(t *tree) (phrases []phrase) {
	for _, l := range mostSelective(requiredLiterals(t)) {
		phrases = append(phrases, phrase{text: l.Text})
	}
	return phrases
}

// mostSelective picks the set whose weakest member is the longest.
func mostSelective(sets [][]Literal) (best []Literal) {
	bestScore := 0
	for _, set := range sets {
		score := math.MaxInt
		for _, l := range set {
			length := len(l.Text)
			if l.Before != Anything {
				length++
			}
			if l.After != Anything {
				length++
			}
			score = min(score, length)
		}
		if score > bestScore || score == bestScore && len(set) < len(best) {
			best, bestScore = set, score
		}
	}
	return best
}

// maxProduct bounds how many literals one set gains by spelling out choices, as
// in `(a|b)(c|d)`. Each is an entry in the ban index.
const maxProduct = 64

// extractor finds required literals. Every step may forget something that is
// required, and none may claim what is not: a ban would then miss an object.
type extractor struct {
	budget
	caseless bool
	tokens   bool // keep only whole tokens
}

// required returns the sets that every match of n satisfies, given what is known
// of the bytes before and after it.
func (x *extractor) required(n *node, before, after Boundary) [][]Literal {
	switch n.op {
	case opLiteral:
		return x.appendSet(nil, []string{n.text}, before, after)
	case opCapture, opAtomic:
		return x.required(n.subs[0], before, after)
	case opConcat:
		return x.sequence(flatten(make([]*node, 0, len(n.subs)), n), before, after)
	case opRepeat:
		if n.min > 0 {
			return x.required(n.subs[0], before, Anything)
		}
	case opAlternate:
		var union []Literal
		for _, sub := range n.subs {
			best := mostSelective(x.required(sub, before, after))
			if best == nil {
				return nil
			}
			union = append(union, best...)
		}
		return [][]Literal{union}
	}
	return nil
}

// flatten appends the items of a sequence, without the groups around them.
func flatten(items []*node, n *node) []*node {
	if n.op != opConcat && n.op != opCapture {
		return append(items, n)
	}
	for _, sub := range n.subs {
		items = flatten(items, sub)
	}
	return items
}

// sequence makes a set from each run of items that can be spelled out, and
// looks inside the others.
func (x *extractor) sequence(items []*node, before, after Boundary) (sets [][]Literal) {
	following := make([]Boundary, len(items)+1) // what comes after the position before each item
	following[len(items)] = after
	for i, item := range slices.Backward(items) {
		following[i] = x.across(item, left, following[i+1])
	}

	var run []string
	var beforeRun Boundary
	for i, item := range items {
		texts := x.spell(item)
		if longer := x.product(run, texts); longer != nil {
			run = longer
		} else {
			sets = x.appendSet(sets, run, beforeRun, following[i])
			run, beforeRun = texts, before
			if texts == nil {
				sets = append(sets, x.required(item, before, following[i+1])...)
			}
		}
		before = x.across(item, right, before)
	}
	return x.appendSet(sets, run, beforeRun, after)
}

// spell lists the texts that n can match, or returns nil if n has an assertion,
// a class or a loop.
func (x *extractor) spell(n *node) []string {
	switch n.op {
	case opLiteral:
		return []string{n.text}
	case opCapture:
		return x.spell(n.subs[0])
	case opRepeat:
		if n.min == 0 && n.max == 1 {
			if texts := x.spell(n.subs[0]); texts != nil {
				return append(texts, "")
			}
		}
	case opConcat:
		product := []string{""}
		for i := 0; i < len(n.subs) && product != nil; i++ {
			product = x.product(product, x.spell(n.subs[i]))
		}
		return product
	case opAlternate:
		var union []string
		for _, sub := range n.subs {
			texts := x.spell(sub)
			if texts == nil {
				return nil
			}
			union = append(union, texts...)
		}
		return union
	}
	return nil
}

// product returns nil if either list is nil, or the result would be too large.
func (x *extractor) product(heads, tails []string) (product []string) {
	if len(heads)*len(tails) > max(maxProduct, len(heads), len(tails)) {
		return nil
	}
	for _, head := range heads {
		for _, tail := range tails {
			if !x.spend(len(head) + len(tail)) {
				return nil
			}
			product = append(product, head+tail)
		}
	}
	return product
}

// appendSet adds texts as a set, unless one of them requires nothing.
func (x *extractor) appendSet(sets [][]Literal, texts []string, before, after Boundary) [][]Literal {
	if texts == nil {
		return sets
	}
	set := make([]Literal, 0, len(texts))
	for _, text := range texts {
		if text == "" {
			return sets
		}
		if x.caseless {
			text = lowerString(text)
		}
		l := Literal{text, Context{before.beside(text[0]), after.beside(text[len(text)-1]), x.caseless}}
		if x.tokens {
			l = l.longestToken()
			if l.Text == "" {
				return sets
			}
		}
		set = append(set, l)
	}
	return append(sets, set)
}

// longestToken returns a part of l that has a delimiter on both sides.
func (l Literal) longestToken() Literal {
	token := Literal{Context: Context{Before: Delimiter, After: Delimiter}}
	start := 0
	for end := 0; end <= len(l.Text); end++ {
		if !Delimiter.HoldsAt(l.Text, end) {
			continue
		}
		if (start > 0 || l.Before == Delimiter) && (end < len(l.Text) || l.After == Delimiter) && end-start > len(token.Text) {
			token.Text = l.Text[start:end]
		}
		start = end + 1
	}
	return token
}

// across returns what is known of the byte just inside the given end of n, or
// if n matches nothing there, of the one beyond its other end, known as beyond.
func (x *extractor) across(n *node, end side, beyond Boundary) Boundary {
	switch n.op {
	case opLiteral:
		if end == left {
			return boundaries[n.text[0]]
		}
		return boundaries[n.text[len(n.text)-1]]
	case opClass:
		return n.set.boundary()
	case opConcat, opCapture, opAtomic:
		for i, sub := range n.subs {
			if end == left {
				sub = n.subs[len(n.subs)-1-i]
			}
			beyond = x.across(sub, end, beyond)
		}
		return beyond
	case opAlternate:
		return x.acrossAny(n.subs, end, beyond)
	case opRepeat:
		last := x.across(n.subs[0], end, Anything)
		if n.min == 0 {
			return min(last, beyond)
		}
		return last
	default:
		if n.zeroWidth() {
			return max(beyond, x.asserted(n, end))
		}
	}
	return Anything
}

func (x *extractor) acrossAny(branches []*node, end side, beyond Boundary) Boundary {
	known := Delimiter
	for _, branch := range branches {
		known = min(known, x.across(branch, end, beyond))
	}
	return known
}

// asserted is across for what an assertion adds. Seen from its right end, that
// is knowledge of the byte to its left.
func (x *extractor) asserted(n *node, end side) Boundary {
	facing := end == right && n.op == opLookbehind || end == left && n.op == opLookahead
	switch {
	case end == right && n.anchors(left), end == left && n.anchors(right):
		return Delimiter
	case n.op == opWordBoundary:
		return opposite
	case facing && !n.negated:
		return x.acrossAny(n.subs, end, Anything)
	case facing && n.subs[0].op == opClass:
		return n.subs[0].set.inverse().boundary() // (?<![^,]) or (?!\w)
	}
	return Anything
}

// Boundary is what is known of the byte next to a literal. Each value implies
// those before it, and the start and the end of a subject satisfy them all.
type Boundary uint8

// The boundaries, weakest first.
const (
	Anything Boundary = iota
	// opposite is what \b says: NonWord, if the byte on its other side is not.
	// No Literal has it.
	opposite
	NonWord     // a byte outside [A-Za-z0-9_], which may be part of a UTF-8 letter
	Punctuation // such a byte below 0x80
	Delimiter   // a comma or ASCII white space, as between tags
)

// boundaries holds the strongest boundary that each byte satisfies.
var boundaries = func() (table [256]Boundary) {
	for i := range table {
		switch c := byte(i); {
		case wordBytes.has(c):
		case c >= 0x80:
			table[c] = NonWord
		case c == ',' || spaceBytes.has(c):
			table[c] = Delimiter
		default:
			table[c] = Punctuation
		}
	}
	return table
}()

// HoldsAt reports whether s[i] satisfies b. The index may lie outside s.
func (b Boundary) HoldsAt(s string, i int) bool {
	return uint(i) >= uint(len(s)) || boundaries[s[i]] >= b
}

// boundary returns the strongest one that every member satisfies.
func (s byteSet) boundary() Boundary {
	known := Delimiter
	for c := range s.members() {
		known = min(known, boundaries[c])
		if known == Anything {
			break
		}
	}
	return known
}

// beside resolves what \b says, given the byte on the inside of it.
func (b Boundary) beside(inside byte) Boundary {
	switch {
	case b != opposite:
		return b
	case wordBytes.has(inside):
		return NonWord
	}
	return Anything
}
