package disk

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"cached/cache"
	"cached/internal/base/wake"
)

// MaxStores is how many stores an [Array] can have.
const MaxStores = 64

// A location of an array is one of a store, with the store's index in the top byte.
const storeShift = 56

// Array is one or more stores as a single tier and ledger. Each body and its record are in one of
// them. The journal and the ledger are in all, so that any of them is safe to go on from
// without the others. It is safe for concurrent use.
type Array struct {
	stores []*Store
	// source is the store whose ledger the others have been given.
	source     *Store
	ledgerLost bool

	// saving puts the changes to the ledger in one order for all stores.
	saving   sync.Mutex
	sequence uint64

	mu         sync.Mutex
	load       []float64 // the bytes that each store has been offered, over its size
	writtenOff []bool
}

// NewArray takes stores that have just been opened, and closes them with itself. [Array.Reconcile] comes next.
func NewArray(stores ...*Store) *Array {
	return &Array{stores: stores, source: stores[0], load: make([]float64, len(stores)), writtenOff: make([]bool, len(stores))}
}

// Stores returns them in the order in which they were given.
func (a *Array) Stores() []*Store { return a.stores }

func joinLocation(store int, location uint64) uint64 { return uint64(store)<<storeShift | location }

// storeOf returns the store of a location, and the location within that.
func (a *Array) storeOf(location uint64) (*Store, uint64) {
	if i := int(location >> storeShift); i < len(a.stores) {
		return a.stores[i], location & (1<<storeShift - 1)
	}
	return a.stores[0], 0 // which no body has
}

// from turns the locations that a store reports into the array's.
func from(store int, report func(uint64, []byte)) func(uint64, []byte) {
	if store == 0 {
		return report
	}
	return func(location uint64, record []byte) { report(joinLocation(store, location), record) }
}

// place offers a body to one store after another until one takes it. Each gets bytes in
// proportion to its size, so that all of them keep a body for about as long.
func (a *Array) place(length int64, offer func(store int) error) error {
	var refusals []error
	var tried uint64
	for range a.stores {
		i := a.leastLoaded(tried, length)
		err := offer(i)
		if err == nil {
			return nil
		}
		refusals, tried = append(refusals, err), tried|1<<i
	}
	return errors.Join(refusals...)
}

// leastLoaded charges a body to one of the stores that are not in the set, and returns that.
func (a *Array) leastLoaded(except uint64, length int64) int {
	a.mu.Lock()
	defer a.mu.Unlock()
	least := -1
	for i := range a.stores {
		if except&(1<<i) == 0 && (least < 0 || a.load[i] < a.load[least]) {
			least = i
		}
	}
	a.load[least] += float64(length+frameHeaderSize) / float64(a.stores[least].Size())
	return least
}

// Append implements [cache.Tier].
func (a *Array) Append(body [][]byte, lost func(location uint64, record []byte)) (location uint64, err error) {
	err = a.place(length(body), func(i int) error {
		appended, err := a.stores[i].Append(body, from(i, lost))
		location = joinLocation(i, appended)
		return err
	})
	return location, err
}

// Spool implements [cache.Tier].
func (a *Array) Spool(expected int64) (cache.Spool, error) {
	w := &arraySpool{array: a, charged: max(expected, blockSize)}
	// A spool cannot move once it has begun, so a store whose disk would fill up is the last resort.
	var cramped []int
	begin := func(i int) (err error) {
		w.store = i
		w.Spool, err = a.stores[i].Spool(expected)
		return err
	}
	err := a.place(w.charged, func(i int) error {
		if len(a.stores) > 1 && a.stores[i].lacksRoom(w.charged) {
			cramped = append(cramped, i)
			return cache.ErrShortage
		}
		return begin(i)
	})
	for ; err != nil && len(cramped) > 0; cramped = cramped[1:] {
		err = begin(cramped[0])
	}
	if err != nil {
		return nil, err
	}
	return w, nil
}

type arraySpool struct {
	cache.Spool
	array            *Array
	store            int
	charged, written int64
}

func (w *arraySpool) Write(p []byte) (int, error) {
	n, err := w.Spool.Write(p)
	w.written += int64(n)
	if w.written > w.charged {
		w.array.leastLoaded(^(uint64(1) << w.store), w.written-w.charged)
		w.charged = w.written
	}
	return n, err
}

func (w *arraySpool) Finish() (uint64, error) {
	location, err := w.Spool.Finish()
	return joinLocation(w.store, location), err
}

