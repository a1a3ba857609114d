package cache

import (
	"errors"
	"io"
	"sync"
	"time"

	"cached/memory"
)

// Reader reads a body, which may still be arriving. The zero value is an empty
// body. It may be copied before its first use, after which only the copy is
// used. An unclosed reader can hold up a fetch, or keep room in a store.
type Reader struct {
	data   []byte
	chunks [][]byte
	cursor *cursor // nil for a complete body
	lease  *lease

	// The lease's lock guards these.
	cutOff         func(patience time.Duration) bool
	previous, next *Reader
}

// ReaderOf returns a reader of bytes that are no object's.
func ReaderOf(body []byte) Reader { return Reader{data: body} }

// Next returns the next piece of the body, which is never empty, must not be changed, and
// is valid until the reader is next used. It waits for the fetch or the tier if need be. The
// error is [io.EOF] at the end, or else why the body will never be complete.
func (r *Reader) Next() ([]byte, error) {
	piece := r.data
	switch {
	case len(piece) > 0:
		r.data = nil
	case len(r.chunks) > 0:
		piece, r.chunks = r.chunks[0], r.chunks[1:]
		r.lease.noteProgress()
	case r.cursor != nil:
		piece, err := r.cursor.next()
		r.lease.noteProgress()
		return piece, err
	default:
		return nil, io.EOF
	}
	return piece, nil
}

// Ready reports whether Next would return without waiting.
func (r *Reader) Ready() bool {
	return len(r.data) > 0 || r.cursor == nil || r.cursor.ready()
}

// Read implements [io.Reader].
func (r *Reader) Read(p []byte) (int, error) {
	piece, err := r.Next()
	n := copy(p, piece)
	r.data = piece[n:]
	return n, err
}

// Close releases the reader. It may be called more than once.
func (r *Reader) Close() {
	if r.cursor != nil {
		r.cursor.close()
	}
	r.lease.drop(r)
	*r = Reader{}
}

// stream is a body that is still being written, shared by one writer and any
// number of cursors. Only the writer changes the chunks, so it reads them
// without the lock. The start of the body may be in the tier, and the chunks then follow it.
type stream struct {
	closed <-chan struct{} // the cache's
	lease  *lease

	mu      sync.Mutex
	chunks  [][]byte // only the last has room to grow
	dropped int      // chunks before chunks[0]
	written int64
	err     error // io.EOF once complete
	cursors []*cursor
	spooled int64     // bytes in the tier
	spool   *spooling // nil unless new cursors can read those

	// Each is made by whoever waits, and closed on the event.
	grown, drained chan struct{}
}

// cursor is a reader's position in a stream, under the stream's lock.
type cursor struct {
	stream        *stream
	chunk, within int
	offset        int64
	// The reader is done with what lies before these. It may still use its last piece.
	doneChunk  int
	doneOffset int64
	position   int   // in stream.cursors
	err        error // once it has been taken out of them

	disk *diskReader // nil until the stream is spooled
	// kept is for a chunk that the stream has spooled and dropped while the reader had a piece of it.
	kept memory.Reservation
}

// open fails if the start of the body has been dropped.
func (s *stream) open() (*cursor, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.dropped > 0 || s.spooled > 0 && s.spool == nil {
		return &cursor{stream: s, err: ErrTooSlow}, false
	}
	c := &cursor{stream: s, position: len(s.cursors)}
	if s.spool != nil {
		c.disk = s.spool.newReader()
	}
	s.cursors = append(s.cursors, c)
	return c, true
}

func (s *stream) length() (int64, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.written, errors.Is(s.err, io.EOF)
}

// wait releases the lock until the event is signalled, the timeout comes or the cache is closed.
func (s *stream) wait(event *chan struct{}, timeout <-chan time.Time) error {
	if *event == nil {
		*event = make(chan struct{})
	}
	signalled := *event
	s.mu.Unlock()
	defer s.mu.Lock()
	select {
	case <-signalled:
		return nil
	case <-timeout:
		return nil
	case <-s.closed:
		return ErrClosed
	}
}

func signal(event *chan struct{}) {
	if *event != nil {
		close(*event)
		*event = nil
	}
}

// detach needs the lock.
func (s *stream) detach(c *cursor, err error) {
	last := len(s.cursors) - 1
	s.cursors[last].position = c.position
	s.cursors[c.position], s.cursors[last] = s.cursors[last], nil
	s.cursors = s.cursors[:last]
	c.err = err
}

// await says that the reader is done with what it has had, and returns once there is more. It needs the lock.
func (c *cursor) await() error {
	s := c.stream
	c.doneChunk, c.doneOffset = c.chunk, c.offset
	c.kept.Release()
	signal(&s.drained)
	for c.err == nil && c.offset == s.written {
		c.disk.releaseBuffer()
		if s.err != nil {
			return s.err
		}
		if err := s.wait(&s.grown, nil); err != nil {
			return err
		}
	}
	return c.err
}

func (c *cursor) next() ([]byte, error) {
	s := c.stream
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := c.await(); err != nil {
		return nil, err
	}
	if c.offset < s.spooled {
		return c.nextSpooled()
	}
	chunk := s.chunks[c.chunk-s.dropped]
	piece := chunk[c.within:len(chunk):len(chunk)]
	c.offset += int64(len(piece))
	c.within = len(chunk)
	if len(chunk) == cap(chunk) {
		c.chunk, c.within = c.chunk+1, 0
	}
	return piece, nil
}

func (c *cursor) ready() bool {
	s := c.stream
	s.mu.Lock()
	defer s.mu.Unlock()
	return c.err != nil || s.err != nil || c.offset < s.written
}

func (c *cursor) close() {
	s := c.stream
	s.mu.Lock()
	defer s.mu.Unlock()
	if c.err == nil {
		s.detach(c, io.ErrClosedPipe)
		signal(&s.drained)
	}
	c.kept.Release()
	c.disk.close()
	c.disk = nil
}

// end gives the readers err once they have read everything.
func (s *stream) end(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.err = err
	signal(&s.grown)
}
