package store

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
// cycle of pages, and runs out of memory when it frees a page of absurd length,
// and no process survives those. So pages are checked here before it meets them.

// The layout of bbolt's file, in its version 2.
const (
	pageSize       = 4096
	pageHeaderSize = 16 // the ID (8), type (2), count (2) and further pages (4)
	elementSize    = 16

	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10
)

var native = binary.NativeEndian

// errWrecked means that the structure of the database is damaged.
var errWrecked = errors.New("a page is damaged or unreadable")

// pageReader reads the pages below a high-water mark.
type pageReader struct {
	file io.ReaderAt
	end  uint64
	seen map[uint64]bool
}

type pageHeader struct {
	id          uint64
	kind, count int64
	size        int64 // with its further pages
}

func badPage(id uint64, why string) error { return fmt.Errorf("%w: page %d %s", errWrecked, id, why) }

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
	pages := 1 + uint64(native.Uint32(b[12:]))
	if native.Uint64(b[:]) != id || id+pages > r.end {
		return pageHeader{}, badPage(id, "has a wrong header")
	}
	return pageHeader{id, int64(native.Uint16(b[8:])), int64(native.Uint16(b[10:])), int64(pages) * pageSize}, nil
}

// checkTree checks the pages of a bucket, which may be nil, but not those of the
// buckets in it.
func checkTree(file io.ReaderAt, b *bolt.Bucket) error {
	if b == nil || b.Root() == 0 { // it is inside its parent's page
		return nil
	}
	r := pageReader{file, uint64(b.Tx().Size() / pageSize), map[uint64]bool{}}
	return r.checkNode(uint64(b.Root()))
}

func (r *pageReader) checkNode(id uint64) error {
	h, err := r.header(id)
	switch {
	case err != nil:
		return err
	case h.kind != branchPage && h.kind != leafPage, pageHeaderSize+h.count*elementSize > h.size,
		h.count == 0 && (h.kind == branchPage || h.size > pageSize):
		return badPage(id, "has a wrong header")
	case h.kind == leafPage && h.size == pageSize:
		return nil
	}
	elements := make([]byte, h.count*elementSize)
	if err := r.read(id, pageHeaderSize, elements); err != nil {
		return err
	}
	// The data of the last element ends in the last page.
	last := elements[len(elements)-elementSize:]
	word := func(i int) int64 { return int64(native.Uint32(last[4*i:])) }
	reach := word(0) + word(1) // of a branch: the position, and the size of the key
	if h.kind == leafPage {
		reach = word(1) + word(2) + word(3) // the position, and the sizes of the key and value
	}
	if end := pageHeaderSize + (h.count-1)*elementSize + reach; end > h.size || end <= h.size-pageSize {
		return badPage(id, "has a wrong length")
	}
	for ; h.kind == branchPage && len(elements) > 0 && err == nil; elements = elements[elementSize:] {
		err = r.checkNode(native.Uint64(elements[8:]))
	}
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
	if r.end = native.Uint64(newest[endAt:]); r.end > uint64(size/pageSize) {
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
