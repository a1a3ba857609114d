package ban

import (
	"hash/maphash"
	"math/bits"
)

const (
	// maxLiteral is the most bytes of a literal that are indexed. Its last bytes
	// are kept, since identifiers differ at the end.
	maxLiteral = 64
	// filterBitsPerTail keeps the filter's false positives near 1 in 1,000. Each
	// costs a cache miss, and a header has hundreds of positions.
	filterBitsPerTail = 32
)

// literalSet finds which of many literals may occur in a text, in time that
// follows the text's length. Unlike an automaton it takes insertions and
// removals one at a time.
//
// A literal's tail is its last 8 bytes, or 4, 2 or 1 if it is shorter. A window
// slides over the text, and a bit filter dismisses nearly every position. Where
// the window is a known tail, the literals ending in it have a few known
// lengths, and the text of each length is hashed and handed to the caller.
type literalSet struct {
	tails  map[tail]tailUse
	widths [4]int // tails by the logarithm of their width
	filter []uint64
	// ends holds the bytes that tails end in. Unlike the filter it stays in the
	// processor's nearest cache, and it dismisses about half of all positions.
	ends  [256]bool
	stale int // tails removed since the filter was built
}

// tail holds up to 8 bytes. Folded text has no zero byte, so tails of different
// widths never collide.
type tail uint64

type tailUse struct {
	lengths  uint64 // bit n-1 is set if a literal of n bytes has, or had, this tail
	literals int
}

func tailOf(literal string) tail {
	var t tail
	width := 1 << (bits.Len(uint(min(len(literal), 8))) - 1)
	for _, c := range []byte(literal[len(literal)-width:]) {
		t = t<<8 | tail(c)
	}
	return t
}

func (t tail) logWidth() int { return bits.Len(uint(bits.Len64(uint64(t))+7)/8) - 1 }

// position returns where t lives in a filter of that many words, a power of two.
func (t tail) position(words int) (word int, marks uint64) {
	high, low := bits.Mul64(uint64(t), 0x9e3779b97f4a7c15)
	h := high ^ low
	return int(h>>32) & (words - 1), 1<<(h&63) | 1<<(h>>6&63) | 1<<(h>>12&63)
}

func (s *literalSet) add(t tail, length int) {
	if s.tails == nil {
		s.tails = make(map[tail]tailUse)
	}
	use := s.tails[t]
	s.tails[t] = tailUse{use.lengths | 1<<(length-1), use.literals + 1}
	if use.literals > 0 {
		return
	}
	s.widths[t.logWidth()]++
	if (len(s.tails)+s.stale)*filterBitsPerTail > 64*len(s.filter) {
		s.rebuildFilter()
		return
	}
	s.mark(t)
}

func (s *literalSet) mark(t tail) {
	word, marks := t.position(len(s.filter))
	s.filter[word] |= marks
	s.ends[byte(t)] = true
}

func (s *literalSet) remove(t tail) {
	use := s.tails[t]
	if use.literals--; use.literals > 0 {
		s.tails[t] = use
		return
	}
	delete(s.tails, t)
	s.widths[t.logWidth()]--
	s.stale++
}

// rebuildFilter leaves room for at least half as many tails again.
func (s *literalSet) rebuildFilter() {
	s.filter = make([]uint64, max(64, 1<<bits.Len(uint(len(s.tails)*filterBitsPerTail*3/2/64))))
	s.stale, s.ends = 0, [256]bool{}
	for t := range s.tails {
		s.mark(t)
	}
}

// search calls found with the hash of each piece of text that may be a literal.
func (s *literalSet) search(text []byte, seed maphash.Seed, found func(hash uint64)) {
	filter := s.filter
	for logWidth, tails := range s.widths {
		if tails == 0 {
			continue
		}
		mask := ^tail(0) >> (64 - 8<<logWidth)
		var window tail
		for i, c := range text {
			window = (window<<8 | tail(c)) & mask
			if !s.ends[c] {
				continue
			}
			if word, marks := window.position(len(filter)); filter[word]&marks != marks {
				continue
			}
			for lengths := s.tails[window].lengths; lengths != 0; lengths &= lengths - 1 {
				if start := i - bits.TrailingZeros64(lengths); start >= 0 {
					found(maphash.Bytes(seed, text[start:i+1]))
				}
			}
		}
	}
}
