package disk

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"cached/internal/base/wake"
)

// markerWord starts the marker, and the witness follows. Both are within one
// sector, which a disk writes whole or not at all.
const markerWord = "trusted\n"

var witnessKind = kind("witness")

var errRevoked = errors.New("it is not marked as trusted, as after a run that could not record its changes")

// marker is the file whose presence says that the catalogue has missed nothing.
type marker struct {
	dir  Dir
	file File // nil in a store without a catalogue
}

func createMarker(dir Dir, w witness) error {
	return writeSmall(dir, markerName, append([]byte(markerWord), encode(witnessKind, w)...))
}

func readMarker(dir Dir) (witness, error) {
	content, err := readSmall(dir, markerName)
	if errors.Is(err, fs.ErrNotExist) {
		return witness{}, errRevoked
	} else if err != nil {
		return witness{}, err
	}
	return parseMarker(content)
}

func parseMarker(content []byte) (witness, error) {
	rest, ok := bytes.CutPrefix(content, []byte(markerWord))
	if !ok {
		return witness{}, errRevoked
	}
	w, err := decode[witness](witnessKind, rest)
	if err != nil {
		return w, fmt.Errorf("the marker is damaged: %w", err)
	}
	return w, nil
}

func openMarker(dir Dir) (marker, error) {
	file, err := dir.Open(markerName, os.O_RDWR)
	return marker{dir, file}, err
}

// note leaves the word alone, so that it cannot undo a revocation.
func (m marker) note(w witness) error {
	_, err := m.file.WriteAt(encode(witnessKind, w), int64(len(markerWord)))
	return err
}

// revoke tries two ways, neither of which needs a free block or descriptor.
func (m marker) revoke() error {
	if m.dir == nil {
		return errStalled
	}
	removal := remove(m.dir, markerName)
	if removal == nil {
		removal = m.dir.Sync()
		if removal == nil {
			return nil
		}
	}
	if m.file == nil {
		return removal
	}
	_, overwrite := m.file.WriteAt(make([]byte, len(markerWord)), 0)
	if overwrite == nil {
		overwrite = m.file.Sync()
		if overwrite == nil {
			return nil
		}
	}
	return fmt.Errorf("%w, and %w", removal, overwrite)
}

// MarkOutdated tells the store in a directory that its objects may have been
// invalidated without its knowledge. It keeps only its ledger when it next opens.
func MarkOutdated(path string) error {
	if _, err := os.Stat(filepath.Join(path, formatName)); err != nil {
		return err
	}
	dir, err := OS{}.OpenDir(path)
	if err != nil {
		return err
	}
	return errors.Join(writeSmall(dir, outdatedName, nil), dir.Close())
}

// revocation is one attempt to revoke the marker.
type revocation struct {
	began time.Time
	done  chan struct{}
	err   error // valid once done
}

// Fail gives up on the catalogue for the rest of the run, so that the store comes back
// empty. The bodies that are stored can still be read.
func (s *Store) Fail(cause error) {
	s.mu.Lock()
	first := s.failure == nil && !s.released
	if first {
		s.failure, s.queue = cause, nil
		s.addQueued(-s.queued)
		close(s.failed)
		s.revoke()
	}
	s.mu.Unlock()
	if first {
		s.log.Error("the disk store has failed: it takes no more objects, and will start empty", "error", cause)
	}
}

// revoke returns the attempt that succeeded or is under way, or starts another.
// The caller holds s.mu.
func (s *Store) revoke() *revocation {
	if r := s.revocation; r != nil && (s.released || !wake.Closed(r.done) || r.err == nil) {
		return r
	}
	r := &revocation{began: time.Now(), err: errStalled, done: make(chan struct{})}
	s.revocation = r
	go func() {
		defer close(r.done)
		defer s.onPanic.Contain("marking the disk store as failed")
		r.err = s.revokeMarker()
		if r.err != nil {
			s.logProblem(&s.problems.catalogue, "cannot mark the store as failed in its own directory", r.err)
		}
	}()
	return r
}

// awaitRevocation returns nil once it is certain that a store which has failed
// will come back empty.
func (s *Store) awaitRevocation() error {
	s.mu.Lock()
	r, cause := s.revoke(), s.failure
	s.mu.Unlock()
	// The time counts from the start of the attempt, so one that hangs holds up only the first callers.
	select {
	case <-r.done:
	case <-time.After(s.patience/4 - time.Since(r.began)):
	}
	err := errStalled
	if wake.Closed(r.done) {
		err = r.err
	}
	if err == nil {
		return nil
	}
	return fmt.Errorf("the disk store has failed (%w), and cannot record that: %w", cause, err)
}
