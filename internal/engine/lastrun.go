package engine

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"io/fs"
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
	Store  string      `json:"store,omitempty"`
	Outbox outboxState `json:"outbox,omitempty"`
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
func (s *state) write(record runRecord) {
	s.last = &record
	const task = "recording the run"
	err := s.watchdog.Run(task, func() error { return s.replace(record) })
	if err == nil {
		return
	}
	// An empty file takes no room on a full disk, and makes the next run assume the worst.
	if emptyErr := s.watchdog.Run(task, func() error { return s.writeFile(recordName, nil) }); emptyErr != nil {
		s.logger.Error("cannot record which store this run uses: empty any other disk store before it is used again",
			"dir", s.root.Name(), "error", errors.Join(err, emptyErr))
	} else {
		s.logger.Warn("cannot record which store this run uses, so the next start is cold", "dir", s.root.Name(), "error", err)
	}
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

func (s *state) writeFile(name string, data []byte) error {
	file, err := s.root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	return errors.Join(err, file.Sync(), file.Close())
}

// takeOver compares the ledger of a new run, which may be nil, with the record of the
// last. dir is its directory, if it is the disk store's. takeOver reports whether
// the store missed that run, and what the outbox is for the new one.
func (s *state) takeOver(ledger *disk.Store, dir string) (missed bool, outbox outboxState) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if last := s.last; last != nil {
		missed = ledger == nil || !slices.Contains(strings.Fields(saved(ledger, tokensKey)), last.Token)
		outbox = last.Outbox
		if missed && last.Store != "" && last.Store != dir {
			// This tells that store even if the record is gone by the time that it returns.
			// It may well be out of reach, as the reason for going without it.
			timed := watchdog.Watchdog{Limit: s.watchdog.Limit, OnPanic: s.watchdog.OnPanic}
			_ = timed.Run("marking a disk store as outdated", func() error { return disk.MarkOutdated(last.Store) })
		}
	}
	if missed && outbox == outboxKept || ledger != nil && ledger.LedgerLost() && !s.sentAll {
		outbox = outboxLost
	}
	if missed {
		s.last = &runRecord{Outbox: outbox} // The store must not get the token that it lacks.
	}
	return missed, outbox
}

// record makes the changes to a ledger durable, and then records that the instance's
// state is in that ledger, which may be nil.
func (s *state) record(ledger *disk.Store, dir string, outbox outboxState) {
	s.mu.Lock()
	defer s.mu.Unlock()
	record := runRecord{Store: dir, Outbox: outbox}
	if ledger != nil {
		tokens := []string{rand.Text()}
		if s.last != nil {
			tokens = append(tokens, s.last.Token)
		}
		ledger.Save(tokensKey, []byte(strings.Join(tokens, " ")))
		if err := ledger.Sync(); err == nil {
			record.Token = tokens[0]
		}
	}
	s.write(record)
	s.sentAll = outbox == outboxEmpty
}

// distrustStore records that the store in use has lost changes.
func (s *state) distrustStore() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.last != nil && s.last.Token != "" {
		s.write(runRecord{Store: s.last.Store, Outbox: s.last.Outbox})
	}
}

// A watchedStore is a store whose failure is recorded elsewhere, if its own disk cannot.
type watchedStore struct {
	*disk.Store
	state *state
}

func (w watchedStore) Sync() error {
	err := w.Store.Sync()
	if err != nil && !errors.Is(err, disk.ErrYielded) { // The record is then another process's to keep.
		w.state.distrustStore()
	}
	return err
}

// saved returns what earlier runs left under a key of a ledger.
func saved(ledger *disk.Store, key string) string {
	for name, value := range ledger.Saved() {
		if name == key {
			return string(value)
		}
	}
	return ""
}
