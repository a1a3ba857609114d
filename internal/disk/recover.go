package disk

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// recovery works out what of a directory can be used, and leaves it with a
// catalogue and a marker.
type recovery struct {
	dir    Dir
	limits limits

	claimed, fresh bool // the directory is ours; it held no store

	sizes  map[string]int64 // of the directory's entries
	bodies map[uint64]int64 // the sizes of the body files

	db *database
	contents
	reset string // why the contents were dropped
}

func (r *recovery) run() (err error) {
	r.fresh, err = r.claim()
	if err != nil {
		return err
	}
	r.claimed, r.bodies = true, map[uint64]int64{}
	for name, size := range r.sizes {
		if number, ok := parseBodiesName(name); ok && size >= 0 {
			r.bodies[number] = size
		}
	}
	if r.fresh {
		return r.rebuild()
	}

	if err := r.read(); err != nil {
		if !isDamage(err) {
			return err
		}
		r.reset = err.Error()
		r.loseLedger()
		return r.rebuild()
	}
	// Every store of version 1 is a valid one of version 2, whose long frames get their tables later.
	// The line changes by one byte, which no crash can tear.
	if err := writeSmall(r.dir, formatName, []byte(formatText(formatVersion))); err != nil {
		return err
	}
	h, now := &r.header, time.Now()
	_, outdated := r.sizes[outdatedName]
	switch seen := time.Unix(0, h.Seen); {
	case outdated:
		r.reset = "its daemon has run without it since, and may have invalidated its objects"
	case now.Before(seen) && len(r.files) > 0:
		r.reset = fmt.Sprintf("the clock is %v behind that of the last run, so the ages of objects are unknown", seen.Sub(now))
	case r.sizes[catalogueName] > r.limits.catalogue:
		r.reset = fmt.Sprintf("the catalogue of %d bytes is too large for the store's new size", r.sizes[catalogueName])
	case now.Before(seen):
		h.Seen, h.Horizon = 0, 0 // no object depends on them
		return nil
	case h.Closed:
		h.Horizon = max(h.Horizon, h.Seen)
		return nil
	default:
		h.Horizon = max(h.Horizon, h.Seen+int64(horizonMargin))
		return nil
	}
	return r.rebuild()
}

// claim locks the directory and checks that it is a store that can be read, or
// else holds nothing but body files, which are to go. It changes nothing if it refuses.
func (r *recovery) claim() (fresh bool, err error) {
	others, err := r.list()
	if err != nil {
		return false, err
	}
	if _, ok := r.sizes[formatName]; !ok && !onlyBodies(others) {
		return false, errForeign(others[0])
	}
	if err := r.dir.Lock(formatName); err != nil {
		return false, err
	}
	if others, err = r.list(); err != nil { // only now does it hold still
		return false, err
	}
	text, err := readSmall(r.dir, formatName)
	if err != nil {
		return false, err
	}
	if !onlyBodies(others) || !tornFormat(string(text)) {
		return false, checkFormat(string(text))
	}
	if len(others) > 0 {
		r.reset = "the directory was emptied while it was in use"
		r.loseLedger()
	}
	return true, nil
}

// onlyBodies reports whether the names are what a running store leaves in a
// directory that is emptied under it.
func onlyBodies(names []string) bool {
	return !slices.ContainsFunc(names, func(name string) bool {
		_, ok := parseBodiesName(name)
		return !ok
	})
}

// list reads the directory, and returns the names that a new store would not have.
func (r *recovery) list() (others []string, err error) {
	r.sizes, err = r.dir.List()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(r.sizes)), func(name string) bool {
		return name == formatName || name == "lost+found"
	}), err
}

