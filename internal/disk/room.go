package disk

import (
	"cmp"
	"errors"
	"slices"

	"cached/memory"
)

const (
	// fileOverhead is charged for each file, on top of its bytes.
	fileOverhead = 4096
	// fixedBytes is charged for the directory, the format file and the marker.
	fixedBytes = 4 * fileOverhead
	// maxFileSize is where a file that bodies share is full, in the largest stores.
	maxFileSize = 256 << 20
	// The queue of changes has its share of the memory, within these bounds. A full
	// queue fails the store, so the least must ride out an ordinary slow commit.
	minQueue, maxQueue = 4 << 20, 64 << 20
)

// limits holds the sizes that follow from Config.Size.
type limits struct {
	shared    int64 // what bodies and the catalogue have between them
	body      int64 // the largest
	arriving  int64 // the bodies that are being spooled, together
	file      int64 // the bodies and records at which a body file is full
	catalogue int64 // the most that its allowance grows to
	records   int64 // the catalogue's pages in use, above which objects go
	step      int64 // by which the catalogue grows
	batch     int64 // the changes of one commit
	queue     int64 // the changes that wait to be committed
}

func limitsFor(size int64, budget *memory.Budget) limits {
	queue := int64(maxQueue)
	if budget != nil {
		queue = min(max(budget.Share(memory.DiskQueue), minQueue), maxQueue)
	}
	return limits{
		shared:    size - fixedBytes,
		body:      size / 2,
		arriving:  size / 4 * 3,
		file:      min(size/64, maxFileSize),
		catalogue: size / 8 * 7,
		records:   size / 2,
		step:      min(size/64, 16<<20),
		batch:     min(size/64, queue/16),
		queue:     queue,
	}
}

var (
	errNoRoom   = errors.New("no body is left to make room")
	errOutgrown = errors.New("the journal and the ledger have outgrown the store")
)

// filesWhere returns the files that match, oldest first. It calls match under s.mu.
func (s *Store) filesWhere(match func(*bodyFile) bool) (files []*bodyFile) {
	s.mu.Lock()
	for _, f := range s.files {
		if match(f) {
			files = append(files, f)
		}
	}
	s.mu.Unlock()
	slices.SortFunc(files, func(a, b *bodyFile) int { return cmp.Compare(a.number, b.number) })
	return files
}

// makeRoom evicts files until size more bytes fit. The caller holds s.layout, so
// nobody else can take the room.
func (s *Store) makeRoom(size int64) error {
	for {
		s.mu.Lock()
		fits := s.bodyBytes+s.allowance+size <= s.limits.shared && !s.squeezed(size)
		s.mu.Unlock()
		if fits {
			return nil
		}
		if err := s.evict(s.victim()); err != nil {
			return err
		}
	}
}

// victim returns the deadest file if that is mostly dead, or else the oldest. It
// is nil if there are none. Files that clients are reading come last, as long as they
// leave half of the store to the others.
func (s *Store) victim() *bodyFile {
	s.mu.Lock()
	defer s.mu.Unlock()
	var oldest, deadest, oldestInUse *bodyFile
	var inUse int64
	most := 0.5
	for _, f := range s.files {
		switch {
		case f.removed || f.spooling:
			continue
		case f.readers > 0:
			oldestInUse, inUse = older(oldestInUse, f), inUse+f.size
			continue
		case f.count == 0:
			return f
		}
		oldest = older(oldest, f)
		// The active file is small and holds the newest objects.
		if share := float64(f.dead) / float64(f.size); share > most && f != s.active {
			deadest, most = f, share
		}
	}
	if oldest == nil || inUse > s.limits.body {
		oldest = older(oldest, oldestInUse)
	}
	return cmp.Or(deadest, oldest)
}

// older takes nil for either file.
func older(a, b *bodyFile) *bodyFile {
	if a == nil || b != nil && cmp.Or(cmp.Compare(b.rank, a.rank), cmp.Compare(b.number, a.number)) < 0 {
		return b
	}
	return a
}

func (s *Store) evictOne() error {
	s.layout.Lock()
	defer s.layout.Unlock()
	return s.evict(s.victim())
}

// evict removes a file from the directory. If it had live bodies, their records
// wait for ReportLost. The caller holds s.layout.
func (s *Store) evict(f *bodyFile) error {
	if f == nil {
		return errNoRoom
	}
	s.mu.Lock()
	f.removed = true // first, so that readers do not take its absence for a fault
	s.mu.Unlock()
	err := remove(s.dir, bodiesName(f.number))
	s.handles.forget(f.number)

	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil {
		f.removed = false
		return err
	}
	s.bodyBytes -= f.size + fileOverhead
	if s.active == f {
		s.active = nil
	}
	if f.count == 0 {
		s.drop(f)
	} else {
		s.evicted = append(s.evicted, f)
		s.totals.reclaimedFiles.Add(1)
		s.totals.reclaimed.Add(int64(f.count))
	}
	return nil
}

// drop forgets a removed file, with any records it has left. The caller holds s.mu.
func (s *Store) drop(f *bodyFile) {
	if s.files[f.number] != f {
		return
	}
	delete(s.files, f.number)
	s.records -= int64(f.count)
	f.live, f.count = nil, 0
	if f.filed {
		s.enqueue(opDrop, locationOf(f.number, 0), nil, nil)
	}
}

// sweep removes the files that have no live body, and no reader.
func (s *Store) sweep() {
	for _, f := range s.filesWhere(func(f *bodyFile) bool { return f.count == 0 }) {
		if err := s.removeIfDead(f); err != nil {
			s.logProblem(&s.problems.write, "cannot remove a file of the disk store", err)
		}
	}
}

func (s *Store) removeIfDead(f *bodyFile) error {
	s.layout.Lock()
	defer s.layout.Unlock()
	s.mu.Lock()
	dead, removed := f.count == 0 && (f.readers == 0 || f.removed), f.removed
	if dead && removed {
		s.drop(f)
	}
	s.mu.Unlock()
	if !dead || removed {
		return nil
	}
	return s.evict(f)
}

// widenAllowance lets the catalogue grow, at the expense of bodies.
func (s *Store) widenAllowance() error {
	s.layout.Lock()
	defer s.layout.Unlock()
	return s.widen()
}

// widen is widenAllowance for a caller that holds s.layout.
func (s *Store) widen() error {
	more := min(2*s.limits.step, s.limits.catalogue-s.allowance)
	if more <= 0 {
		return errOutgrown
	}
	if err := s.makeRoom(more); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.allowance += more
	return nil
}

// relieveCatalogue evicts files until their records leave enough of the
// catalogue to the journal and the ledger. Only tiny bodies bring that about.
func (s *Store) relieveCatalogue(lost func(uint64, []byte)) error {
	crowded := func() (bool, <-chan struct{}) {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.usage.inUse > s.limits.records, s.newestBatch()
	}
	for {
		if yes, _ := crowded(); !yes {
			return nil
		}
		// What is evicted already may be enough.
		s.ReportLost(lost)
		_, queued := crowded()
		if committed := s.await(queued, s.patience); !committed {
			return errNoRoom
		}
		if yes, _ := crowded(); yes {
			if err := s.bounded(s.evictOne); err != nil {
				return err
			}
		}
	}
}
