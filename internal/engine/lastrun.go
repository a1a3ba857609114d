package engine

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"io/fs"
	"iter"
	"os"
	"slices"
	"strings"

	"cached/internal/base/watchdog"
	"cached/internal/disk"
)

const (
	// recordName is the file of the state directory that holds a runRecord.
	recordName = "last-run"
	// tokensKey is where a ledger has the token of the record, and the one before that.
	// With both, a crash between writing the ledger and the record costs nothing.
	tokensKey = "daemon/tokens"
)

// A runRecord ties an instance's last run to the store that it used. Any other store,
// or an older copy of that one, has missed the run's invalidations, and does not
// have its outbox.
type runRecord struct {
	// Token is a random text that the store has too. It is empty if no store has
	// kept all of the run's changes.
	Token string `json:"token,omitempty"`
	// Store is the directory of the disk store, if the run had one.
	Store string `json:"store,omitempty"`
	// Others are those of any further disk stores.
	Others []string    `json:"others,omitempty"`
	Outbox outboxState `json:"outbox,omitempty"`
}

func newRunRecord(dirs []string, outbox outboxState) runRecord {
	if len(dirs) == 0 {
		return runRecord{Outbox: outbox}
	}
	return runRecord{Store: dirs[0], Others: dirs[1:], Outbox: outbox}
}

func (r *runRecord) dirs() []string {
	if r.Store == "" {
		return nil
	}
	return append([]string{r.Store}, r.Others...)
}

// An outboxState says what became of the invalidations that the cluster has not seen.
type outboxState string

const (
	outboxEmpty outboxState = ""
	outboxKept  outboxState = "kept" // if there are any, the store with the token has them
	outboxLost  outboxState = "lost"
)

// read assumes the worst of a record that it cannot make out.
func (s *state) read() *runRecord {
	data, err := s.root.ReadFile(recordName)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	record := new(runRecord)
	if err != nil || json.Unmarshal(data, record) != nil {
		return &runRecord{Outbox: outboxLost}
	}
	return record
}

// reread follows a time in which another process had the directory.
func (s *state) reread() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.last, s.sentAll = s.read(), false
}

// write needs mu.
func (s *state) write(record runRecord) (written bool) {
	s.last = &record
	const task = "recording the run"
	err := s.watchdog.Run(task, func() error { return s.replace(record) })
	if err != nil { // A full disk has no room for a draft.
		err = s.watchdog.Run(task, func() error { return s.overwrite(record) })
	}
	if err == nil {
		return true
	}
	// An empty file takes no room on a full disk, and makes the next run assume the worst.
	if emptyErr := s.watchdog.Run(task, func() error { return s.writeFile(recordName, nil) }); emptyErr != nil {
		s.logger.Error("cannot record which store this run uses: empty any other disk store before it is used again",
			"dir", s.root.Name(), "error", errors.Join(err, emptyErr))
	} else {
		s.logger.Warn("cannot record which store this run uses, so the next start is cold", "dir", s.root.Name(), "error", err)
	}
	return false
}

