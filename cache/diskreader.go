package cache

import (
	"errors"
	"io"
	"sync"

	"cached/memory"
)

// The buffers that pieces of a body in the tier are read into. Only the largest is charged:
// the others are no more than a reader of a body in memory holds without a lease.
type (
	leanBuffer   [leanChunk]byte
	inlineBuffer [maxInline]byte
	blockBuffer  [BlockSize]byte
)

var (
	leanBuffers   = sync.Pool{New: func() any { return new(leanBuffer) }}
	inlineBuffers = sync.Pool{New: func() any { return new(inlineBuffer) }}
	blockBuffers  = sync.Pool{New: func() any { return new(blockBuffer) }}
)

// diskReader is a cursor's hold on the part of a body that is in the tier. It belongs to the
// reader's goroutine, which does not hold the stream's lock while it reads.
type diskReader struct {
	body StoredBody
	// object is removed if its body turns out to be lost.
	object   *Object
	location uint64 // zero for a body that is still arriving

	buffer []byte
	memory memory.Reservation
	// primed is a piece that a lookup has read ahead, from primedAt on.
	primed   []byte
	primedAt int64
	// blocked says that the client is behind, so that the next piece may be held for long.
	blocked bool
}

// prime checks the first block that a plan needs, in the way that will be of use later.
func (d *diskReader) prime(plan ReadPlan, length int64, wait bool) (err error) {
	if plan.ToFile && length > maxInline {
		return d.body.Check(plan.Offset, wait)
	}
	d.primedAt = plan.Offset
	d.primed, err = d.read(plan.Offset, length, wait)
	return err
}

// read returns a piece from offset on, of a body that ends at end for now.
func (d *diskReader) read(offset, end int64, wait bool) ([]byte, error) {
	primed := d.primed
	d.primed = nil
	if primed != nil && offset == d.primedAt {
		return primed, nil
	}
	d.releaseBuffer()
	d.buffer, d.blocked = d.takeBuffer(offset, end), false
	n, err := d.body.Read(d.buffer[:min(int64(len(d.buffer)), end-offset)], offset, wait)
	if err != nil {
		return nil, err
	}
	return d.buffer[:n:n], nil
}

func (d *diskReader) takeBuffer(offset, end int64) []byte {
	switch {
	case end-offset <= leanChunk || d.blocked:
	case end <= maxInline:
		return inlineBuffers.Get().(*inlineBuffer)[:]
	default:
		if err := d.memory.Grow(BlockSize); err == nil {
			return blockBuffers.Get().(*blockBuffer)[:]
		}
	}
	return leanBuffers.Get().(*leanBuffer)[:]
}

// releaseBuffer does nothing on a nil reader.
func (d *diskReader) releaseBuffer() {
	if d == nil {
		return
	}
	switch len(d.buffer) {
	case leanChunk:
		leanBuffers.Put((*leanBuffer)(d.buffer))
	case maxInline:
		inlineBuffers.Put((*inlineBuffer)(d.buffer))
	case BlockSize:
		blockBuffers.Put((*blockBuffer)(d.buffer))
		d.memory.Release()
	}
	d.buffer, d.primed = nil, nil
}

func (d *diskReader) send(to FileSink, offset, limit int64) (int, error) {
	d.releaseBuffer()
	if err := d.body.Check(offset, true); err != nil {
		return 0, d.fail(err)
	}
	n, err := d.body.Send(to, offset, limit)
	d.blocked = n == 0
	return n, err
}

// fail takes an error of the tier midway through the body, and returns the reader's.
func (d *diskReader) fail(err error) error {
	if o := d.object; o.location.Load() == d.location {
		if t := o.tiering(); errors.Is(t.verdict(o, err), errLost) {
			t.cache.kill(o.core)
		}
	}
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF // a failure must never pass for a clean end
	}
	return err
}

// close does nothing on a nil reader.
func (d *diskReader) close() {
	if d != nil {
		d.releaseBuffer()
		d.body.Close()
	}
}

// nextSpooled needs the stream's lock, and releases it meanwhile.
func (c *cursor) nextSpooled() (piece []byte, err error) {
	disk, offset, end := c.disk, c.offset, c.stream.spooled
	c.stream.unlocked(func() {
		if piece, err = disk.read(offset, end, true); err != nil {
			err = disk.fail(err)
		}
	})
	c.offset += int64(len(piece))
	return piece, err
}

func (s *stream) unlocked(do func()) {
	s.mu.Unlock()
	defer s.mu.Lock()
	do()
}

// OnDisk reports whether the body is long and comes from the tier, so that [Reader.Skip] and
// [Reader.SendTo] can save work.
func (r *Reader) OnDisk() bool {
	c := r.cursor
	if c == nil {
		return false
	}
	c.stream.mu.Lock()
	defer c.stream.mu.Unlock()
	return c.disk != nil && (c.stream.err == nil || c.stream.spooled > maxInline)
}

// useSpooled waits for more of the body. If that is in the tier, it calls use with how much is
// there, and moves on by what that returns.
func (r *Reader) useSpooled(use func(d *diskReader, offset, available int64) (int64, error)) (n int64, err error) {
	c := r.cursor
	if c == nil || len(r.data) > 0 {
		return 0, nil
	}
	s := c.stream
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := c.await(); err != nil || c.offset >= s.spooled {
		return 0, err
	}
	disk, offset, available := c.disk, c.offset, s.spooled-c.offset
	s.unlocked(func() { n, err = use(disk, offset, available) })
	c.offset += n
	return n, err
}

// Skip passes over up to limit bytes without reading them. If it cannot, it returns zero, and
// Next has the next piece. It waits and fails as that does.
func (r *Reader) Skip(limit int64) (int64, error) {
	return r.useSpooled(func(_ *diskReader, _, available int64) (int64, error) { return min(limit, available), nil })
}

// SendTo is like Skip, but checks the bytes and gives them to a sink, as far as that takes them at once.
func (r *Reader) SendTo(to FileSink, limit int64) (int64, error) {
	return r.useSpooled(func(d *diskReader, offset, available int64) (int64, error) {
		n, err := d.send(to, offset, min(limit, available))
		return int64(n), err
	})
}
