package disk

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
)

// The catalogue's buckets. Those of records and patches hold a bucket for each
// body file.
//
// A record stays until its file goes, and only its extent ever changes. Delete only clears a
// bit in the file's entry, and Patch writes beside the record. Invalidations come
// in no order of location, and would otherwise rewrite a page for each object.
var (
	headerKind  = kind("header")
	filesKind   = kind("files")
	recordsKind = kind("records")
	patchesKind = kind("patches")
	journalKind = kind("journal")
	ledgerKind  = kind("ledger")
)

var buckets = []kind{headerKind, filesKind, recordsKind, patchesKind, journalKind, ledgerKind}

// ledgerPrefix starts the ledger's keys, since bbolt takes no empty one.
const ledgerPrefix = "/"

// contents is all of the catalogue but its records and patches.
type contents struct {
	header  header
	files   map[uint64]*fileEntry
	journal map[uint64][]byte
	ledger  map[string][]byte
}

// readContents reads and checks them. After an error, the header is still valid
// unless it is zero.
func (d *database) readContents(tx *bolt.Tx, c *contents) (err error) {
	if err := checkTree(d.file, tx.Cursor().Bucket(), rootNesting); err != nil {
		return err
	}
	for _, k := range buckets {
		if err := checkTree(d.file, tx.Bucket(k), tableNesting); err != nil {
			return err
		}
	}
	b := tx.Bucket(headerKind)
	if b == nil {
		return errors.New("it has no header")
	}
	c.header, err = decode[header](headerKind, b.Get(headerKind))
	if err != nil {
		return err
	}
	if c.header.Commit != uint64(tx.ID()) {
		return fmt.Errorf("commit %d has the header of commit %d", tx.ID(), c.header.Commit)
	}
	c.files, c.journal, c.ledger = map[uint64]*fileEntry{}, map[uint64][]byte{}, map[string][]byte{}
	return errors.Join(
		readTable(tx.Bucket(filesKind), filesKind, c.header.Files, func(key, payload []byte) (err error) {
			number, _ := parseNumberKey(key)
			c.files[number], err = parseFileEntry(payload)
			return err
		}),
		readTable(tx.Bucket(journalKind), journalKind, c.header.Journal, func(key, payload []byte) error {
			number, _ := parseNumberKey(key)
			c.journal[number] = bytes.Clone(payload)
			return nil
		}),
		readTable(tx.Bucket(ledgerKind), ledgerKind, c.header.Ledger, func(key, payload []byte) error {
			c.ledger[string(bytes.TrimPrefix(key, []byte(ledgerPrefix)))] = bytes.Clone(payload)
			return nil
		}),
	)
}

// readTable visits a bucket, which may be nil, and fails unless it holds exactly
// the values that want stands for.
func readTable(b *bolt.Bucket, k kind, want digest, visit func(key, payload []byte) error) error {
	var got digest
	if b != nil {
		err := b.ForEach(func(key, value []byte) error {
			payload, ok := k.unseal(key, value)
			if !ok {
				return errChecksum
			}
			got += digestOf(value)
			return visit(key, payload)
		})
		if err != nil {
			return fmt.Errorf("%s: %w", k, err)
		}
	}
	if got != want {
		return fmt.Errorf("%s: an entry is missing or out of date", k)
	}
	return nil
}

// edits holds the last word on some keys of a table: a payload, or nil to delete.
type edits map[string][]byte

// write applies the edits in order of key, and keeps sum up to date. bbolt splits
// a node only when it commits, so any other order takes quadratic time.
func (e edits) write(b *bolt.Bucket, k kind, sum *digest) (err error) {
	for _, name := range slices.Sorted(maps.Keys(e)) {
		key := []byte(name)
		*sum -= digestOf(b.Get(key))
		if payload := e[name]; payload == nil {
			err = b.Delete(key)
		} else {
			value := k.seal(key, payload)
			*sum += digestOf(value)
			err = b.Put(key, value)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", k, err)
		}
	}
	return nil
}

// transaction gathers the effect of a batch of changes.
type transaction struct {
	db     *database
	tx     *bolt.Tx
	header *header

	files           map[uint64]*fileEdits
	journal, ledger edits
}

// fileEdits is the effect of a batch on what belongs to one body file.
type fileEdits struct {
	*fileEntry
	records, patched edits
	dropped          bool
}