// read opens the catalogue, and fails unless it is sound and has missed nothing.
func (r *recovery) read() (err error) {
	w, markerErr := readMarker(r.dir)
	if markerErr != nil && !isDamage(markerErr) {
		return markerErr
	}
	// Even a catalogue that is not trusted can tell which numbers were used.
	if _, ok := r.sizes[catalogueName]; !ok {
		err = errors.New("it is missing")
	} else {
		r.db, err = openDatabase(r.dir, r.limits.step)
	}
	if err == nil {
		err = r.db.view(func(tx *bolt.Tx) error { return r.db.readContents(tx, &r.contents) })
	}
	switch {
	case markerErr != nil:
		return markerErr
	case err != nil:
		return fmt.Errorf("the catalogue cannot be used: %w", err)
	case r.header.Commit < w.Commit:
		return fmt.Errorf("the catalogue has rolled back from commit %d to %d", w.Commit, r.header.Commit)
	}
	r.header.Seen = max(r.header.Seen, w.Seen)
	return nil
}

// isDamage tells a fault of the contents from one of the surroundings, such as
// permissions or a lack of memory, which is no reason to discard them.
func isDamage(err error) bool {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno == syscall.EIO
	}
	return !errors.Is(err, bolterrors.ErrTimeout)
}

func (r *recovery) loseLedger() { r.ledger, r.header.LedgerLost = nil, true }

// rebuild starts again with only the ledger. The marker goes first and comes
// back last, so that a crash in between leads here again.
func (r *recovery) rebuild() error {
	r.close()
	r.header = header{Ceiling: r.ceiling(), LastEntry: r.header.LastEntry, LedgerLost: r.header.LedgerLost}
	r.files, r.journal = nil, nil
	if err := r.clear(); err != nil {
		return err
	}
	var b batch
	for key, value := range r.ledger {
		b.add(opSave, uint64(len(key)), []byte(key), value)
	}
	var err error
	r.db, err = openDatabase(r.dir, r.limits.step)
	if err != nil {
		return err
	}
	h := r.header
	err = r.db.update(r.limits.catalogue, func(tx *bolt.Tx) error { return r.db.writeBatch(tx, &b, &h) })
	if errors.Is(err, bolterrors.ErrMaxSizeReached) && len(r.ledger) > 0 {
		r.loseLedger()
		return r.rebuild()
	} else if err != nil {
		return err
	}
	r.header = h
	if err := r.dir.Sync(); err != nil {
		return err
	}
	return createMarker(r.dir, witness{Commit: h.Commit})
}

// ceiling returns a number above that of every body file so far.
func (r *recovery) ceiling() uint64 {
	n := max(r.header.Ceiling, 1)
	for number := range r.bodies {
		if number >= n {
			n = number + numbersAhead
		}
	}
	return n
}

// clear removes all of the store's files but the format file.
func (r *recovery) clear() error {
	if err := remove(r.dir, markerName); err != nil {
		return err
	}
	// That is made durable with the format file, which is new or may be the work
	// of a run that died before it could sync.
	if err := writeSmall(r.dir, formatName, []byte(formatText(formatVersion))); err != nil {
		return err
	}
	for number := range r.bodies {
		if err := remove(r.dir, bodiesName(number)); err != nil {
			return err
		}
		delete(r.bodies, number)
	}
	return errors.Join(remove(r.dir, catalogueName), remove(r.dir, outdatedName))
}

func (r *recovery) close() {
	if r.db != nil {
		r.db.close()
		r.db = nil
	}
}

// CheckDir says why Open would refuse a directory as something other than a store.
// It neither locks nor changes one that exists.
func CheckDir(path string) error {
	dir, err := OS{}.OpenDir(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	r := recovery{dir: dir}
	others, err := r.list()
	if err != nil {
		return err
	}
	var text []byte
	if size, found := r.sizes[formatName]; !found && !onlyBodies(others) {
		return errForeign(others[0])
	} else if size > 0 {
		text, err = readSmall(dir, formatName)
	}
	if err != nil || onlyBodies(others) && tornFormat(string(text)) {
		return err
	}
	return checkFormat(string(text))
}

func errForeign(name string) error {
	return fmt.Errorf("the directory is neither empty nor a store: it holds %q, and no file %q", name, formatName)
}
