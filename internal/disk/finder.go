package disk

import (
	"bytes"
	"io"
	"slices"
	"sort"
)

// bbolt reads through a mapping. A goroutine that faults on it keeps its processor from the Go
// scheduler, and holds up the garbage collector, until the disk answers. Lookups read records
// all the time, so they find them by system calls instead.

const (
	// maxDepth is far above the pages on any path through the catalogue, and ends a cycle.
	maxDepth = 24
	// maxNode is more than a page needs for the few largest records that it can hold.
	maxNode = 4 * maxQueue
)

// snapshot is the catalogue as of a commit.
type snapshot struct {
	commit uint64
	root   uint64 // a page
	end    uint64 // the high-water mark of pages
}

// latestSnapshot goes by the meta pages, which it does not check.
func latestSnapshot(file io.ReaderAt) (latest snapshot, err error) {
	const rootAt, endAt, commitAt = 16, 40, 48
	r, meta := pageReader{file: file}, make([]byte, commitAt+8)
	for id := range uint64(2) {
		if err := r.read(id, pageHeaderSize, meta); err != nil {
			return latest, err
		}
		if commit := native.Uint64(meta[commitAt:]); commit >= latest.commit {
			latest = snapshot{commit, native.Uint64(meta[rootAt:]), native.Uint64(meta[endAt:])}
		}
	}
	return latest, nil
}

// finder looks values up in a snapshot. It keeps the pages of its last search, since the next shares most.
type finder struct {
	snapshot
	file  io.ReaderAt
	path  [maxDepth]heldPage
	depth int
}

type heldPage struct {
	id   uint64 // zero for none
	node node
}

// begin forgets the pages that it holds.
func (f *finder) begin(file io.ReaderAt, s snapshot) {
	for i := range f.path {
		f.path[i].id = 0
	}
	f.file, f.snapshot = file, s
}

// find returns the value under a path of buckets and a key, or nil. It is valid until the next call.
func (f *finder) find(path ...[]byte) (value []byte, err error) {
	f.depth = 0
	n, err := f.load(f.root)
	for i := 0; err == nil; i++ {
		value, err = f.search(n, path[i])
		switch {
		case value == nil || i == len(path)-1:
			return value, err
		case len(value) < bucketHeaderSize:
			err = errCorrupt
		case native.Uint64(value) == 0:
			n = value[bucketHeaderSize:] // A small bucket is inside its parent's page.
		default:
			n, err = f.load(native.Uint64(value))
		}
	}
	return nil, err
}

// search descends from the root of a bucket.
func (f *finder) search(n node, key []byte) (value []byte, err error) {
	for ; err == nil; n, err = f.load(native.Uint64(value)) {
		var found []byte
		found, value, err = n.lastUpTo(key)
		switch {
		case found == nil:
			return nil, err
		case !n.isLeaf():
		case bytes.Equal(found, key):
			return value, nil
		default:
			return nil, nil
		}
	}
	return nil, err
}

// load returns the next page of the search.
func (f *finder) load(id uint64) (node, error) {
	if f.depth == maxDepth || id < 2 || id >= f.end {
		return nil, badPage(id, "is out of range, or is used twice")
	}
	held, r := &f.path[f.depth], pageReader{file: f.file}
	f.depth++
	if held.id == id {
		return held.node, nil
	}
	held.id, held.node = 0, slices.Grow(held.node[:0], pageSize)[:pageSize]
	if err := r.read(id, 0, held.node); err != nil {
		return nil, err
	}
	h := parsePageHeader(held.node)
	if h.id != id || h.size > maxNode || id+uint64(h.size/pageSize) > f.end {
		return nil, badPage(id, "has a wrong header")
	}
	if h.size > pageSize {
		held.node = slices.Grow(held.node, int(h.size)-pageSize)[:h.size]
		if err := r.read(id, pageSize, held.node[pageSize:]); err != nil {
			return nil, err
		}
	}
	held.id = id
	return held.node, nil
}

// node is a branch or a leaf, with its further pages. Nothing in it is trusted.
type node []byte

func (n node) isLeaf() bool { return parsePageHeader(n).kind == leafPage }

// lastUpTo returns the last element whose key is not above the given one, or a nil key.
// The value of a branch's element is the ID of a page.
func (n node) lastUpTo(limit []byte) (key, value []byte, err error) {
	if len(n) < pageHeaderSize {
		return nil, nil, errCorrupt
	}
	h := parsePageHeader(n)
	if h.kind != leafPage && h.kind != branchPage || pageHeaderSize+h.count*elementSize > int64(len(n)) {
		return nil, nil, badPage(h.id, "has a wrong header")
	}
	i := sort.Search(int(h.count), func(i int) bool {
		key, _ := n.element(i, h.kind)
		return bytes.Compare(key, limit) > 0
	})
	if i == 0 {
		return nil, nil, nil
	}
	key, value = n.element(i-1, h.kind)
	if key == nil {
		err = badPage(h.id, "has an element of a wrong length")
	}
	return key, value, err
}

// element returns nil for one that reaches beyond the node. checkElements describes the layout.
func (n node) element(i int, kind int64) (key, value []byte) {
	rest := n[pageHeaderSize+i*elementSize:]
	word := func(i int) int64 { return int64(native.Uint32(rest[4*i:])) }
	start, keySize, valueSize := word(1), word(2), word(3)
	if kind == branchPage {
		start, keySize, valueSize = word(0), word(1), 0
	}
	end := start + keySize
	switch {
	case end+valueSize > int64(len(rest)):
		return nil, nil
	case kind == branchPage:
		return rest[start:end], rest[8:elementSize]
	}
	return rest[start:end], rest[end : end+valueSize]
}
