package disk

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"cached/internal/base/panics"
	"cached/internal/base/wake"
	"cached/internal/base/watchdog"
	"cached/memory"
)

// MinSize is the least Config.Size.
const MinSize = 4 << 20

// DefaultPatience is how long the disk may take before a store gives up on it.
const DefaultPatience = 20 * time.Second

var errClosed = errors.New("the disk store is closed")

// ErrYielded is the error of Sync after Yield.
var ErrYielded = errors.New("the disk store has passed to another process")

// Config holds the settings of a store.
type Config struct {
	// Dir is created if need be. It must be empty, or a store.
	Dir string
	// Size bounds the bytes of all of the store's files.
	Size int64
	// OpenFiles is how many body files may stay open. It is taken to be from 64 to 1,024.
	OpenFiles int
	// Logger may be nil.
	Logger *slog.Logger
	// FS is [OS] if nil.
	FS FS
	// Memory, unless nil, pays for the changes that wait to be committed.
	Memory *memory.Budget
	// Patience is how long the disk may take over anything. Zero is [DefaultPatience].
	Patience time.Duration
	// Previous, unless nil, is the store that last used Dir. Open waits for its lock.
	Previous *Store
	// OnPanic hears of a panic in the store's own goroutines, which fails the store.
	OnPanic panics.Reporter
}

// Store is a directory in use. It serves one cache, once, and is safe for
// concurrent use.
type Store struct {
	path    string
	log     *slog.Logger
	limits  limits
	dir     Dir       // nil if it did not answer in time
	db      *database // nil if there was no room for one
	marker  marker
	handles *handles

	memory   *memory.Budget
	patience time.Duration
	onPanic  panics.Reporter // reports, and fails the store
	// Reads of bodies are timed apart from the rest, since the catalogue stays sound if they hang.
	reads, writes watchdog.Watchdog

	// What Open found.
	inherited header
	reset     string // why the objects of earlier runs were dropped
	toLoad    int64

	heads headReaders

	totals   totals
	problems problems

	header header // as last committed, but for the time; commitLoop owns it

	wake    chan struct{} // asks for a commit
	spooled chan struct{} // asks for a sync of the bodies
	failed  chan struct{} // closed once failure is set
	stop    chan struct{} // closed by Close
	loops   sync.WaitGroup

	closing  sync.Once
	done     chan struct{} // closed once closeErr is set
	closeErr error

	syncing sync.Mutex // one sync of the bodies at a time
	// marking keeps a revocation of the marker from overlapping with its return.
	marking  sync.Mutex
	unmarked atomic.Bool // a suspension has taken it

	layout       sync.Mutex
	buffer       *bufio.Writer // guarded by layout
	preallocated int64         // of the catalogue's file; likewise

	mu sync.Mutex
	// Changes.
	queue   []*batch // oldest first, until they are durable
	queued  int64    // their bytes
	journal map[uint64][]byte
	ledger  map[string][]byte
	// Body files.
	files        map[uint64]*bodyFile
	active       *bodyFile   // the one that takes bodies, or nil
	activeWeight int64       // its frames and records
	evicted      []*bodyFile // those whose loss is yet to be reported
	records      int64       // the live bodies in files
	nextFile     uint64
	ceiling      uint64 // nextFile must be below it to be used
	arriving     int64  // the bytes that the spools under way have claimed
	// Frames of version 1.
	unmigrated  bool                     // some were found that need a table
	conversions map[uint64]chan struct{} // those that are being given one, by location
	// Room. The first two change only under layout too.
	bodyBytes int64
	allowance int64 // the size that the catalogue may grow to
	usage     usage
	squeeze   squeeze
	suspended chan struct{} // closed while it is
	// The end.
	failure    error
	revocation *revocation
	closed     bool // changes are no longer taken
	yielded    bool
	readable   bool // though it is closed
	released   bool // the directory is no longer ours
}

// Open locks a directory and opens the store in it, or creates one. It reads no
// records or bodies. Contents that cannot be trusted are dropped, and
// the log says why. A directory that is not a store that this release can read is
// refused and left as it is. On a disk that does not answer, or is too full for a
// catalogue, the store opens as one that has failed.
func Open(config Config) (*Store, error) {
	config.Patience = cmp.Or(config.Patience, DefaultPatience)
	opened := make(chan *Store, 1)
	// Emptying a large store takes many operations, so this is given more time than one.
	timed := watchdog.Watchdog{Limit: 2 * config.Patience, OnPanic: config.OnPanic}
	err := timed.Run("opening the disk store", func() error {
		defer close(opened)
		s, err := open(config)
		if errors.Is(err, ErrLocked) && config.Previous != nil {
			if err := config.Previous.Close(); errors.Is(err, watchdog.ErrHung) {
				return err
			}
			s, err = open(config)
		}
		opened <- s
		return err
	})
	switch {
	case errors.Is(err, watchdog.ErrHung):
		go func() {
			if late := <-opened; late != nil {
				_ = late.Close() // Nothing was changed through it.
			}
		}()
		return Unavailable(config, errStalled), nil
	case err != nil:
		return nil, fmt.Errorf("disk store %s: %w", config.Dir, err)
	}
	return <-opened, nil
}

// Unavailable returns a store that has failed, for a cache that must go on without its directory.
func Unavailable(config Config, cause error) *Store {
	s := newStore(config, nil)
	s.Fail(cause)
	return s
}

