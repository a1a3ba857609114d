package regex

import (
	"iter"
	"math/bits"
	"slices"
)

// tree is a parsed pattern. Options such as (?i) have been applied to its nodes.
type tree struct {
	root   *node
	size   int // of the pattern, in bytes
	groups int // the highest capture group number

	folds         bool // some literal ignores case
	backtracks    bool // something is beyond a finite automaton, or beyond Go's
	keeps         bool // has \K
	lineSensitive bool // has $, \Z or a multi-line ^
}

type op uint8

const (
	opLiteral   op = iota // text, which is not empty
	opClass               // one byte of set
	opConcat              // subs in turn; with none, the empty string
	opAlternate           // the first of subs that leads to a match
	opRepeat              // subs[0], from min to max times
	opCapture             // subs[0], remembered as group
	opAtomic              // subs[0], never matched a second way
	opBackref             // the text of group
	opIfGroup             // subs[0] if group is set, else subs[1]
	opIfLook              // subs[0] if the lookaround subs[2] holds, else subs[1]

	// The rest consume nothing.

	opLookahead       // subs[0]
	opLookbehind      // one of subs, each of a fixed width
	opKeep            // \K
	opBeginText       // \A
	opEndText         // \z
	opFinalLineEnd    // \Z: at the end, or before a newline that ends the subject
	opBeginLine       // multi-line ^
	opEndLine         // multi-line $
	opWordBoundary    // \b
	opNotWordBoundary // \B
)

// unbounded is the max of a repeat that has none, and the width of a node that
// can match texts of different lengths.
const unbounded = -1

type node struct {
	op       op
	fold     bool // opLiteral, opBackref: ignore case
	lazy     bool // opRepeat
	negated  bool // opLookahead, opLookbehind
	group    int32
	min, max int32
	text     string
	set      *byteSet
	subs     []*node
}

// side is an end of a text.
type side uint8

const (
	left side = iota
	right
)

func wrap(o op, sub *node) *node { return &node{op: o, subs: []*node{sub}} }

// These nodes take one byte of a pattern or none, so they are shared and never modified.
var (
	emptyNode = &node{op: opConcat}
	dotNode   = &node{op: opClass, set: &notNewline}
)

// join makes a concatenation or an alternation, unless there is just one node.
func join(o op, subs []*node) *node {
	switch len(subs) {
	case 0:
		return emptyNode
	case 1:
		return subs[0]
	}
	return &node{op: o, subs: subs}
}

func (n *node) zeroWidth() bool { return n.op >= opLookahead }

// anchors reports whether n holds at the given end of every subject. In a
// subject of one line it holds nowhere else.
func (n *node) anchors(end side) bool {
	if end == left {
		return n.op == opBeginText || n.op == opBeginLine
	}
	return n.op == opEndText || n.op == opFinalLineEnd || n.op == opEndLine
}

func all(nodes []*node, holds func(*node) bool) bool {
	return !slices.ContainsFunc(nodes, func(n *node) bool { return !holds(n) })
}

// contains reports whether n or a node below it passes the test.
func (n *node) contains(test func(*node) bool) bool {
	return test(n) || slices.ContainsFunc(n.subs, func(sub *node) bool { return sub.contains(test) })
}

// mayBeEmpty is false only if every match of n consumes a byte.
func (n *node) mayBeEmpty() bool {
	switch n.op {
	case opLiteral, opClass:
		return false
	case opConcat, opCapture, opAtomic:
		return all(n.subs, (*node).mayBeEmpty)
	case opAlternate:
		return slices.ContainsFunc(n.subs, (*node).mayBeEmpty)
	case opRepeat:
		return n.min == 0 || n.subs[0].mayBeEmpty()
	}
	return true
}

func (n *node) isEmptyLoop() bool {
	return n.op == opRepeat && n.max != 1 && n.subs[0].mayBeEmpty()
}

// places is a set of the positions that every subject has.
type places uint8

const (
	textStart places = 1 << iota
	prefixEnd        // after the one byte that the subjects are known to start with
	textEnd
)

// reach returns places at which a match of n can end in every subject, if it may
// start at any of from. With oneLine, the subjects have no newline and start with prefix.
func (n *node) reach(from places, oneLine bool, prefix string) (to places) {
	switch {
	case n.anchors(left):
		return from & textStart
	case n.anchors(right):
		return from & textEnd
	}
	switch n.op {
	case opLiteral, opClass:
		if from&textStart != 0 && prefix != "" && (n.text == prefix || n.op == opClass && n.set.has(prefix[0])) {
			return prefixEnd
		}
	case opConcat, opCapture:
		to = from
		for _, sub := range n.subs {
			to = sub.reach(to, oneLine, prefix)
		}
	case opAlternate:
		for _, sub := range n.subs {
			to |= sub.reach(from, oneLine, prefix)
		}
	case opRepeat:
		sub := n.subs[0]
		switch {
		case n.min > 1:
			to = sub.reach(from, false, "") // Only a turn that consumes nothing is sure to be repeatable.
		case n.max != 0:
			to = sub.reach(from, oneLine, prefix)
		}
		if n.min == 0 {
			to |= from
		}
		if oneLine && to != 0 && n.max == unbounded && sub.op == opClass && notNewline.within(*sub.set) {
			to |= textEnd
		}
	}
	return to
}

