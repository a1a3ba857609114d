package disk

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"

	"cached/cache"
	"cached/internal/base/panics"
	"cached/internal/base/wake"
	"cached/internal/base/watchdog"
)

const (
	// headPatience is how long a lookup or a purge waits for records.
	headPatience = 5 * time.Second
	// maxHeadReads bounds the threads that reads of records take.
	maxHeadReads = 64
)

// headReaders is what the calls of ReadRecords share.
type headReaders struct {
	watchdog watchdog.Watchdog
	turns    chan struct{}
	idle     sync.Pool // of *headReader
}

func (h *headReaders) init(patience time.Duration, onPanic panics.Reporter) {
	h.watchdog.Limit, h.watchdog.OnPanic = min(patience, headPatience), onPanic
	h.turns = make(chan struct{}, maxHeadReads)
	h.idle.New = func() any { return new(headReader) }
}

// headReader is the state of one call.
type headReader struct {
	finder
	wanted []wantedRecord
	buffer []byte // holds the records
}

type wantedRecord struct {
	location uint64
	file     *bodyFile       // nil if the body is gone
	put      <-chan struct{} // closed once the record is in the catalogue, or nil if it was at the start
	record   []byte
	known    bool // whether there is a record
	err      error
}

// ReadRecords calls visit for each location of which it can tell: with the record that was put
// there, without its patches, or with nil if that is gone or damaged. It gives up on a disk that
// hangs, and then tells of no record until that answers.
func (s *Store) ReadRecords(locations []uint64, visit func(i int, record []byte)) {
	r := s.heads.idle.Get().(*headReader)
	r.wanted, r.buffer = r.wanted[:0], r.buffer[:0]
	s.mu.Lock()
	for _, location := range locations {
		w := wantedRecord{location: location, known: true}
		if f, _ := s.find(location); f != nil && !f.removed {
			w.file, w.known = f, false
			if f.lastPut != nil && !wake.Closed(f.lastPut) {
				w.put = f.lastPut
			}
		}
		r.wanted = append(r.wanted, w)
	}
	closed := s.closed
	s.mu.Unlock()

	if !closed {
		s.findInKernelCache(r)
	}
	if slices.ContainsFunc(r.wanted, func(w wantedRecord) bool { return !w.known }) {
		err := s.heads.watchdog.Run("reading records", func() error {
			s.heads.turns <- struct{}{}
			defer func() { <-s.heads.turns }()
			return s.readWanted(r)
		})
		if err != nil {
			s.logProblem(&s.problems.read, "cannot read from the catalogue of the disk store", err)
			return // r may still be in use.
		}
	}
	for i, w := range r.wanted {
		if w.err != nil && s.holds(w.location) {
			s.logProblem(&s.problems.checksum, "the catalogue of the disk store is damaged", fmt.Errorf("the record at %#x: %w", w.location, w.err))
		}
		if w.known {
			visit(i, w.record)
		}
	}
	clear(r.wanted)
	s.heads.idle.Put(r)
}

// holds reports whether the catalogue should have a record at location.
func (s *Store) holds(location uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	f, _ := s.find(location)
	return f != nil && !f.removed && s.failure == nil
}

// findInKernelCache is the fast path: it needs no goroutine, since it cannot hang, and no transaction. It goes by
// the snapshot that r had last, whose pages may have been reused, so a failure tells nothing. But a location
// only ever has one record, which is sealed with it.
func (s *Store) findInKernelCache(r *headReader) {
	if r.snapshot == (snapshot{}) {
		return
	}
	conn, err := s.db.file.SyscallConn()
	if err != nil {
		return
	}
	_ = conn.Control(func(fd uintptr) { // It fails if the file is closed.
		r.file = cachedFile(fd)
		for i := range r.wanted {
			if err := r.read(&r.wanted[i]); err != nil {
				return
			}
		}
	})
}

// cachedFile is a descriptor that gives only what the kernel has in memory.
type cachedFile uintptr

func (f cachedFile) ReadAt(p []byte, offset int64) (int, error) {
	if read := readCached(int(f), p, offset); !read {
		return 0, cache.ErrWouldWait
	}
	return len(p), nil
}

// readWanted waits for the commit of the records that are still queued.
func (s *Store) readWanted(r *headReader) error {
	if err := s.findWanted(r); err != nil {
		return err
	}
	queued := false
	for i := range r.wanted {
		if w := &r.wanted[i]; !w.known && w.put != nil {
			s.await(w.put, s.patience) // If the store has failed, the record never comes.
			w.put, queued = nil, true
		}
	}
	if queued {
		return s.findWanted(r)
	}
	return nil
}

func (s *Store) findWanted(r *headReader) error {
	s.mu.Lock()
	closed, readable := s.closed, s.readable
	s.mu.Unlock()
	switch {
	case readable:
		return s.findInYielded(r)
	case closed || s.db == nil:
		return nil
	}
	// The transaction only keeps the pages from being written again.
	return s.db.view(func(tx *bolt.Tx) error {
		r.begin(s.db.file, snapshot{uint64(tx.ID()), uint64(tx.Cursor().Bucket().Root()), uint64(tx.Size() / pageSize)})
		for i := range r.wanted {
			w := &r.wanted[i]
			if err := r.read(w); err != nil && w.put == nil {
				w.known, w.err = true, err
			}
		}
		return nil
	})
}

// findInYielded reads the catalogue while another process writes it. As in findInKernelCache, a failure tells nothing.
func (s *Store) findInYielded(r *headReader) error {
	file, err := s.dir.Open(catalogueName, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer file.Close()
	latest, err := latestSnapshot(file)
	if err != nil {
		return err
	}
	r.begin(file, latest)
	for i := range r.wanted {
		_ = r.read(&r.wanted[i])
	}
	return nil
}

var errNoRecord = errors.New("it is missing")

// read does nothing if w is known.
func (r *headReader) read(w *wantedRecord) error {
	if w.known {
		return nil
	}
	key := numberKey(w.location)
	value, err := r.find(recordsKind, numberKey(w.file.number), key)
	if value == nil {
		return cmp.Or(err, errNoRecord)
	}
	payload, _ := recordsKind.unseal(key, value)
	_, record, ok := cutExtent(payload)
	if !ok {
		return errChecksum
	}
	start := len(r.buffer)
	r.buffer = append(r.buffer, record...)
	w.record, w.known = r.buffer[start:len(r.buffer):len(r.buffer)], true
	return nil
}