func newStore(config Config, dir Dir) *Store {
	s := &Store{
		path:      config.Dir,
		log:       cmp.Or(config.Logger, slog.New(slog.DiscardHandler)).With("dir", config.Dir),
		limits:    limitsFor(config.Size, config.Memory),
		dir:       dir,
		handles:   newHandles(dir, config.OpenFiles),
		memory:    config.Memory,
		patience:  config.Patience,
		wake:      make(chan struct{}, 1),
		spooled:   make(chan struct{}, 1),
		suspended: make(chan struct{}),
		failed:    make(chan struct{}),
		stop:      make(chan struct{}),
		done:      make(chan struct{}),
		buffer:    bufio.NewWriterSize(nil, writeBuffer),
		files:     map[uint64]*bodyFile{},

		conversions: map[uint64]chan struct{}{},
	}
	onPanic := config.OnPanic // Keeping the whole of config would keep every previous store.
	s.onPanic = func(report string) {
		if onPanic != nil {
			onPanic(report)
		}
		s.Fail(errors.New("an internal error: see panic.show"))
	}
	s.reads.Limit, s.reads.OnPanic = min(s.patience, readPatience), onPanic
	s.writes.Limit, s.writes.OnPanic = s.patience, s.onPanic
	s.problems.limitLogging()
	s.heads.init(s.patience, s.onPanic)
	return s
}

// spawn starts a loop that Close waits for.
func (s *Store) spawn(name string, loop func()) {
	s.loops.Go(func() {
		defer s.onPanic.Contain(name)
		loop()
	})
}

// bounded does I/O that its caller must not wait for forever, and fails the store if that hangs.
func (s *Store) bounded(do func() error) error {
	err := s.writes.Run("the disk store", do)
	if errors.Is(err, watchdog.ErrHung) {
		s.Fail(errStalled)
	}
	return err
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
	s := newStore(config, dir)
	r := recovery{dir: dir, limits: s.limits}
	switch err = r.run(); {
	case err == nil:
		err = s.adopt(&r)
	case r.claimed && diskFull(err):
		s.startFailed(&r, err)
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
	s.spawn("committing to disk", s.commitLoop)
	s.spawn("syncing to disk", s.syncLoop)
	return s, nil
}

// adopt takes over what recovery found, and fits it to the size.
func (s *Store) adopt(r *recovery) (err error) {
	s.usage, err = r.db.usage()
	if err != nil {
		return err
	}
	r.header.Ceiling, r.header.Closed = r.ceiling(), false
	s.db, s.reset, s.journal, s.ledger = r.db, r.reset, r.journal, r.ledger
	s.header, s.inherited, s.nextFile = r.header, r.header, r.header.Ceiling
	s.allowance = max(s.usage.file, 2*s.limits.step)

	for number, size := range r.bodies {
		s.files[number] = &bodyFile{number: number, rank: number, size: size}
		s.bodyBytes += size + fileOverhead
	}
	for number, entry := range r.files {
		f := s.files[number]
		if f == nil {
			s.enqueue(opDrop, locationOf(number, 0), nil, nil)
			s.totals.missing.Add(int64(entry.live.count()))
			continue
		}
		f.filed, f.live, f.count = true, entry.live, entry.live.count()
		s.records += int64(f.count)
	}
	if err := s.makeRoom(0); err != nil {
		return err
	}
	s.ReportLost(nil) // nothing is loaded, so there is nothing to report
	s.toLoad = s.records
	s.marker, err = openMarker(s.dir)
	return err
}

// startFailed makes the store one that has failed from the start, and has no catalogue.
func (s *Store) startFailed(r *recovery, cause error) {
	r.close()
	s.marker, s.inherited.LedgerLost = marker{dir: s.dir}, !r.fresh
	s.problems.catalogue.count.Add(1)
	s.Fail(cause)
	s.spawn("syncing to disk", s.syncLoop)
}

// Emptied reports whether the store's files have been removed from under it.
func (s *Store) Emptied() bool {
	if s.dir == nil {
		return false
	}
	err := s.bounded(func() error {
		sizes, err := s.dir.List()
		if _, found := sizes[formatName]; err == nil && !found {
			return fs.ErrNotExist
		}
		return err
	})
	return errors.Is(err, fs.ErrNotExist)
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
// [Store.Sync], or wraps [watchdog.ErrHung]. In that case the lock stays until the
// disk answers, and another call waits for that again.
func (s *Store) Close() error {
	s.closing.Do(func() { go s.shutDown() })
	patience := s.patience
	if wake.Closed(s.failed) {
		patience /= 4 // There is nothing left to save.
	}
	select {
	case <-s.done:
		return s.closeErr
	case <-time.After(patience):
		return fmt.Errorf("closing the disk store: %w", watchdog.ErrHung)
	}
}

// Yield is Close for a store that another process is to open. Its bodies can still be read, for as
// long as that one keeps them. Where it would start afresh, it could put others in their place.
func (s *Store) Yield() error {
	emptied := s.Emptied()
	s.mu.Lock()
	s.yielded, s.readable = true, s.failure == nil && !emptied
	s.mu.Unlock()
	return s.Close()
}

// Intact reports whether the store has opened with all that the last run left in it.
func (s *Store) Intact() bool { return s.reset == "" && !wake.Closed(s.failed) }

func (s *Store) shutDown() {
	defer close(s.done)
	_ = s.onPanic.Run("closing the disk store", func() { // A panic has failed the store.
		s.sweep()
		s.syncBodies()
	})
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	close(s.stop)
	s.loops.Wait()
	defer s.onPanic.Contain("closing the disk store")
	s.closeErr = s.releaseDir()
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
	for _, f := range s.filesWhere(func(f *bodyFile) bool { return f.readers == 0 }) { // The others go with their last reader.
		s.handles.forget(f.number)
	}
	if s.db != nil {
		err = errors.Join(err, s.db.close(), s.marker.file.Close())
	}
	if s.dir != nil {
		err = errors.Join(err, s.dir.Close())
	}
	return err
}
