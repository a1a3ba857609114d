package disk

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"cached/cache"
)

const (
	// readPatience is how long a read waits for the disk.
	readPatience = 5 * time.Second
	// checkLife is how long a check vouches for a block in the kernel's cache. The kernel does
	// not drop pages that it has just been asked for, and so does not read them anew unchecked.
	checkLife = 10 * time.Millisecond
	// maxMappedBody keeps one download from showing as that much resident memory.
	maxMappedBody = 8 << 20
	// maxPrefetch is how far the disk works ahead of a reader.
	maxPrefetch = 1 << 20
)

// A blockBuffer has room for a frame, or for a block and its checksum.
type blockBuffer [frameHeaderSize + blockSize]byte

var blockBuffers = sync.Pool{New: func() any { return new(blockBuffer) }}

// sharedTable is a table that is not in its file, and may still be growing.
type sharedTable struct {
	mu sync.Mutex
	table
}

// body is one that is open, which keeps its file from being removed for any cause but
// a want of room. It implements [cache.StoredBody].
type body struct {
	store    *Store
	file     *bodyFile // nil once closed
	location uint64
	at       extent
	table    *sharedTable // nil if the checksums are in the file

	checked   block
	checkedAt time.Time
	// The reader has had the blocks from first on. Once one was not in the kernel's cache,
	// the disk is asked for what follows, up to prefetched.
	first, prefetched int64
}

// block is a part of a body that has a checksum of its own.
type block struct {
	start, end int64
	total      int64  // the length of the body so far
	sum        uint32 // if it comes from a table in memory
}

// Open implements [cache.Tier].
func (s *Store) Open(location uint64, length int64, wait bool) (cache.StoredBody, error) {
	b, err := s.open(location, length)
	if errors.Is(err, cache.ErrWouldWait) && wait {
		if err := s.prepare(location); err != nil {
			return nil, err
		}
		b, err = s.open(location, length)
	}
	if err != nil {
		return nil, err
	}
	return b, nil
}

func (s *Store) open(location uint64, length int64) (*body, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f, slot := s.find(location)
	if f == nil || f.removed || s.closed && !s.readable {
		return nil, errGone
	}
	at, unsaved := f.extents.get(slot), f.unsaved[slot]
	switch {
	case !at.known() || at.needsTable() && unsaved == nil:
		return nil, cache.ErrWouldWait
	case at.length != length:
		return nil, fmt.Errorf("the body has %d bytes, not %d", at.length, length)
	}
	if length > s.limits.file/2 {
		f.rank = s.nextFile // It is too large to be written again for being in demand, and has the file to itself.
	}
	return s.newBody(f, location, at, unsaved), nil
}

// newBody needs s.mu.
func (s *Store) newBody(f *bodyFile, location uint64, at extent, table *sharedTable) *body {
	f.readers++
	return &body{store: s, file: f, location: location, at: at, table: table, first: -1}
}

// prepare does ahead of its turn what a body of an earlier run needs before it can be opened.
func (s *Store) prepare(location uint64) error {
	f, at := s.locate(location)
	if f != nil && !at.known() {
		f.hurried.Do(func() { s.indexNow(f) })
		_, at = s.locate(location)
	}
	switch {
	case !at.known():
		return errGone
	case at.needsTable():
		return s.hurryConversion(location)
	}
	return nil
}

// locate returns the file of a live body, or nil, and its extent if that is known.
func (s *Store) locate(location uint64) (*bodyFile, extent) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f, slot := s.find(location)
	if f == nil || f.removed {
		return nil, extent{}
	}
	return f, f.extents.get(slot)
}

func (b *body) Close() {
	s, f := b.store, b.file
	if f == nil {
		return
	}
	b.file = nil
	s.mu.Lock()
	f.readers--
	last := f.readers == 0 && s.released
	s.mu.Unlock()
	if last {
		s.handles.forget(f.number)
	}
}

