package disk

import (
	"cmp"
	"encoding/binary"
	"errors"
	"iter"
	"maps"
	"slices"
	"time"

	"cached/internal/base/wake"
	"cached/memory"
)

// queuePatience is how long a change waits for room in a full queue. It is short
// because the cache holds its locks meanwhile.
const queuePatience = 2 * time.Second

// batchChunk is the most that a batch grows by, unless one change needs more.
const batchChunk = 32 << 10

type op byte

const (
	opPut    op = iota // a location; the extent and the record
	opPatch            // a location; the prefix
	opMove             // a location; the extent
	opDelete           // a location
	opDrop             // any location of the body file that is gone
	opRecord           // a number; the entry
	opTrim             // a number
	opSave             // the length of the key; the key and the value
	opRemove           // the key
)

type change struct {
	op     op
	number uint64
	data   []byte // never nil
}

// batch is the changes of one transaction. They are packed, since one ban can
// delete millions of objects faster than a disk syncs.
type batch struct {
	// A single slice would leave four times its size in garbage as it grew. The collector
	// of a full cache has little room, and under a flood of misses could not keep up.
	chunks [][]byte
	size   int64         // of the changes
	taken  bool          // by a commit, so that it cannot grow
	done   chan struct{} // closed once it is durable
}

// add packs a change whose data is head followed by tail, and returns its size.
func (b *batch) add(o op, number uint64, head, tail []byte) int64 {
	length := len(head) + len(tail)
	chunk := b.chunkWithRoom(1 + 8 + binary.MaxVarintLen32 + length)
	packed := binary.AppendUvarint(le.AppendUint64(append(*chunk, byte(o)), number), uint64(length))
	packed = append(append(packed, head...), tail...)
	size := int64(len(packed) - len(*chunk))
	*chunk, b.size = packed, b.size+size
	return size
}

func (b *batch) chunkWithRoom(n int) *[]byte {
	if last := len(b.chunks) - 1; last < 0 || cap(b.chunks[last])-len(b.chunks[last]) < n {
		b.chunks = append(b.chunks, make([]byte, 0, max(n, int(min(b.size, batchChunk)))))
	}
	return &b.chunks[len(b.chunks)-1]
}

func (b *batch) changes() iter.Seq[change] {
	return func(yield func(change) bool) {
		for _, rest := range b.chunks {
			for len(rest) > 0 {
				size, n := binary.Uvarint(rest[9:])
				start, end := 9+n, 9+n+int(size)
				if !yield(change{op(rest[0]), le.Uint64(rest[1:]), rest[start:end]}) {
					return
				}
				rest = rest[end:]
			}
		}
	}
}

// lockQueue takes s.mu once the queue has room, or the store has failed for want of it.
func (s *Store) lockQueue() {
	s.mu.Lock()
	for s.queued >= s.limits.queue {
		oldest := s.queue[0].done
		s.mu.Unlock()
		if committed := s.await(oldest, queuePatience); !committed {
			s.Fail(errStalled) // A suspended store has not failed yet.
		}
		s.mu.Lock()
	}
}

// openBatch returns the batch that the next change joins. The caller holds s.mu.
func (s *Store) openBatch() *batch {
	if n := len(s.queue); n > 0 && !s.queue[n-1].taken {
		if s.queue[n-1].size < s.limits.batch {
			return s.queue[n-1]
		}
		s.commitSoon()
	}
	b := &batch{done: make(chan struct{})}
	s.queue = append(s.queue, b)
	return b
}

// enqueue adds a change. The caller holds s.mu.
func (s *Store) enqueue(o op, number uint64, head, tail []byte) {
	if s.failure != nil || s.closed {
		return
	}
	size := s.openBatch().add(o, number, head, tail)
	s.addQueued(size)
}

// addQueued counts bytes that join or leave the queue. The caller holds s.mu, and
// perhaps a lock of the cache, so the charge must not evict. The cache's next allocation does.
func (s *Store) addQueued(n int64) {
	s.queued += n
	if s.memory != nil {
		s.memory.Add(memory.DiskQueue, n)
	}
}