// width returns the length of every match of n, or unbounded if lengths vary
// or pass maxRepeat.
func (n *node) width() int {
	total := 0
	switch n.op {
	case opLiteral:
		total = len(n.text)
	case opClass:
		total = 1
	case opBackref:
		return unbounded
	case opConcat, opCapture, opAtomic:
		for _, sub := range n.subs {
			w := sub.width()
			if w == unbounded {
				return unbounded
			}
			total += w
		}
	case opAlternate:
		return commonWidth(n.subs)
	case opIfGroup, opIfLook:
		return commonWidth(n.subs[:2])
	case opRepeat:
		if n.subs[0].op == opLookahead {
			return 0
		}
		w := n.subs[0].width()
		if w == unbounded || n.min != n.max {
			return unbounded
		}
		total = w * int(n.min)
	}
	if total > maxRepeat {
		return unbounded
	}
	return total
}

func commonWidth(nodes []*node) int {
	w := nodes[0].width()
	if !all(nodes[1:], func(n *node) bool { return n.width() == w }) {
		return unbounded
	}
	return w
}

// unrolledSize estimates how many instructions n takes once counted repeats are
// written out. It stops counting just past maxUnrolled.
func (n *node) unrolledSize() int {
	size := 1 + len(n.text)
	for _, sub := range n.subs {
		size += sub.unrolledSize()
	}
	if n.op == opRepeat {
		size = 1 + (size-1)*int(max(n.min, n.max, 1))
	}
	return min(size, maxUnrolled+1)
}

// byteSet is a character class.
type byteSet [4]uint64

// Classes that several files need. They are never modified.
var (
	anyByte    = byteSet{}.inverse()
	notNewline = setOf("\n").inverse()
	wordBytes  = setOfRanges("09AZ__az")
	spaceBytes = setOf(" \t\n\v\f\r")
)

func setOf(members string) (s byteSet) {
	for i := range len(members) {
		s.add(members[i])
	}
	return s
}

// setOfRanges reads bounds as pairs of a first and a last byte.
func setOfRanges(bounds string) (s byteSet) {
	for i := 0; i < len(bounds); i += 2 {
		s.addRange(bounds[i], bounds[i+1])
	}
	return s
}

func (s *byteSet) add(c byte) { s[c>>6] |= 1 << (c & 63) }

func (s *byteSet) addRange(first, last byte) {
	for c := int(first); c <= int(last); c++ {
		s.add(byte(c))
	}
}

func (s *byteSet) has(c byte) bool { return s[c>>6]&(1<<(c&63)) != 0 }

func (s byteSet) union(t byteSet) byteSet {
	return byteSet{s[0] | t[0], s[1] | t[1], s[2] | t[2], s[3] | t[3]}
}

func (s byteSet) inverse() byteSet { return byteSet{^s[0], ^s[1], ^s[2], ^s[3]} }

func (s byteSet) within(t byteSet) bool { return s.union(t) == t }

func (s byteSet) size() int {
	n := 0
	for _, word := range s {
		n += bits.OnesCount64(word)
	}
	return n
}

// members yields the bytes in ascending order.
func (s byteSet) members() iter.Seq[byte] {
	return func(yield func(byte) bool) {
		for i, word := range s {
			for ; word != 0; word &= word - 1 {
				if !yield(byte(i<<6 + bits.TrailingZeros64(word))) {
					return
				}
			}
		}
	}
}

// bothCases adds the other case of every letter.
func (s byteSet) bothCases() byteSet {
	for c := range s.members() {
		if isLetter(c) {
			s.add(c ^ caseBit)
		}
	}
	return s
}

const caseBit = 'a' - 'A'

func isLetter(c byte) bool { return (c|caseBit)-'a' < 26 }

func isDigit(c byte) bool { return c-'0' < 10 }

func lower(c byte) byte {
	if c-'A' < 26 {
		return c | caseBit
	}
	return c
}

// lowerString differs from strings.ToLower in leaving bytes from 0x80 alone.
func lowerString(s string) string {
	b := []byte(s)
	for i, c := range b {
		b[i] = lower(c)
	}
	return string(b)
}

func hasLetter(s string) bool {
	for i := range len(s) {
		if isLetter(s[i]) {
			return true
		}
	}
	return false
}