// blockAt returns the block that holds the byte at offset. It is empty past the end.
func (b *body) blockAt(offset int64) block {
	at := block{start: offset / blockSize * blockSize, total: b.at.length}
	if t := b.table; t != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		at.total = t.length
		if offset < at.total {
			at.sum = le.Uint32(t.sums[offset/blockSize*sumSize:])
		}
	}
	at.end = min(at.start+blockSize, at.total)
	return at
}

func (b *body) Read(p []byte, offset int64, wait bool) (int, error) {
	at := b.blockAt(offset)
	if offset >= at.end {
		return 0, io.EOF
	}
	b.begin(at)
	buffer, err := b.load(at, wait)
	if err != nil {
		return 0, err
	}
	defer blockBuffers.Put(buffer)
	return copy(p, buffer[frameHeaderSize:][offset-at.start:at.end-at.start]), nil
}

func (b *body) Check(offset int64, wait bool) error {
	if b.vouchesFor(offset) {
		return nil
	}
	at := b.blockAt(offset)
	if offset >= at.end {
		return io.EOF
	}
	b.begin(at)
	if sound := b.checkMapped(at); !sound {
		buffer, err := b.load(at, wait)
		if err != nil {
			return err
		}
		blockBuffers.Put(buffer)
	}
	b.checked, b.checkedAt = at, time.Now()
	return nil
}

// begin comes before each read of a block.
func (b *body) begin(at block) {
	if b.first < 0 {
		b.first = at.start
		b.store.totals.reads.Add(1)
	}
}

// checkMapped is the fast path of Check, which copies nothing. It leaves every failure to load.
func (b *body) checkMapped(at block) (sound bool) {
	if b.table != nil || b.at.framed() || b.at.length > maxMappedBody || b.needsPrefetch(at) {
		return false
	}
	h := b.store.handles.acquire(b.file.number, nil)
	if h == nil {
		return false
	}
	defer b.store.handles.release(h)
	index, start, length := at.start/blockSize, b.at.offset+at.start, at.end-at.start
	var data, sum []byte
	if sumAt := b.at.table + index*sumSize; sumAt == start+length { // One call tells of both.
		if both := h.mapping.cached(h.fd, start, length+sumSize); both != nil {
			data, sum = both[:length], both[length:]
		}
	} else {
		data, sum = h.mapping.cached(h.fd, start, length), h.mapping.cached(h.fd, sumAt, sumSize)
	}
	_ = guard(func() error { // A file that has been cut short faults.
		sound = data != nil && sum != nil && blockSum(blockSeed(b.location, index), data) == le.Uint32(sum)
		return nil
	})
	if sound {
		b.store.totals.readBytes.Add(at.end - at.start)
	}
	return sound
}

func (b *body) vouchesFor(offset int64) bool {
	return b.checked.start <= offset && offset < b.checked.end && time.Since(b.checkedAt) < checkLife
}

func (b *body) Send(to cache.FileSink, offset, limit int64) (int, error) {
	if !b.vouchesFor(offset) {
		return 0, nil
	}
	h := b.store.handles.acquire(b.file.number, nil)
	if h == nil {
		return 0, nil
	}
	defer b.store.handles.release(h)
	if h.fd < 0 {
		return 0, nil
	}
	start, length := b.at.offset+offset, min(limit, b.checked.end-offset)
	// The check has just drawn a short body into the processor's cache. One write of it with
	// its head then costs a fifth less than a write and a sendfile, as the benchmark of disk hits shows.
	if mapped := h.mapping.part(start, length); mapped != nil && b.table == nil && b.at.length <= blockSize {
		return to.SendMapped(mapped)
	}
	return to.SendFile(h.fd, start, int(length))
}