func (s *state) replace(record runRecord) error {
	const draft = recordName + ".new"
	data, _ := json.Marshal(record) // Strings always encode.
	if err := s.writeFile(draft, data); err != nil {
		return err
	}
	if err := s.root.Rename(draft, recordName); err != nil {
		return err
	}
	dir, err := s.root.Open(".")
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// overwrite needs no free block. If a crash tears the record, the next run assumes the worst.
func (s *state) overwrite(record runRecord) error {
	file, err := s.root.OpenFile(recordName, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	data, _ := json.Marshal(record) // Strings always encode.
	_, err = file.Write(data)
	return errors.Join(err, file.Truncate(int64(len(data))), file.Sync(), file.Close())
}

func (s *state) writeFile(name string, data []byte) error {
	file, err := s.root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	return errors.Join(err, file.Sync(), file.Close())
}

// takeOver compares the ledger of a new run, which may be nil, with the record of the last. dirs
// are its directories, if it is the disk stores'. Stores that missed that run are emptied if
// there are others. takeOver reports whether all of them missed it, whether any has all that
// it left, and what the outbox is for the new run.
func (s *state) takeOver(ledger *disk.Array, dirs []string) (missed, intact bool, outbox outboxState) {
	s.mu.Lock()
	defer s.mu.Unlock()
	missed = s.last != nil
	if ledger != nil {
		current := s.currentStores(ledger.Stores())
		missed, intact = len(current) == 0, slices.ContainsFunc(current, (*disk.Store).Intact)
		ledger.Reconcile(current, tokensKey)
	}
	if s.last != nil {
		outbox = s.last.Outbox
		for _, dir := range s.last.dirs() {
			s.markIfLeftOut(dir, dirs)
		}
	}
	if missed && outbox == outboxKept || ledger != nil && ledger.LedgerLost() && !s.sentAll {
		outbox = outboxLost
	}
	if missed {
		s.last = &runRecord{Outbox: outbox} // The store must not get the token that it lacks.
	}
	return missed, intact, outbox
}

// currentStores returns those that had part in the last run, to its end. Without a record
// of that, stores are trusted if they were last used together. It needs mu.
func (s *state) currentStores(stores []*disk.Store) (current []*disk.Store) {
	var newest []string
	reached := s.readProgress()
	for _, store := range stores {
		tokens := strings.Fields(saved(store.Saved(), tokensKey))
		if s.last == nil && len(tokens) > 0 {
			current, newest = append(current, store), append(newest, tokens[0])
		} else if s.last != nil && slices.Contains(tokens, s.last.Token) && !store.IsBehind(reached) {
			current = append(current, store)
		}
	}
	switch {
	case len(slices.Compact(newest)) > 1:
		return nil
	case s.last == nil && current == nil:
		return stores
	}
	return current
}

// markIfLeftOut tells a store that this run goes without it, in case the record is gone by the
// time that it returns. It may well be out of reach, as the reason for going without it.
func (s *state) markIfLeftOut(dir string, inUse []string) {
	if slices.Contains(inUse, dir) {
		return
	}
	timed := watchdog.Watchdog{Limit: s.watchdog.Limit, OnPanic: s.watchdog.OnPanic}
	_ = timed.Run("marking a disk store as outdated", func() error {
		old, err := os.Stat(dir)
		renamed := func(path string) bool {
			info, err := os.Stat(path)
			return err == nil && os.SameFile(old, info)
		}
		if err != nil || slices.ContainsFunc(inUse, renamed) {
			return err
		}
		return disk.MarkOutdated(dir)
	})
}

// record makes the changes to a ledger durable, and then records that the instance's
// state is in that ledger, which may be nil.
func (s *state) record(ledger *disk.Array, dirs []string, outbox outboxState) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.renewToken(ledger, newRunRecord(dirs, outbox))
	s.sentAll = outbox == outboxEmpty
}

// renewToken writes a record with a new token. The stores that have failed do not get
// that, so nothing has to wait for them from then on. It needs mu.
func (s *state) renewToken(ledger *disk.Array, record runRecord) {
	if ledger == nil {
		s.write(record)
		return
	}
	tokens, failed := []string{rand.Text()}, ledger.Casualties()
	if s.last != nil {
		tokens = append(tokens, s.last.Token)
	}
	ledger.Save(tokensKey, []byte(strings.Join(tokens, " ")))
	if err := ledger.SyncWithout(failed); err == nil {
		record.Token = tokens[0]
	}
	switch written := s.write(record); {
	case record.Token == "":
	case written:
		ledger.WriteOff(failed)
	case len(failed) == 0 && len(tokens) > 1 && tokens[1] != "":
		s.last.Token = tokens[1] // The file may still have that, so the stores must keep it at the next renewal.
	}
}

// recordFailure follows a sync that failed. It records that some stores have lost changes, and
// returns nil if the others have them all.
func (s *state) recordFailure(ledger *disk.Array) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.last == nil || s.last.Token == "" {
		return ledger.Sync()
	}
	record := newRunRecord(s.last.dirs(), s.last.Outbox)
	if len(ledger.Casualties()) > 0 {
		s.renewToken(ledger, record)
	}
	err := ledger.Sync()
	if err != nil && !errors.Is(err, disk.ErrYielded) && s.last.Token != "" {
		s.write(record)
	}
	return err
}

// A watchedStore is one whose failure is recorded elsewhere, if its own disk cannot.
type watchedStore struct {
	*disk.Array
	state *state
}

func (w watchedStore) Sync() error {
	err := w.Array.Sync()
	if err != nil && !errors.Is(err, disk.ErrYielded) { // The record is then another process's to keep.
		err = w.state.recordFailure(w.Array)
	}
	if err == nil {
		w.state.noteProgress(w.Commits())
	}
	return err
}

// saved returns what earlier runs left under a key of a ledger.
func saved(ledger iter.Seq2[string, []byte], key string) string {
	for name, value := range ledger {
		if name == key {
			return string(value)
		}
	}
	return ""
}
