package ban

import (
	"encoding/binary"
	"hash/maphash"
	"math/bits"
	"slices"

	"cached/internal/base/regex"
)

const (
	// maxLiteral is the most bytes of a literal that are indexed, enough for over
	// 100 percent-encoded Chinese characters. Its last bytes are kept, since
	// identifiers differ at the end.
	maxLiteral = 1024
	// longLiteral is the length from which literals have no bit of their own in
	// tailUse.lengths.
	longLiteral = 64
	// filterBitsPerTail keeps the filter's false positives near 1 in 1,000. Each
	// costs a cache miss, and a header has hundreds of positions.
	filterBitsPerTail = 32
)

// literalSet finds which of many literals may occur in a text, in time that
// follows the text's length. Unlike an automaton it takes insertions and
// removals one at a time. Its literals all have the same context.
//
// A literal's tail is its last 8 bytes, or 4, 2 or 1 if it is shorter. A window
// slides over the text, and a bit filter dismisses nearly every position. Where
// the window is a known tail, the literals ending in it have a few known
// lengths, and the text of each length is looked up among the buckets.
type literalSet struct {
	regex.Context
	buckets buckets

	tails  map[tail]tailUse
	long   map[tail][]uint16 // the lengths from longLiteral up, in order
	widths [4]int            // tails by the logarithm of their width
	filter []uint64
	// ends holds the bytes that tails end in. Unlike the filter it stays in the
	// processor's nearest cache, and it dismisses about half of all positions.
	ends  [256]bool
	stale int // tails removed since the filter was built
}

func newLiteralSet(context regex.Context) *literalSet {
	return &literalSet{Context: context, buckets: make(buckets), tails: make(map[tail]tailUse), long: make(map[tail][]uint16)}
}

// tail holds up to 8 bytes. One that starts with zero bytes passes for a
// narrower one, which is found wherever it would be.
type tail uint64

type tailUse struct {
	lengths  uint64 // bit n-1 is set if a literal of n bytes has, or had, this tail
	literals int
}

func tailOf(literal string) tail {
	width := 1 << (bits.Len(uint(min(len(literal), 8))) - 1)
	return lastBytes(literal[len(literal)-width:])
}

func (t tail) logWidth() int { return bits.Len(uint(bits.Len64(uint64(t|1))-1) / 8) }

// position returns where t lives in a filter of that many words, a power of two.
func (t tail) position(words int) (word int, marks uint64) {
	high, low := bits.Mul64(uint64(t), 0x9e3779b97f4a7c15)
	h := high ^ low
	return int(h>>32) & (words - 1), 1<<(h&63) | 1<<(h>>6&63) | 1<<(h>>12&63)
}

func (s *literalSet) add(t tail, length int) {
	if length >= longLiteral {
		if i, known := slices.BinarySearch(s.long[t], uint16(length)); !known {
			s.long[t] = slices.Insert(s.long[t], i, uint16(length))
		}
	}
	use := s.tails[t]
	s.tails[t] = tailUse{use.lengths | 1<<(min(length, longLiteral)-1), use.literals + 1}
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
	use.literals--
	if use.literals > 0 {
		s.tails[t] = use
		return
	}
	delete(s.tails, t)
	delete(s.long, t)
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

// search gives q the bucket of each literal that is in text, which is in lower
// case if the set is caseless.
func (s *literalSet) search(text string, seed maphash.Seed, q *search) {
	masks := make([]tail, 0, len(s.widths))
	for logWidth, tails := range s.widths {
		if tails > 0 {
			masks = append(masks, ^tail(0)>>(64-8<<logWidth))
		}
	}
	filter, after := s.filter, s.After
	var window tail
	for i := 0; i < len(text); i++ {
		if after == regex.Delimiter {
			i = skipToken(text, i)
			window = lastBytes(text[:i+1])
		} else {
			window = window<<8 | tail(text[i])
		}
		if !after.HoldsAt(text, i+1) || !s.ends[text[i]] {
			continue
		}
		for _, mask := range masks {
			t := window & mask
			if word, marks := t.position(len(filter)); filter[word]&marks == marks {
				s.searchEnd(text[:i+1], t, seed, q)
			}
		}
	}
}

// skipToken returns an index from i on, and passes none that a delimiter follows. Lists of
// tags are the longest texts, so it takes eight bytes a step (see BenchmarkCheck).
func skipToken(text string, i int) int {
	const ones, tops = 0x0101010101010101, 0x8080808080808080
	for ; i+9 <= len(text); i += 8 {
		// No delimiter is above the comma. Taking more away from such a byte sets its top bit.
		next := binary.LittleEndian.Uint64([]byte(text[i+1 : i+9]))
		if low := (next - (','+1)*ones) &^ next & tops; low != 0 {
			return i + bits.TrailingZeros64(low)/8
		}
	}
	return i
}

// lastBytes returns up to 8 of them.
func lastBytes(text string) (t tail) {
	if len(text) >= 8 {
		return tail(binary.BigEndian.Uint64([]byte(text[len(text)-8:])))
	}
	for _, c := range []byte(text) {
		t = t<<8 | tail(c)
	}
	return t
}

// searchEnd is search for the literals that end where text does, in t.
func (s *literalSet) searchEnd(text string, t tail, seed maphash.Seed, q *search) {
	try := func(length int) {
		if start := len(text) - length; start >= 0 && s.Before.HoldsAt(text, start-1) {
			q.take(s.buckets[maphash.String(seed, text[start:])])
		}
	}
	for lengths := s.tails[t].lengths; lengths != 0; lengths &= lengths - 1 {
		if length := bits.TrailingZeros64(lengths) + 1; length < longLiteral {
			try(length)
			continue
		}
		for _, length := range s.long[t] {
			try(int(length))
		}
	}
}
