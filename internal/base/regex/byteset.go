package regex

import (
	"iter"
	"math/bits"
)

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
