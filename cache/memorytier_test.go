package cache

import (
	"bytes"
	"context"
	"errors"
	"iter"
	"maps"
	"slices"
	"sync"
	"time"
)

// memoryTier is a Tier that keeps its changes as a list, so that a test can
// crash it after any of them.
type memoryTier struct {
	mu       sync.Mutex
	start    tierImage // what it was opened with
	changes  []func(*tierImage)
	synced   int
	bodies   map[uint64][]byte
	location uint64
	capacity int // in bodies; zero is no limit
	horizon  time.Time
	size     int64

	appends, reads int
	records        map[uint64][]byte // as they were put in this run, or nil once deleted
	recordReads    int
	unanswered     bool // ReadRecords tells nothing
	held           int  // open bodies and spools
	appendErr      error
	readErr        error
	beforeAppend   func()
	beforeRead     func()
	beforeRecords  func()
	beforeVisit    func()
}

type tierImage struct {
	records, journal map[uint64][]byte
	last             uint64
}

func newMemoryTier() *memoryTier {
	return &memoryTier{start: tierImage{records: map[uint64][]byte{}, journal: map[uint64][]byte{}}, bodies: map[uint64][]byte{}, size: 1 << 30}
}

// image returns the state after n changes. It needs mu.
func (m *memoryTier) image(n int) tierImage {
	image := tierImage{maps.Clone(m.start.records), maps.Clone(m.start.journal), m.start.last}
	for _, change := range m.changes[:n] {
		change(&image)
	}
	return image
}

func (m *memoryTier) current() tierImage {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.image(len(m.changes))
}

// crash returns what the next run finds if a share of the unsynced changes survive.
func (m *memoryTier) crash(share float64) *memoryTier {
	m.mu.Lock()
	defer m.mu.Unlock()
	n := m.synced + int(share*float64(len(m.changes)-m.synced))
	return &memoryTier{start: m.image(n), bodies: maps.Clone(m.bodies), location: m.location, capacity: m.capacity, size: m.size}
}

func (m *memoryTier) change(apply func(*tierImage)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.changes = append(m.changes, apply)
}

func (m *memoryTier) Append(body [][]byte, lost func(uint64, []byte)) (uint64, error) {
	if m.beforeAppend != nil {
		m.beforeAppend()
	}
	m.mu.Lock()
	if m.appends++; m.appendErr != nil {
		defer m.mu.Unlock()
		return 0, m.appendErr
	}
	m.location++
	location := m.location
	m.bodies[location] = bytes.Join(body, nil)
	var oldest uint64
	if m.capacity > 0 && len(m.bodies) > m.capacity {
		oldest = slices.Min(slices.Collect(maps.Keys(m.bodies)))
		delete(m.bodies, oldest)
	}
	m.mu.Unlock()
	if oldest != 0 {
		record := m.current().records[oldest]
		m.Delete(oldest)
		lost(oldest, record)
	}
	return location, nil
}

func (m *memoryTier) ReportLost(func(uint64, []byte)) {}

// memoryBody is both a body of a memoryTier and a spool for one.
type memoryBody struct {
	tier *memoryTier
	data []byte // under the tier's lock
}

func (m *memoryTier) Open(location uint64, length int64, _ bool) (StoredBody, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	data, ok := m.bodies[location]
	if !ok || int64(len(data)) != length {
		return nil, errors.New("no such body")
	}
	return (&memoryBody{m, data}).open(), nil
}

func (m *memoryTier) Spool(int64) (Spool, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.held++
	return &memoryBody{tier: m}, nil
}

// open needs the tier's lock.
func (b *memoryBody) open() StoredBody {
	b.tier.held++
	return b
}

func (b *memoryBody) Open() StoredBody {
	b.tier.mu.Lock()
	defer b.tier.mu.Unlock()
	return b.open()
}

func (b *memoryBody) Close() {
	b.tier.mu.Lock()
	defer b.tier.mu.Unlock()
	b.tier.held--
}

func (b *memoryBody) Discard() { b.Close() }

