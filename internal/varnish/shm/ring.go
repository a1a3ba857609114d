package shm

import (
	"encoding/binary"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/cpu"

	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
)

const (
	wordSize = 4
	// sectors is the number of equal parts by which readers measure how far
	// behind they are. (Varnish calls these segments too.)
	sectors = 8

	minLogSize = 1 << 20

	// Where a record's first word could be, a reader may find one of these.
	endMark   = 254<<24 | 0x454545 // nothing more yet
	wrapMark  = 254<<24 | 0x575757 // go on at word 0
	batchMark = 255 << 24          // then a length in bytes, then records
)

// Readers cannot follow a wrap from the first sector, and lose their count if a
// batch leaps one. Neither happens while a batch is smaller than a sector.
const _ = uint((minLogSize-ringHeadSize)/sectors - maxWideBatchSize - 2*wordSize)

// A ringHead starts the Log segment; the ring's words follow it.
type ringHead struct {
	magic       [8]byte
	sectorWords int64
	sector      atomic.Uint32 // only grows; modulo sectors, the one being written
	_           uint32
	firstRecord [sectors]atomic.Int64 // word index, or -1 until the sector is reached
}

const ringHeadSize = int(unsafe.Sizeof(ringHead{}))

// layOut lays out an empty log.
func (r *ring) layOut(data []byte) {
	head := (*ringHead)(unsafe.Pointer(&data[0]))
	copy(head.magic[:], "VSLHEAD1")
	if r.format.Wide {
		copy(head.magic[:], "VSLHEAD2")
	}
	head.sectorWords = int64((len(data) - ringHeadSize) / wordSize / sectors)
	for i := 1; i < sectors; i++ {
		head.firstRecord[i].Store(-1)
	}
	binary.NativeEndian.PutUint32(data[ringHeadSize:], endMark)
}

// A ring writes the transaction log to shared memory, over its oldest records.
//
// A reader polls the end mark, so a batch becomes visible in the one store that
// overwrites it. Everything else is stored before: the rest of the batch, the
// next end mark, and the sector number, because a reader that finds itself
// ahead of that number concludes it has been lapped.
//
// The copy is made under the lock. It is only a few kilobytes,
// and a goroutine that was descheduled between reserving and copying would
// stall every reader, and could be lapped and write over newer records.
type ring struct {
	_           cpu.CacheLinePad
	format      *txlog.Format // never changes
	mu          sync.Mutex
	head        *ringHead // nil while the cache is stopped
	words       []byte
	end         int // byte offset of the end mark
	sector      uint32
	sectorLimit int // byte offset at which the next sector starts
	sectorSize  int
	counts      ringCounts
	// generation counts the segments that it has written to. starts has a place in each sector.
	generation int
	starts     [sectors]place
	_          cpu.CacheLinePad
}

type ringCounts struct{ records, writes, overflows, contended, wraps, bytes uint64 }

// attach starts writing to a segment that layOut has prepared.
func (r *ring) attach(data []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.head = (*ringHead)(unsafe.Pointer(&data[0]))
	r.sectorSize = int(r.head.sectorWords) * wordSize
	r.words = data[ringHeadSize:][:r.sectorSize*sectors]
	r.end, r.sector, r.sectorLimit = 0, 0, r.sectorSize
	r.counts, r.starts = ringCounts{}, [sectors]place{}
	r.generation++
}

// detach stops writing, so that the segment can be unmapped.
func (r *ring) detach() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.head, r.words = nil, nil
}

// tryAppend writes a batch, unless the ring is busy.
func (r *ring) tryAppend(b txlog.Batch) bool {
	if !r.mu.TryLock() {
		return false
	}
	defer r.mu.Unlock()
	r.write(b)
	return true
}

// appendLate writes batches that had to be set aside.
func (r *ring) appendLate(batches []txlog.Batch) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.counts.contended++
	for _, b := range batches {
		r.write(b)
	}
}

func (r *ring) write(b txlog.Batch) {
	if r.head == nil {
		return
	}
	sector := r.sector
	if r.format.Wide {
		r.writeWide(b)
	} else {
		r.writeNarrow(b)
	}

	r.counts.writes++
	r.counts.records += uint64(b.Count)
	if b.Overflow {
		r.counts.overflows++
	}
	if r.sector != sector {
		r.starts[r.sector%sectors] = r.here()
	}
}