// writeBatch applies b, and then stores h, which it has brought up to date.
func (d *database) writeBatch(tx *bolt.Tx, b *batch, h *header) error {
	for _, k := range buckets {
		if _, err := tx.CreateBucketIfNotExists(k); err != nil {
			return err
		}
	}
	t := transaction{db: d, tx: tx, header: h, files: map[uint64]*fileEdits{}, journal: edits{}, ledger: edits{}}
	for c := range b.changes() {
		if err := t.gather(c); err != nil {
			return err
		}
	}
	entries := edits{}
	for _, number := range slices.Sorted(maps.Keys(t.files)) {
		key := numberKey(number)
		entry, err := t.writeFile(key, t.files[number])
		if err != nil {
			return err
		}
		entries[string(key)] = entry
	}
	err := errors.Join(
		entries.write(tx.Bucket(filesKind), filesKind, &h.Files),
		t.journal.write(tx.Bucket(journalKind), journalKind, &h.Journal),
		t.ledger.write(tx.Bucket(ledgerKind), ledgerKind, &h.Ledger),
	)
	if err != nil {
		return err
	}
	h.Commit = uint64(tx.ID())
	return tx.Bucket(headerKind).Put(headerKind, encode(headerKind, *h))
}

func (t *transaction) gather(c change) error {
	switch c.op {
	case opRecord:
		t.journal[string(numberKey(c.number))] = c.data
		t.header.LastEntry = max(t.header.LastEntry, c.number)
	case opTrim:
		t.journal[string(numberKey(c.number))] = nil
	case opSave:
		t.ledger[ledgerPrefix+string(c.data[:c.number])] = c.data[c.number:]
		t.header.LedgerLost = false
	case opRemove:
		t.ledger[ledgerPrefix+string(c.data)] = nil
	default:
		return t.gatherForFile(c)
	}
	return nil
}

func (t *transaction) gatherForFile(c change) error {
	number, slot := splitLocation(c.number)
	f, err := t.file(number)
	if err != nil {
		return err
	}
	switch c.op {
	case opPut:
		f.live.add(slot)
		f.records[string(numberKey(c.number))] = c.data
	case opPatch:
		if f.live.has(slot) {
			return t.patch(f, c.number, c.data)
		}
	case opMove:
		t.move(f, c.number, c.data)
	case opDelete:
		f.live.remove(slot)
	case opDrop:
		f.dropped = true
	}
	return nil
}

// move replaces the extent of a record. One that is damaged is lost anyway.
func (t *transaction) move(f *fileEdits, location uint64, extent []byte) {
	number, _ := splitLocation(location)
	key := numberKey(location)
	payload, inBatch := f.records[string(key)]
	if !inBatch {
		payload, _ = readValue(bucketOf(t.tx, recordsKind, number), recordsKind, key)
	}
	if _, record, ok := cutExtent(payload); ok {
		f.records[string(key)] = slices.Concat(extent, record)
	}
}

// file returns the edits of a body file, starting from its stored entry.
func (t *transaction) file(number uint64) (f *fileEdits, err error) {
	f = t.files[number]
	if f != nil {
		return f, nil
	}
	f = &fileEdits{records: edits{}, patched: edits{}}
	f.fileEntry, err = readFileEntry(t.tx, number)
	if err != nil {
		return nil, err
	}
	t.files[number] = f
	return f, nil
}

// readFileEntry returns an empty entry for a file that has none.
func readFileEntry(tx *bolt.Tx, number uint64) (*fileEntry, error) {
	payload, err := readValue(tx.Bucket(filesKind), filesKind, numberKey(number))
	if payload == nil {
		return &fileEntry{}, err
	}
	return parseFileEntry(payload)
}

// readValue returns nil if b, which may be nil, does not have the key.
func readValue(b *bolt.Bucket, k kind, key []byte) ([]byte, error) {
	if b == nil {
		return nil, nil
	}
	value := b.Get(key)
	payload, ok := k.unseal(key, value)
	if value != nil && !ok {
		return nil, fmt.Errorf("%s: %w", k, errChecksum)
	}
	return payload, nil
}

// bucketOf returns the records or patches of a body file, or nil.
func bucketOf(tx *bolt.Tx, k kind, number uint64) *bolt.Bucket {
	if parent := tx.Bucket(k); parent != nil {
		return parent.Bucket(numberKey(number))
	}
	return nil
}

// patch lays prefix over any earlier patch of the location, which may be longer.
func (t *transaction) patch(f *fileEdits, location uint64, prefix []byte) (err error) {
	key := numberKey(location)
	earlier, ok := f.patched[string(key)]
	if !ok {
		number, _ := splitLocation(location)
		if earlier, err = readValue(bucketOf(t.tx, patchesKind, number), patchesKind, key); err != nil {
			return err
		}
	}
	if len(earlier) > len(prefix) {
		prefix = slices.Concat(prefix, earlier[len(prefix):])
	}
	f.patched[string(key)] = prefix
	return nil
}

// writeFile stores the records and patches of a body file, and returns its
// entry, or nil if it was dropped.
func (t *transaction) writeFile(key []byte, f *fileEdits) (entry []byte, err error) {
	if f.dropped {
		return nil, errors.Join(t.drop(recordsKind, key), t.drop(patchesKind, key))
	}
	// Records need no digest: one that is missing revives nothing.
	if err := t.writeNested(recordsKind, key, f.records, new(digest), 1); err != nil {
		return nil, err
	}
	if err := t.writeNested(patchesKind, key, f.patched, &f.patches, bolt.DefaultFillPercent); err != nil {
		return nil, err
	}
	return f.encode(), nil
}

