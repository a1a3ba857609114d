package cache

import (
	"encoding/binary"
	"slices"
)

// postings is the slots of the objects that share a tag, each as its difference from the one
// before. Slots are given out in ascending order, so most take one or two bytes.
type postings struct {
	varints     []byte
	last, count uint32
}

func (p *postings) add(slot uint32) {
	if n := len(p.varints); cap(p.varints)-n < binary.MaxVarintLen32 {
		p.varints = append(allocate(n+n/8+binary.MaxVarintLen32), p.varints...) // append would leave up to half of it unused
	}
	p.varints = binary.AppendVarint(p.varints, int64(slot)-int64(p.last))
	p.last, p.count = slot, p.count+1
}

// slots yields them in the order in which they were added.
func (p postings) slots(yield func(uint32) bool) {
	for slot, rest := int64(0), p.varints; len(rest) > 0; {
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
	*p = postings{varints: p.varints[:0]}
	for _, slot := range slots {
		p.add(slot)
	}
	if len(p.varints) < cap(p.varints)/2 {
		p.varints = slices.Clone(p.varints)
	}
}
