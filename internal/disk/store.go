package disk

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"sync"
	"time"
)

// MinSize is the least Config.Size.
const MinSize = 4 << 20

// closeLimit is how long Close waits for the disk.
const closeLimit = 3 * stallLimit

var errClosed = errors.New("the disk store is closed")

// Config holds the settings of a store.
type Config struct {
	// Dir is created if need be. It must be empty, or a store.
	Dir string
	// Size bounds the bytes of all of the store's files.
	Size int64
	// Logger may be nil.
	Logger *slog.Logger
	// FS is [OS] if nil.
	FS FS
}

// Store is a directory in use. It serves one cache, once, and is safe for
// concurrent use.
type Store struct {
	log     *slog.Logger
	limits  limits
	dir     Dir
	db      *database // nil if there was no room for one
	marker  marker
	handles *handles

	// What Open found.
	inherited header
	reset     string
	toLoad    int64

	totals   totals
	problems problems

	header header // as last committed, but for the time; commitLoop owns it

	wake   chan struct{} // asks for a commit
	failed chan struct{} // closed once failure is set
	stop   chan struct{} // closed by Close
	loops  sync.WaitGroup
	close  func() error

	layout sync.Mutex
	buffer *bufio.Writer // guarded by layout

	mu sync.Mutex
	// Changes.
	queue   []*batch // oldest first, until they are durable
	queued  int64    // their bytes
	journal map[uint64][]byte
	ledger  map[string][]byte
	// Body files.
	files        map[uint64]*bodyFile
	active       *bodyFile   // the one that takes frames, or nil
	activeWeight int64       // its frames and records
	evicted      []*bodyFile // those whose loss is yet to be reported
	records      int64       // the live bodies in files
	nextFile     uint64
	ceiling      uint64 // nextFile must be below it to be used
	// Room. The first two change only under layout too.
	bodyBytes int64
	allowance int64 // the size that the catalogue may grow to
	usage     usage
	// The end.
	failure    error
	revocation *revocation
	closed     bool // changes are no longer taken
	released   bool // the directory is no longer ours
}

// Open locks a directory and opens the store in it, or creates one. It reads no
// records or bodies. Contents that cannot be trusted are dropped, and
// [Store.Reset] says why. A directory that is not a store of this version is
// refused and left as it is. On a disk too full for a catalogue, the store opens
// as one that has failed.
func Open(config Config) (*Store, error) {
	s, err := open(config)
	if err != nil {
		return nil, fmt.Errorf("disk store %s: %w", config.Dir, err)
	}
	return s, nil
}

func open(config Config) (*Store, error) {
	if config.Size < MinSize {
		return nil, fmt.Errorf("a size of %d bytes is below the minimum of %d MiB", config.Size, MinSize>>20)
	}
	if config.FS == nil {
		config.FS = OS{}
	}
	dir, err := config.FS.OpenDir(config.Dir)
	if err != nil {
		return nil, err
	}
	s := &Store{
		log:     cmp.Or(config.Logger, slog.New(slog.DiscardHandler)).With("dir", config.Dir),
		limits:  limitsFor(config.Size),
		dir:     dir,
		handles: newHandles(dir),
		wake:    make(chan struct{}, 1),
		failed:  make(chan struct{}),
		stop:    make(chan struct{}),
		buffer:  bufio.NewWriterSize(nil, writeBuffer),
		files:   map[uint64]*bodyFile{},
	}
	s.problems.limitLogging()
	s.close = sync.OnceValue(s.shutDown)

	r := recovery{dir: dir, limits: s.limits}
	switch err = r.run(); {
	case err == nil:
		err = s.adopt(&r)
	case r.claimed && diskFull(err):
		s.forgo(&r, err)
		return s, nil
	}
	if err != nil {
		r.close()
		dir.Close()
		return nil, err
	}
	if err := dir.Protect(); err != nil {
		s.log.Warn("cannot make the directory of the disk store private", "error", err)
	}
	if s.reset != "" {
		s.log.Warn("the disk store starts empty", "reason", s.reset, "ledger_lost", s.LedgerLost())
	}

	// The first commit records that a run is under way.
	s.persist(func() error { return s.commit(&batch{}) })
	s.loops.Go(s.commitLoop)
	s.loops.Go(s.tendLoop)
	return s, nil
}

