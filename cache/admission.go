package cache

import (
	"time"

	"cached/memory"
)

// A body is in transit while it arrives, and while clients read it after it has left
// the cache. No eviction can free it then, so these rules keep such bodies from
// taking the room of the objects.

const (
	// smallStore is the size up to which one body may fill a store.
	smallStore = 16 << 20
	// smallFill is the size up to which a body may go a little past its class's share,
	// so that pages are still stored while downloads use it up.
	smallFill = 64 << 10
	// largeHead is the size from which a head is no longer part of what every connection takes.
	largeHead = 16 << 10
	// giantPatience allows for a client whose own buffers are large, and so opens its window seldom.
	giantPatience = 5 * time.Second
)

// demand is a request for room for something that is on its way into the cache. It comes
// with a reservation, of Fills for a body that could be relayed instead, and otherwise of Buffered.
type demand struct {
	// total is what the allocation is to take, and expected what it will in the end, if that is known.
	total, expected int64
	claim           claim
}

// isDownload reports whether the body is large, and can be delivered without the room.
func (d demand) isDownload(class memory.Class) bool {
	return class == memory.Fills && d.claim == spareRoom
}

// largest is the most that one object may take. One that could be relayed instead
// leaves room for the pages most in demand. An endless body shows itself only by
// evicting others, so it is stopped halfway.
func (s *Store) largest(class memory.Class, lengthKnown bool) int64 {
	limit := s.evictor.budget.Size() - s.evictor.reservedForCold(spareRoom)
	switch {
	case !lengthKnown:
		return max(limit/2, min(limit, smallStore))
	case class == memory.Fills:
		return max(limit/4*3, min(limit, smallStore))
	}
	return limit
}

// admit tries once to grow r.
func (b *evictor) admit(r *memory.Reservation, d demand) (fits, evicted bool) {
	class, held := r.Class(), r.Size()
	b.cutOffReaders()
	if d.total > leanChunk { // which leaves out the marker of a fill that this cuts
		b.budget.CutStalled(class, d.total-held+b.yieldedToFetches(class), memory.Patience)
	}
	// A victim that is still being read frees nothing yet, so each can change the answer.
	worthEvicting := func() bool { return !d.isDownload(class) || b.allows(class, d, d.total) }
	var victims []*core
	b.mu.Lock()
	b.noteCrowding()
	if b.allows(class, d, held) {
		r.Set(d.total)
		victims = b.makeRoom(d.claim, worthEvicting)
		if fits = worthEvicting() && b.budget.Pinned()+b.reservedForCold(d.claim) <= b.budget.Size(); !fits {
			r.Set(held)
		}
	}
	b.mu.Unlock()
	b.cache.evictAll(victims)
	return fits, len(victims) > 0
}

func (b *evictor) inTransit() int64 {
	return b.budget.Used(memory.Fills) + b.budget.Used(memory.Buffered) + b.budget.Used(memory.Readers)
}

// unevictable leaves out the tags, which go with their objects.
func (b *evictor) unevictable() int64 { return b.budget.Pinned() - b.budget.Used(memory.Tags) }

// allows reports whether a demand leaves the objects enough of the budget. Other
// bodies that take next to nothing do not count against it. It needs b.mu.
func (b *evictor) allows(class memory.Class, d demand, held int64) bool {
	size, own := b.budget.Size(), max(d.total, d.expected)
	if d.total-held > size-b.budget.Pinned()-b.reservedForCold(d.claim) {
		return false
	}
	if own <= leanChunk {
		return true
	}
	share, transitLimit := b.budget.Share(class)-b.yieldedToFetches(class), size/8*7
	if own <= smallFill {
		share, transitLimit = share+size/16, transitLimit+size/16
	}
	fits := func(others, own, limit int64) bool { return others <= size/16 || others+own <= limit }
	inClass := b.budget.Used(class) - held
	if !fits(inClass, d.total, share) || !fits(b.inTransit()-held, own, transitLimit) {
		return false
	}
	if own > smallFill && class == memory.Fills && time.Now().Before(b.crowdedUntil) {
		return false
	}
	if !d.isDownload(class) {
		return true
	}
	// Once stored, it may be evicted and then held for a slow client.
	downloads := inClass + b.budget.Used(memory.Readers)
	return fits(downloads, own, size/2) && (!b.isGiant(own) || fits(downloads+b.giantsBeingRead(), own, size/4*3))
}

// noteCrowding keeps larger bodies out for a moment if slow clients leave the objects and
// their tags little room. Once those clients are cut off, their bodies are still to be
// collected, and new ones would be held beside them. It needs b.mu.
func (b *evictor) noteCrowding() {
	budget := b.budget
	if budget.Used(memory.Readers) > budget.Share(memory.Readers) && b.unevictable() > budget.Size()/4*3 {
		b.crowdedUntil = time.Now().Add(memory.Patience)
	}
}

// isGiant reports whether a few bodies of that size would fill the budget.
func (b *evictor) isGiant(size int64) bool { return size > b.budget.Size()/16 && size > keptChunk }

// giantsBeingRead needs b.mu.
func (b *evictor) giantsBeingRead() (size int64) {
	for o := range b.giants {
		if o.lease().inUse() {
			size += o.size
		}
	}
	return size
}

// allowsHead reports whether there is room for a large head, which is held for as
// long as its body is in transit, stored or not.
func (b *evictor) allowsHead(head int64) bool {
	b.cutOffReaders()
	size := b.budget.Size()
	return b.inTransit() <= size/2 || head <= smallFill && b.unevictable() <= size/4*3
}

// yieldedToFetches is the part of its share that a class does without while very many
// fetches are under way. Both at their full shares would leave too little for objects.
func (b *evictor) yieldedToFetches(class memory.Class) int64 {
	return min(b.budget.Used(memory.Fetches), b.budget.Share(class)) / 2
}

// cutOffReaders brings what is held for slow clients back towards its share.
func (b *evictor) cutOffReaders() { b.budget.CutStalled(memory.Readers, 0, b.readerPatience(0)) }

// readerPatience returns for how long a client may take nothing of a body that has left
// the cache, and that the budget does not count just now. Clients that read steadily are
// spared until their bodies leave the cache too little to work with.
func (b *evictor) readerPatience(body int64) time.Duration {
	switch {
	case b.budget.Used(memory.Readers)+body > b.budget.Size()/4*3:
		return 0
	case b.isGiant(body):
		return giantPatience
	}
	return memory.Patience
}