func (b *memoryBody) Read(p []byte, offset int64, _ bool) (int, error) {
	m := b.tier
	if m.beforeRead != nil {
		m.beforeRead()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.readErr != nil {
		return 0, m.readErr
	}
	m.reads++
	return copy(p, b.data[offset:min(int64(len(b.data)), offset/BlockSize*BlockSize+BlockSize)]), nil
}

func (b *memoryBody) Check(offset int64, wait bool) error {
	_, err := b.Read(nil, offset, wait)
	return err
}

func (*memoryBody) Send(FileSink, int64, int64) (int, error) { return 0, nil }

func (b *memoryBody) Write(p []byte) (int, error) {
	m := b.tier
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.appendErr != nil {
		return 0, m.appendErr
	}
	b.data = append(b.data, p...)
	return len(p), nil
}

func (b *memoryBody) Finish() (uint64, error) {
	m := b.tier
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.appendErr != nil {
		return 0, m.appendErr
	}
	m.location, m.appends, m.held = m.location+1, m.appends+1, m.held-1
	m.bodies[m.location] = b.data
	return m.location, nil
}

func (m *memoryTier) ReadRecords(locations []uint64, visit func(int, []byte)) {
	if m.beforeRecords != nil {
		m.beforeRecords()
	}
	for i, location := range locations {
		m.mu.Lock()
		record, changed := m.records[location]
		if !changed {
			record = m.start.records[location]
		}
		m.recordReads++
		answers := !m.unanswered
		m.mu.Unlock()
		if answers {
			lend(record, func(record []byte) { visit(i, record) })
		}
	}
}

// lend passes on a copy of a record, and spoils that afterwards.
func lend(record []byte, use func([]byte)) {
	record = bytes.Clone(record)
	use(record)
	clear(record)
}

func (m *memoryTier) setRecord(location uint64, record []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.records == nil {
		m.records = make(map[uint64][]byte)
	}
	m.records[location] = record
}

func (m *memoryTier) Put(location uint64, record []byte) {
	record = bytes.Clone(record)
	m.setRecord(location, record)
	m.change(func(i *tierImage) { i.records[location] = record })
}

func (m *memoryTier) Patch(location uint64, prefix []byte) {
	prefix = bytes.Clone(prefix)
	m.change(func(i *tierImage) {
		if record, ok := i.records[location]; ok {
			i.records[location] = slices.Concat(prefix, record[len(prefix):])
		}
	})
}

// Delete keeps the body, which is the worst case for a crash.
func (m *memoryTier) Delete(location uint64) {
	m.setRecord(location, nil)
	m.change(func(i *tierImage) { delete(i.records, location) })
}

func (m *memoryTier) Record(number uint64, entry []byte) {
	entry = bytes.Clone(entry)
	m.change(func(i *tierImage) { i.journal[number], i.last = entry, number })
}

func (m *memoryTier) Trim(number uint64) {
	m.change(func(i *tierImage) { delete(i.journal, number) })
}

func (m *memoryTier) Sync() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.synced = len(m.changes)
	return nil
}

func inOrder(entries map[uint64][]byte) iter.Seq2[uint64, []byte] {
	return func(yield func(uint64, []byte) bool) {
		for _, key := range slices.Sorted(maps.Keys(entries)) {
			if !yield(key, entries[key]) {
				return
			}
		}
	}
}

func (m *memoryTier) Journal() (iter.Seq2[uint64, []byte], uint64) {
	return inOrder(m.start.journal), m.start.last
}

func (m *memoryTier) Records(ctx context.Context, visit func(uint64, []byte)) error {
	for location, record := range inOrder(m.start.records) {
		if m.beforeVisit != nil {
			m.beforeVisit()
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		lend(record, func(record []byte) { visit(location, record) })
	}
	return nil
}

func (m *memoryTier) Inherited() int64 { return int64(len(m.start.records)) }

func (m *memoryTier) Horizon() time.Time { return m.horizon }

func (m *memoryTier) Size() int64 { return m.size }