// adopt takes over what recovery found, and fits it to the size.
func (s *Store) adopt(r *recovery) (err error) {
	if s.usage, err = r.db.usage(); err != nil {
		return err
	}
	r.header.Ceiling, r.header.Closed = r.ceiling(), false
	s.db, s.reset, s.journal, s.ledger = r.db, r.reset, r.journal, r.ledger
	s.header, s.inherited, s.nextFile = r.header, r.header, r.header.Ceiling
	s.allowance = max(s.usage.file, 2*s.limits.step)

	for number, size := range r.bodies {
		s.files[number] = &bodyFile{number: number, size: size}
		s.bodyBytes += size + blockSize
	}
	for number, entry := range r.files {
		f := s.files[number]
		if f == nil {
			s.enqueue(opDrop, placeOf(number, 0), nil, nil)
			s.totals.missing.Add(int64(entry.live.count()))
			continue
		}
		f.filed, f.live, f.count = true, entry.live, entry.live.count()
		s.records += int64(f.count)
	}
	if err := s.makeRoom(0); err != nil {
		return err
	}
	s.reportLost(nil) // nothing is loaded, so there is nothing to report
	s.toLoad = s.records
	s.marker, err = openMarker(s.dir)
	return err
}

// forgo makes the store one that has failed from the start, and has no catalogue.
func (s *Store) forgo(r *recovery, cause error) {
	r.close()
	s.marker, s.inherited.LedgerLost = marker{dir: s.dir}, !r.fresh
	s.problems.catalogue.count.Add(1)
	s.fail(cause)
	s.loops.Go(s.tendLoop)
}

// ResetReason returns why Open dropped the objects of earlier runs, or "".
func (s *Store) ResetReason() string { return s.reset }

// Emptied reports whether the store's files have been removed from under it.
func (s *Store) Emptied() bool {
	sizes, err := s.dir.List()
	_, found := sizes[formatName]
	return !found && (err == nil || errors.Is(err, fs.ErrNotExist))
}

// LedgerLost reports whether the ledger of an earlier run was dropped, as against
// never having existed. It stays so over restarts, until a Save is durable.
func (s *Store) LedgerLost() bool { return s.inherited.LedgerLost }

// Inherited returns the number of records that earlier runs left.
func (s *Store) Inherited() int64 { return s.toLoad }

// Horizon returns a time that no run which left a record outlived, by its own clock.
func (s *Store) Horizon() time.Time { return time.Unix(0, s.inherited.Horizon) }

// Size returns [Config].Size.
func (s *Store) Size() int64 { return s.limits.shared + fixedBytes }

// Close makes everything durable and unlocks the directory. Its error is that of
// [Store.Sync], or says that the disk hangs, and then the lock stays until it answers.
func (s *Store) Close() error { return s.close() }

func (s *Store) shutDown() error {
	result := make(chan error, 1)
	go func() {
		s.sweep()
		s.mu.Lock()
		s.closed = true
		s.mu.Unlock()
		close(s.stop)
		s.loops.Wait()
		result <- s.releaseDir()
	}()
	timer := time.NewTimer(closeLimit)
	defer timer.Stop()
	select {
	case err := <-result:
		return err
	case <-timer.C:
		return errStalled
	}
}

// releaseDir closes every file, once nothing writes to the directory any more.
func (s *Store) releaseDir() (err error) {
	s.layout.Lock()
	defer s.layout.Unlock()
	s.mu.Lock()
	var last *revocation
	if s.failure != nil {
		last = s.revoke()
	}
	s.released = true
	s.mu.Unlock()
	if last != nil {
		<-last.done
		err = s.awaitRevocation()
	}
	for _, f := range s.filesWhere(func(*bodyFile) bool { return true }) {
		s.handles.forget(f.number)
	}
	if s.db != nil {
		err = errors.Join(err, s.db.close(), s.marker.file.Close())
	}
	return errors.Join(err, s.dir.Close())
}
