package disk

import (
	"bytes"
	"errors"
	"iter"
	"maps"
	"slices"
	"strconv"
)

// Every store of an array has the whole journal and ledger. After a crash each holds a prefix
// of its changes, but not the same one. For the journal, the union is safe: an entry too many
// only invalidates again. For the ledger it is not, since a position in the cluster's stream says
// that all deletions before it are durable. There the store that is furthest behind counts.

// sequenceKey is where the ledgers of an array count their changes.
const sequenceKey = "disks/sequence"

// Reconcile gives all stores the same journal and ledger, but for one key of the ledger that
// each keeps for itself. current are the stores that have missed nothing. The others lose
// their objects, unless none is current: the caller must then ban everything.
func (a *Array) Reconcile(current []*Store, ownKey string) {
	trusted := current
	if len(trusted) == 0 {
		trusted = a.stores
	}
	for i, s := range trusted {
		if sequence := s.sequence(); i == 0 || sequence < a.sequence {
			a.source, a.sequence = s, sequence
		}
		a.ledgerLost = a.ledgerLost || s.LedgerLost()
	}
	if len(a.stores) == 1 {
		return
	}
	journal, ledger := map[uint64][]byte{}, maps.Collect(a.source.Saved())
	for _, s := range trusted {
		entries, _ := s.Journal()
		maps.Insert(journal, entries)
	}
	for _, s := range a.stores {
		if !slices.Contains(trusted, s) {
			s.dropObjects()
		}
		s.replaceJournal(journal)
		s.replaceLedger(ledger, ownKey)
	}
	_ = a.Sync() // A later one meets the same failure.
}

func (s *Store) sequence() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	n, _ := strconv.ParseUint(string(s.ledger[sequenceKey]), 10, 64)
	return n
}

// dropObjects comes before Records. It leaves the files to the next sweep.
func (s *Store) dropObjects() {
	if s.toLoad > 0 {
		s.log.Warn("the disk store starts empty", "reason", "it has missed what this instance did since, with its other disks")
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range s.files {
		if f.filed {
			s.enqueue(opDrop, locationOf(f.number, 0), nil, nil)
		}
		f.live, f.count, f.filed = nil, 0, false
	}
	s.records, s.toLoad = 0, 0
}

func (s *Store) replaceJournal(journal map[uint64][]byte) {
	entries, _ := s.Journal()
	own := maps.Collect(entries)
	for number, entry := range inOrder(journal) {
		if old, found := own[number]; !found || !bytes.Equal(old, entry) {
			s.Record(number, entry)
		}
	}
	for number := range own {
		if _, kept := journal[number]; !kept {
			s.Trim(number)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.journal = maps.Clone(journal)
}

// replaceLedger sets the sequence last, so that a ledger which is only half replaced stays ahead of its source.
func (s *Store) replaceLedger(ledger map[string][]byte, ownKey string) {
	own := maps.Collect(s.Saved())
	for key, value := range ledger {
		if old, found := own[key]; key != ownKey && key != sequenceKey && (!found || !bytes.Equal(old, value)) {
			s.Save(key, value)
		}
	}
	for key := range own {
		if _, kept := ledger[key]; !kept && key != ownKey && key != sequenceKey {
			s.Remove(key)
		}
	}
	if !bytes.Equal(own[sequenceKey], ledger[sequenceKey]) {
		s.Save(sequenceKey, ledger[sequenceKey])
	}
}

// Journal implements [cache.Tier].
func (a *Array) Journal() (entries iter.Seq2[uint64, []byte], last uint64) {
	for _, s := range a.stores {
		last = max(last, s.inherited.LastEntry)
	}
	entries, _ = a.source.Journal()
	return entries, last
}

// Record implements [cache.Tier].
func (a *Array) Record(number uint64, entry []byte) {
	for _, s := range a.stores {
		s.Record(number, entry)
	}
}

// Trim implements [cache.Tier].
func (a *Array) Trim(number uint64) {
	for _, s := range a.stores {
		s.Trim(number)
	}
}

// Saved is that of [Store].
func (a *Array) Saved() iter.Seq2[string, []byte] { return a.source.Saved() }

// LedgerLost is that of [Store].
func (a *Array) LedgerLost() bool { return a.ledgerLost }

// Save is that of [Store].
func (a *Array) Save(key string, value []byte) {
	a.changeLedger(func(s *Store) { s.Save(key, value) })
}

// Remove is that of [Store].
func (a *Array) Remove(key string) {
	a.changeLedger(func(s *Store) { s.Remove(key) })
}

// changeLedger counts a change ahead of it. A store that has the count then has all that the change depends on.
func (a *Array) changeLedger(change func(*Store)) {
	if len(a.stores) == 1 {
		change(a.stores[0])
		return
	}
	a.saving.Lock()
	defer a.saving.Unlock()
	a.sequence++
	count := strconv.AppendUint(nil, a.sequence, 10)
	for _, s := range a.stores {
		s.Save(sequenceKey, count)
		change(s)
	}
}

// Sync is [Store.Sync] for the stores that have not been written off. Their commits overlap.
func (a *Array) Sync() error { return a.SyncWithout(nil) }

// SyncWithout is Sync that also leaves out some stores.
func (a *Array) SyncWithout(omitted []*Store) (err error) {
	for _, s := range a.stores[1:] {
		s.commitSoon()
	}
	for i, s := range a.stores {
		if !a.isWrittenOff(i) && !slices.Contains(omitted, s) {
			err = errors.Join(err, s.Sync())
		}
	}
	return err
}

// Casualties returns the stores that have failed and are not written off yet, unless none is left to go on with.
func (a *Array) Casualties() (failed []*Store) {
	for i, s := range a.stores {
		if !s.working() && !a.isWrittenOff(i) {
			failed = append(failed, s)
		}
	}
	if !slices.ContainsFunc(a.stores, (*Store).working) {
		return nil
	}
	return failed
}

// WriteOff says that it is on record elsewhere that stores have failed, so that nothing need wait for them.
func (a *Array) WriteOff(failed []*Store) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, s := range failed {
		a.writtenOff[slices.Index(a.stores, s)] = true
	}
}

func (a *Array) isWrittenOff(store int) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.writtenOff[store]
}

// Commits has the id of a durable commit for each store, by its directory.
type Commits map[string]uint64

// Commits returns the latest of each store.
func (a *Array) Commits() Commits {
	commits := make(Commits, len(a.stores))
	for _, s := range a.stores {
		s.mu.Lock()
		commits[s.path] = s.usage.commit
		s.mu.Unlock()
	}
	return commits
}

// IsBehind reports whether the store has opened without a commit that its directory once had, as
// an old copy does. One that has started empty counts its commits anew, and has nothing to revive.
func (s *Store) IsBehind(reached Commits) bool {
	return s.Intact() && s.inherited.Commit < reached[s.path]
}