// writeNested applies edits to a body file's bucket, whose pages it fills to the
// given fraction.
func (t *transaction) writeNested(k kind, key []byte, e edits, sum *digest, fill float64) error {
	if len(e) == 0 {
		return nil
	}
	b, err := t.tx.Bucket(k).CreateBucketIfNotExists(key)
	if err != nil {
		return err
	}
	b.FillPercent = fill
	return e.write(b, k, sum)
}

func (t *transaction) drop(k kind, key []byte) error {
	parent := t.tx.Bucket(k)
	b := parent.Bucket(key)
	if err := checkTree(t.db.file, b, fileNesting); err != nil || b == nil {
		return err
	}
	return parent.DeleteBucket(key)
}

// database is bbolt, made to report damage as errors and to keep to a size.
// One goroutine at a time writes to it.
type database struct {
	dir  Dir
	file *os.File
	bolt *bolt.DB
	// panicked is set if a panic may have left bbolt's locks held.
	panicked bool
}

// openDatabase opens or creates the catalogue's file, which grows by step.
func openDatabase(dir Dir, step int64) (*database, error) {
	file, err := dir.Map(catalogueName)
	if err != nil {
		return nil, err
	}
	d := &database{dir: dir, file: file}
	info, err := file.Stat()
	if err == nil && info.Size() > 0 {
		err = checkRoots(file, info.Size())
	}
	if err != nil {
		file.Close()
		return nil, err
	}
	err = guard(func() (err error) {
		d.bolt, err = bolt.Open(catalogueName, fileMode, &bolt.Options{
			OpenFile: func(string, int, os.FileMode) (*os.File, error) { return file, nil },
			Timeout:  time.Second,
			PageSize: pageSize,
			// The list stays synced: without it, opening walks every page.
			FreelistType: bolt.FreelistMapType,
		})
		return err
	})
	if err == nil {
		d.bolt.AllocSize = int(step)
		// If a process died within a commit, that must be durable before the pages
		// that it freed are written again.
		err = dir.Commit(catalogueName, d.bolt.Sync)
	}
	if err != nil {
		d.panicked = errors.Is(err, errCorrupt)
		d.close()
		return nil, err
	}
	return d, nil
}

// guard turns a panic, or a fault on mapped memory, into an error.
func guard(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("%w: %v", errCorrupt, p)
		}
	}()
	return f()
}

// view runs a read transaction. It must be short, since a commit that outgrows
// the mapping waits for it.
func (d *database) view(read func(*bolt.Tx) error) error {
	return guard(func() error { return d.bolt.View(read) })
}

// update commits a transaction, unless the file would have to grow beyond limit.
func (d *database) update(limit int64, write func(*bolt.Tx) error) error {
	d.bolt.MaxSize = int(limit)
	err := d.dir.Commit(catalogueName, func() error {
		return guard(func() error { return d.bolt.Update(write) })
	})
	d.panicked = d.panicked || errors.Is(err, errCorrupt)
	return withErrno(err)
}

// withErrno restores the cause of a failure to grow the file on a full disk, which
// bbolt keeps only as text. It grows the file before it writes any page, so such a
// commit can be tried again.
func withErrno(err error) error {
	if err == nil {
		return nil
	}
	text := err.Error()
	if !strings.Contains(text, "file resize error: ") && !strings.Contains(text, "file sync error: ") {
		return err
	}
	for _, errno := range [...]syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG} {
		if rest, ok := strings.CutSuffix(text, errno.Error()); ok {
			return fmt.Errorf("%s%w", rest, errno)
		}
	}
	return err
}

// usage describes the database as of its last commit.
type usage struct {
	commit uint64
	file   int64 // the size of the file
	inUse  int64 // the part of it that is not free
}

func (d *database) usage() (u usage, err error) {
	info, err := d.file.Stat()
	if err != nil {
		return u, err
	}
	stats := d.bolt.Stats()
	free := int64(stats.FreePageN+stats.PendingPageN) * pageSize
	err = d.view(func(tx *bolt.Tx) error {
		u = usage{commit: uint64(tx.ID()), file: info.Size(), inUse: tx.Size() - free}
		return nil
	})
	return u, err
}

func (d *database) close() error {
	switch {
	case d.panicked:
		// The mapping cannot be released, and would hold on to the file's blocks and its lock.
		return errors.Join(d.file.Truncate(0), syscall.Flock(int(d.file.Fd()), syscall.LOCK_UN), d.file.Close())
	case d.bolt == nil:
		return nil // bbolt closes the file when it fails to open
	}
	return d.bolt.Close()
}
