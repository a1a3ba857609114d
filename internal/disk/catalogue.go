package disk

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"

	bolt "go.etcd.io/bbolt"
)

// The catalogue's buckets. Those of records and patches hold a bucket for each
// body file.
//
// A record is written once, and stays until its file goes. Delete only clears a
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
	case opDelete:
		f.live.remove(slot)
	case opDrop:
		f.dropped = true
	}
	return nil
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
