package cache

import (
	"encoding/binary"
	"slices"
)

// postings is the slots of the objects that share a tag, each as a varint of its difference from the
// one before. Slots are given out in ascending order, so most take one or two bytes. The last slot
// comes first once more, since a field for it would enlarge every entry of a map, the empty ones too.
type postings []byte

const lastSize = 4

func (p *postings) add(slot uint32) {
	b := *p
	if n := max(len(b), lastSize); cap(b)-n < binary.MaxVarintLen32 {
		b = append(allocate(n+n/8+binary.MaxVarintLen32), b...)[:n] // append would leave up to half of it unused
	}
	last := binary.LittleEndian.Uint32(b)
	binary.LittleEndian.PutUint32(b, slot)
	*p = binary.AppendVarint(b, int64(slot)-int64(last))
}

func (p postings) varints() []byte { return p[min(len(p), lastSize):] }

func (p postings) count() (n int) {
	for _, c := range p.varints() {
		n += int(^c >> 7) // Only a varint's last byte is below 0x80.
	}
	return n
}

// slots yields them in the order in which they were added.
func (p postings) slots(yield func(uint32) bool) {
	for slot, rest := int64(0), p.varints(); len(rest) > 0; {
		difference, n := binary.Varint(rest)
		slot, rest = slot+difference, rest[n:]
		if !yield(uint32(slot)) {
			return
		}
	}
}

// rewrite replaces the slots by others, which it sorts.
func (p *postings) rewrite(slots []uint32) {
	slices.Sort(slots)
	*p = append((*p)[:0], make([]byte, lastSize)...)
	for _, slot := range slots {
		p.add(slot)
	}
	if len(*p) < cap(*p)/2 {
		*p = slices.Clone(*p)
	}
}