// load returns a buffer that holds a checked block, after the room for a frame's header.
func (b *body) load(at block, wait bool) (*blockBuffer, error) {
	buffer := blockBuffers.Get().(*blockBuffer)
	if !b.needsPrefetch(at) {
		if loaded := b.loadCached(buffer, at); loaded {
			b.store.totals.readBytes.Add(at.end - at.start)
			return buffer, nil
		}
	}
	if !wait {
		blockBuffers.Put(buffer)
		return nil, cache.ErrWouldWait
	}
	// A read that hangs is abandoned, with its buffer.
	if err := b.loadFromDisk(buffer, at); err != nil {
		return nil, b.store.readFailed(b.location, at.start, err)
	}
	b.store.totals.readBytes.Add(at.end - at.start)
	return buffer, nil
}

func (b *body) needsPrefetch(at block) bool {
	return b.prefetched > 0 && b.prefetched < at.total && at.end+maxPrefetch/2 > b.prefetched
}

// loadCached is the fast path: it needs no goroutine, since it cannot hang. It leaves
// every failure to loadFromDisk.
func (b *body) loadCached(buffer *blockBuffer, at block) bool {
	h := b.store.handles.acquire(b.file.number, nil)
	if h == nil {
		return false
	}
	defer b.store.handles.release(h)
	return h.fd >= 0 && b.source().read(buffer, at, func(p []byte, offset int64) error {
		if !readCached(h.fd, p, offset) {
			return cache.ErrWouldWait
		}
		return nil
	}) == nil
}

func (b *body) loadFromDisk(buffer *blockBuffer, at block) error {
	// Like the kernel, it asks for as much again as has been read in a row, so that a range costs little.
	from, to := max(b.prefetched, at.end), min(at.end+min(at.start-b.first, maxPrefetch), at.total)
	b.prefetched = max(from, to)
	s, f, source := b.store, b.file, b.source()
	return s.reads.Run("reading from disk", func() error {
		return s.use(f, func(h *handle) error {
			if h.fd >= 0 && from < to {
				defer prefetch(h.fd, source.offset+from, to-from)
			}
			return source.read(buffer, at, h.readFull)
		})
	})
}

func (h *handle) readFull(p []byte, offset int64) error {
	n, err := h.ReadAt(p, offset)
	switch {
	case n == len(p):
		return nil
	case errors.Is(err, io.EOF):
		return io.ErrUnexpectedEOF
	}
	return err
}

// source is what it takes to read and check a body's blocks. Unlike the body, an abandoned read may keep it.
type source struct {
	extent
	location    uint64
	sumInMemory bool
}

func (b *body) source() source { return source{b.at, b.location, b.table != nil} }

func (s source) read(buffer *blockBuffer, at block, readFull func(p []byte, offset int64) error) error {
	frame := buffer[:frameHeaderSize+at.end-at.start]
	if s.framed() && !s.sumInMemory {
		if err := readFull(frame, s.offset-frameHeaderSize); err != nil || validFrame(s.location, frame) {
			return err
		}
		return errChecksum
	}
	index, data := at.start/blockSize, frame[frameHeaderSize:]
	if !s.sumInMemory {
		if err := readFull(frame[:sumSize], s.table+index*sumSize); err != nil {
			return err
		}
		at.sum = le.Uint32(frame)
	}
	if err := readFull(data, s.offset+at.start); err != nil || blockSum(blockSeed(s.location, index), data) == at.sum {
		return err
	}
	return errChecksum
}

// readFailed reports a block that could not be read, and returns the error for the cache.
func (s *Store) readFailed(location uint64, offset int64, err error) error {
	if errors.Is(err, errGone) {
		return err
	}
	number, slot := splitLocation(location)
	err = fmt.Errorf("%s, body %d, at %d: %w", bodiesName(number), slot, offset, err)
	if errors.Is(err, errChecksum) {
		s.logProblem(&s.problems.checksum, "a body in the disk store is damaged", err)
	} else {
		s.logProblem(&s.problems.read, "cannot read a body from the disk store", err)
	}
	return markShortage(err)
}
