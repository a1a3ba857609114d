package disk

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"

	bolt "go.etcd.io/bbolt"
)

// bbolt has no checksums outside its meta pages, and believes what it reads. Most
// damage makes it panic, which guard contains. But it recurses without end on a
// cycle of pages or of buckets, and runs out of memory on a page or a value of absurd
// length, and no process survives those. So pages are checked here before it meets them.

// The layout of bbolt's file, in its version 2.
const (
	pageSize       = 4096
	pageHeaderSize = 16 // the ID (8), type (2), count (2) and further pages (4)
	elementSize    = 16
	// bucketHeaderSize is the root page (8), or zero if that follows, and a counter (8).
	bucketHeaderSize = 16
	bucketElement    = 0x01

	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10
)

// nesting is how many levels of buckets a bucket may have below it.
type nesting int

const (
	fileNesting  nesting = iota // the records or patches of one body file
	tableNesting                // one of the catalogue's buckets
	rootNesting
)

var native = binary.NativeEndian

// errCorrupt means that the structure of the database is damaged.
var errCorrupt = errors.New("a page is damaged or unreadable")

// pageReader reads the pages below a high-water mark.
type pageReader struct {
	file io.ReaderAt
	end  uint64
	seen map[uint64]bool
}

type pageHeader struct {
	id          uint64
	kind, count int64
	start       int64 // within the page of that ID; only an inner page has one
	size        int64 // with its further pages
}

func parsePageHeader(b []byte) pageHeader {
	return pageHeader{
		id: native.Uint64(b), kind: int64(native.Uint16(b[8:])), count: int64(native.Uint16(b[10:])),
		size: (1 + int64(native.Uint32(b[12:]))) * pageSize,
	}
}

func badPage(id uint64, why string) error { return fmt.Errorf("%w: page %d %s", errCorrupt, id, why) }

func (r *pageReader) read(id uint64, offset int64, into []byte) error {
	if _, err := r.file.ReadAt(into, int64(id)*pageSize+offset); err != nil {
		return badPage(id, "cannot be read: "+err.Error())
	}
	return nil
}

func (r *pageReader) header(id uint64) (pageHeader, error) {
	if id < 2 || id >= r.end || r.seen[id] {
		return pageHeader{}, badPage(id, "is out of range, or is used twice")
	}
	r.seen[id] = true
	var b [pageHeaderSize]byte
	if err := r.read(id, 0, b[:]); err != nil {
		return pageHeader{}, err
	}
	h := parsePageHeader(b[:])
	if h.id != id || id+uint64(h.size/pageSize) > r.end {
		return pageHeader{}, badPage(id, "has a wrong header")
	}
	return h, nil
}

// checkTree checks the pages of a bucket, which may be nil, but not those of the
// buckets in it.
func checkTree(file io.ReaderAt, b *bolt.Bucket, below nesting) error {
	if b == nil || b.Root() == 0 { // it is inside its parent's page
		return nil
	}
	r := pageReader{file, uint64(b.Tx().Size() / pageSize), map[uint64]bool{}}
	return r.checkNode(uint64(b.Root()), below)
}

func (r *pageReader) checkNode(id uint64, below nesting) error {
	h, err := r.header(id)
	if err != nil {
		return err
	}
	end, err := r.checkElements(h, below)
	if err == nil && end <= h.size-pageSize {
		return badPage(id, "has a wrong length") // the data must reach its last page
	}
	return err
}

// checkElements checks that each element lies within its page, and what it leads
// to. It returns where their data ends.
func (r *pageReader) checkElements(h pageHeader, below nesting) (end int64, err error) {
	end = pageHeaderSize + h.count*elementSize
	if end > h.size || h.kind != leafPage && (h.kind != branchPage || h.count == 0) {
		return 0, badPage(h.id, "has a wrong header")
	}
	elements := make([]byte, h.count*elementSize)
	if err := r.read(h.id, h.start+pageHeaderSize, elements); err != nil {
		return 0, err
	}
	for at := int64(0); at < int64(len(elements)) && err == nil; at += elementSize {
		word := func(i int64) int64 { return int64(native.Uint32(elements[at+4*i:])) }
		// A branch has a position, the key's size and a page; a leaf has flags, a
		// position and the sizes of the key and the value.
		reach := word(0) + word(1)
		if h.kind == leafPage {
			reach = word(1) + word(2) + word(3)
		}
		end = pageHeaderSize + at + reach
		switch {
		case end > h.size:
			err = badPage(h.id, "has an element of a wrong length")
		case h.kind == branchPage:
			err = r.checkNode(native.Uint64(elements[at+8:]), below)
		case word(0)&bucketElement != 0:
			err = r.checkBucketValue(h.id, h.start+end-word(3), word(3), below)
		}
	}
	return end, err
}

// checkBucketValue checks that a bucket may be there, and the page that a small one
// has inside its parent's.
func (r *pageReader) checkBucketValue(id uint64, start, size int64, below nesting) error {
	if below == 0 {
		return badPage(id, "has a bucket where none belongs")
	}
	var b [bucketHeaderSize + pageHeaderSize]byte
	if err := r.read(id, start, b[:min(size, int64(len(b)))]); err != nil {
		return err
	}
	if root := native.Uint64(b[:]); root != 0 && size == bucketHeaderSize {
		return nil
	}
	h := parsePageHeader(b[bucketHeaderSize:])
	if h.kind != leafPage {
		return badPage(id, "has a damaged bucket")
	}
	h.id, h.start, h.size = id, start+bucketHeaderSize, size-bucketHeaderSize
	_, err := r.checkElements(h, below-1)
	return err
}

// checkRoots checks the pages that bbolt reads when it opens a file of that size.
// Both meta pages must be intact: given one bad one it would use the other, and
// undo the last commit in silence.
func checkRoots(file io.ReaderAt, size int64) error {
	const freelistAt, endAt, commitAt, hashAt = 32, 40, 48, 56
	r := pageReader{file: file, seen: map[uint64]bool{}}
	var newest []byte
	for id := range uint64(2) {
		meta := make([]byte, hashAt+8)
		if err := r.read(id, pageHeaderSize, meta); err != nil {
			return err
		}
		hash := fnv.New64a()
		hash.Write(meta[:hashAt])
		if hash.Sum64() != native.Uint64(meta[hashAt:]) {
			return fmt.Errorf("meta page %d is damaged, so the last commit may be missing", id)
		}
		if newest == nil || native.Uint64(meta[commitAt:]) > native.Uint64(newest[commitAt:]) {
			newest = meta
		}
	}
	r.end = native.Uint64(newest[endAt:])
	if r.end > uint64(size/pageSize) {
		return badPage(r.end-1, "is beyond the end of the file")
	}
	return r.checkFreelist(native.Uint64(newest[freelistAt:]))
}

func (r *pageReader) checkFreelist(id uint64) error {
	const longList = 0xffff // as a count: the real one comes first in the list
	h, err := r.header(id)
	if err != nil {
		return err
	}
	list := make([]byte, h.size-pageHeaderSize)
	if err := r.read(id, pageHeaderSize, list); err != nil {
		return err
	}
	count := uint64(h.count)
	if count == longList {
		count, list = native.Uint64(list), list[8:]
	}
	if h.kind != freelistPage || count > uint64(len(list)/8) {
		return badPage(id, "has a wrong header")
	}
	previous := uint64(1)
	for i := range count {
		free := native.Uint64(list[8*i:])
		if free <= previous || free >= r.end {
			return badPage(id, "lists free pages that cannot be")
		}
		previous = free
	}
	return nil
}