// writeNarrow copies a batch as it is.
func (r *ring) writeNarrow(b txlog.Batch) {
	// A lone record needs no batch around it.
	first, rest := binary.NativeEndian.Uint32(b.Data), b.Data[wordSize:]
	restAt := wordSize
	if b.Count > 1 {
		first, rest, restAt = batchMark, b.Data, 2*wordSize
	}
	start := r.reserve(restAt + len(rest))
	if b.Count > 1 {
		binary.NativeEndian.PutUint32(r.words[start+wordSize:], uint32(len(rest)))
	}
	copy(r.words[start+restAt:], rest)
	r.store(start, first)
}

// reserve moves the end on by size bytes and returns the old end, whose mark
// keeps readers out until the caller overwrites it.
func (r *ring) reserve(size int) (start int) {
	if r.end+size >= len(r.words) {
		r.wrap()
	}
	start = r.end
	r.end += size
	r.counts.bytes += uint64(size)
	binary.NativeEndian.PutUint32(r.words[r.end:], endMark)
	if r.end >= r.sectorLimit {
		r.enterSector(r.sector + 1)
	}
	return start
}

func (r *ring) wrap() {
	last := r.end
	r.end = 0
	r.store(0, endMark)
	r.enterSector(r.sector + sectors - r.sector%sectors)
	r.store(last, wrapMark)
	r.counts.wraps++
}

// enterSector tells readers that the end is now in that sector.
func (r *ring) enterSector(sector uint32) {
	r.sector = sector
	r.sectorLimit = int(sector%sectors+1) * r.sectorSize
	r.head.firstRecord[sector%sectors].Store(int64(r.end / wordSize))
	r.head.sector.Store(sector)
}

// store sets the word at a byte offset, after all earlier writes are visible.
func (r *ring) store(offset int, word uint32) {
	(*atomic.Uint32)(unsafe.Pointer(&r.words[offset])).Store(word)
}

// report copies the ring's counts to the registry.
func (r *ring) report(registry *stats.Registry) {
	r.mu.Lock()
	counts := r.counts
	r.mu.Unlock()
	registry.Set(stats.SHMRecords, counts.records)
	registry.Set(stats.SHMWrites, counts.writes)
	registry.Set(stats.SHMFlushes, counts.overflows)
	registry.Set(stats.SHMCont, counts.contended)
	registry.Set(stats.SHMBytes, counts.bytes)
	registry.Set(stats.SHMCycles, counts.wraps)
}

const (
	laneCount = 64
	// laneSize is how much a lane collects before its writer waits for the ring.
	laneSize = 16 << 10
)

// A backlog keeps requests from queueing for the ring. A batch that finds the
// ring busy is set aside in a lane, which goes out in one piece when it is full
// or at the next publication. On a quiet daemon nothing is ever set aside.
//
// A transaction always uses the same lane, and a lane that holds anything is not
// overtaken, so each transaction's records stay in order. Readers need no more.
type backlog struct {
	ring  *ring
	lanes [laneCount]lane
}

type lane struct {
	mu      sync.Mutex
	data    []byte
	batches []txlog.Batch
	_       cpu.CacheLinePad
}

func (b *backlog) append(batch txlog.Batch) {
	l := &b.lanes[binary.NativeEndian.Uint32(batch.Data[wordSize:])%laneCount]
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.batches) == 0 {
		if written := b.ring.tryAppend(batch); written {
			return
		}
	}
	if len(l.data)+len(batch.Data) > laneSize {
		l.batches = append(l.batches, batch)
		l.flush(b.ring)
		return
	}
	if l.data == nil {
		l.data = make([]byte, 0, laneSize)
	}
	start := len(l.data)
	l.data = append(l.data, batch.Data...)
	batch.Data = l.data[start:]
	l.batches = append(l.batches, batch)
}

func (b *backlog) flush() {
	for i := range b.lanes {
		b.lanes[i].flushIfUsed(b.ring)
	}
}

func (l *lane) flushIfUsed(r *ring) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.batches) > 0 {
		l.flush(r)
	}
}

func (l *lane) flush(r *ring) {
	// The lane is emptied first, so that a batch which causes a panic is not written again.
	batches := l.batches
	l.data, l.batches = l.data[:0], l.batches[:0]
	r.appendLate(batches)
	clear(batches)
}