// ReportLost implements [cache.Tier].
func (a *Array) ReportLost(lost func(location uint64, record []byte)) {
	for i, s := range a.stores {
		s.ReportLost(from(i, lost))
	}
}

// Open implements [cache.Tier].
func (a *Array) Open(location uint64, length int64, wait bool) (cache.StoredBody, error) {
	s, location := a.storeOf(location)
	return s.Open(location, length, wait)
}

// ReadRecords implements [cache.Tier]. It asks for each run of locations of one store at once.
func (a *Array) ReadRecords(locations []uint64, visit func(i int, record []byte)) {
	if len(a.stores) == 1 {
		a.stores[0].ReadRecords(locations, visit)
		return
	}
	for start := 0; start < len(locations); {
		store, _ := a.storeOf(locations[start])
		var run []uint64
		for _, location := range locations[start:] {
			s, location := a.storeOf(location)
			if s != store {
				break
			}
			run = append(run, location)
		}
		store.ReadRecords(run, func(i int, record []byte) { visit(start+i, record) })
		start += len(run)
	}
}

// Put implements [cache.Tier].
func (a *Array) Put(location uint64, record []byte) {
	s, location := a.storeOf(location)
	s.Put(location, record)
}

// Patch implements [cache.Tier].
func (a *Array) Patch(location uint64, prefix []byte) {
	s, location := a.storeOf(location)
	s.Patch(location, prefix)
}

// Delete implements [cache.Tier].
func (a *Array) Delete(location uint64) {
	s, location := a.storeOf(location)
	s.Delete(location)
}

// Records implements [cache.Tier].
func (a *Array) Records(ctx context.Context, visit func(location uint64, record []byte)) (err error) {
	for i, s := range a.stores {
		err = errors.Join(err, s.Records(ctx, from(i, visit)))
	}
	return err
}

// Inherited implements [cache.Tier].
func (a *Array) Inherited() (records int64) {
	for _, s := range a.stores {
		records += s.Inherited()
	}
	return records
}

// Horizon implements [cache.Tier].
func (a *Array) Horizon() time.Time {
	return slices.MaxFunc(a.stores, func(x, y *Store) int { return x.Horizon().Compare(y.Horizon()) }).Horizon()
}

// Size returns that of the smallest store, which has to hold the whole journal and ledger.
func (a *Array) Size() int64 {
	return slices.MinFunc(a.stores, func(x, y *Store) int { return cmp.Compare(x.Size(), y.Size()) }).Size()
}

// Progress returns how many records of earlier runs have been read, and how many there are.
func (a *Array) Progress() (loaded, of int64) {
	for _, s := range a.stores {
		loaded += s.totals.loaded.Load()
	}
	return loaded, a.Inherited()
}

// NextFile returns a number above that of every body file so far.
func (a *Array) NextFile() (next uint64) {
	for _, s := range a.stores {
		s.mu.Lock()
		next = max(next, s.nextFile)
		s.mu.Unlock()
	}
	return next
}

// SkipTo takes the NextFile of an array whose locations are still in use. A store that has
// been replaced since would otherwise give them to other bodies.
func (a *Array) SkipTo(next uint64) {
	for _, s := range a.stores {
		s.mu.Lock()
		s.nextFile = max(s.nextFile, next)
		s.mu.Unlock()
	}
}

// Distrusted reports whether every store would come back empty.
func (a *Array) Distrusted() bool {
	return !slices.ContainsFunc(a.stores, func(s *Store) bool { return !s.Stats().Distrusted })
}

func (s *Store) working() bool { return !wake.Closed(s.failed) }

// Fail is [Store.Fail] for every store.
func (a *Array) Fail(cause error) {
	for _, s := range a.stores {
		s.Fail(cause)
	}
}

// Close is [Store.Close] for every store.
func (a *Array) Close() error { return a.atOnce((*Store).Close) }

// Yield is [Store.Yield] for every store.
func (a *Array) Yield() error { return a.atOnce((*Store).Yield) }

// atOnce keeps a disk that hangs from using up the time of the others. A store that has
// failed is of no account if others have not.
func (a *Array) atOnce(end func(*Store) error) error {
	errs := make([]error, len(a.stores))
	var group sync.WaitGroup
	for i, s := range a.stores {
		group.Go(func() {
			if err := end(s); !a.isWrittenOff(i) {
				errs[i] = err
			}
		})
	}
	group.Wait()
	return errors.Join(errs...)
}