// Put files the record of a body that was just appended.
func (s *Store) Put(location uint64, record []byte) {
	s.lockQueue()
	defer s.mu.Unlock()
	if f, slot := s.find(location); f != nil {
		var buf [maxExtentSize]byte
		at := f.extents.get(slot)
		at.unsynced = at.length > blockSize && slot >= f.synced
		s.enqueue(opPut, location, at.append(buf[:0]), record)
		f.filed, f.lastPut = true, s.newestBatch()
		if f == s.active {
			s.activeWeight += int64(len(record))
		}
	}
}

// Patch overwrites the start of a record.
func (s *Store) Patch(location uint64, prefix []byte) {
	s.lockQueue()
	defer s.mu.Unlock()
	if f, _ := s.find(location); f != nil {
		s.enqueue(opPatch, location, prefix, nil)
	}
}

// Delete gives up a body and its record.
func (s *Store) Delete(location uint64) {
	s.lockQueue()
	defer s.mu.Unlock()
	if f, slot := s.find(location); f != nil {
		s.release(f, slot)
	}
}

// Record adds an entry to the journal.
func (s *Store) Record(number uint64, entry []byte) {
	s.lockQueue()
	defer s.mu.Unlock()
	s.enqueue(opRecord, number, entry, nil)
}

// Trim takes an entry out of the journal.
func (s *Store) Trim(number uint64) {
	s.lockQueue()
	defer s.mu.Unlock()
	delete(s.journal, number)
	s.enqueue(opTrim, number, nil, nil)
}

// Save sets a key of the ledger, which must be shorter than 32 KiB.
func (s *Store) Save(key string, value []byte) {
	s.lockQueue()
	defer s.mu.Unlock()
	s.enqueue(opSave, uint64(len(key)), []byte(key), value)
}

// Remove takes a key out of the ledger.
func (s *Store) Remove(key string) {
	s.lockQueue()
	defer s.mu.Unlock()
	delete(s.ledger, key)
	s.enqueue(opRemove, 0, []byte(key), nil)
}

// Journal returns the entries that earlier runs left and this one has not
// trimmed, oldest first, and the highest number that they ever recorded.
func (s *Store) Journal() (entries iter.Seq2[uint64, []byte], last uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return inOrder(maps.Clone(s.journal)), s.inherited.LastEntry
}

// Saved returns what earlier runs left in the ledger and this one has not
// removed, in order of key.
func (s *Store) Saved() iter.Seq2[string, []byte] {
	s.mu.Lock()
	defer s.mu.Unlock()
	return inOrder(maps.Clone(s.ledger))
}

func inOrder[K cmp.Ordered](m map[K][]byte) iter.Seq2[K, []byte] {
	return func(yield func(K, []byte) bool) {
		for _, key := range slices.Sorted(maps.Keys(m)) {
			if !yield(key, m[key]) {
				return
			}
		}
	}
}

// Sync returns once the changes so far are durable, or else it is certain that
// the store will come back empty. An error means that neither is, or that the
// store is closed. It waits for no body, and not at all if nothing is queued.
func (s *Store) Sync() error {
	s.mu.Lock()
	done, failed, closed, yielded := s.newestBatch(), s.failure != nil, s.closed, s.yielded
	s.mu.Unlock()
	switch {
	case yielded:
		return ErrYielded
	case closed:
		return errClosed
	}
	if !failed {
		if committed := s.await(done, s.patience); committed || s.working() {
			return nil
		}
	}
	return s.awaitRevocation()
}

// newestBatch returns the channel that is closed once the changes so far are
// durable, or nil if they are. The caller holds s.mu.
func (s *Store) newestBatch() <-chan struct{} {
	if len(s.queue) == 0 {
		return nil
	}
	return s.queue[len(s.queue)-1].done
}

var errStalled = errors.New("the disk does not keep up, or does not answer")

// await reports whether a batch, if any, was committed. If not, the store is suspended
// or has failed, which it does when patience runs out.
func (s *Store) await(done <-chan struct{}, patience time.Duration) bool {
	if done == nil || wake.Closed(done) {
		return true
	}
	s.commitSoon()
	timer := time.NewTimer(patience)
	defer timer.Stop()
	select {
	case <-done:
		return true
	case <-timer.C:
		s.Fail(errStalled)
	case <-s.suspension():
	case <-s.failed:
	}
	return false
}

// commitSoon has the queue committed without delay.
func (s *Store) commitSoon() { wake.Nudge(s.wake) }
