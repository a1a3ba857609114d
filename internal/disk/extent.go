package disk

import (
	"hash/crc32"

	"cached/cache"
)

// A body lies in its file in one of two forms. A short one is a frame: a header with one
// checksum, and then the body. A longer one is its bare bytes, which sendfile can take
// as they are, and a table with a checksum for each block.

const (
	// blockSize is how much of a body one checksum covers, and so the least that a read takes.
	blockSize = cache.BlockSize
	// maxFramed is the longest body that is written as a frame.
	maxFramed       = 16 << 10
	frameHeaderSize = 16
	sumSize         = 4
)

// frameHeader returns what precedes a body in a frame: a checksum of all that
// follows, the length and the location.
func frameHeader(location uint64, body ...[]byte) (h [frameHeaderSize]byte) {
	le.PutUint32(h[4:], uint32(length(body)))
	le.PutUint64(h[8:], location)
	sum := crc32.Checksum(h[4:], castagnoli)
	for _, piece := range body {
		sum = crc32.Update(sum, castagnoli, piece)
	}
	le.PutUint32(h[:], sum)
	return h
}

// validFrame reports whether a header and a body are those that were written at location.
func validFrame(location uint64, frame []byte) bool {
	return len(frame) >= frameHeaderSize && int(le.Uint32(frame[4:])) == len(frame)-frameHeaderSize &&
		le.Uint64(frame[8:]) == location && le.Uint32(frame) == crc32.Checksum(frame[4:], castagnoli)
}

func length(body [][]byte) (n int64) {
	for _, piece := range body {
		n += int64(len(piece))
	}
	return n
}

// blockSeed is the value that a block's checksum starts from, so that a block and its
// checksum are valid only where they were put.
func blockSeed(location uint64, block int64) uint32 {
	const golden = 0x9e3779b97f4a7c15
	return uint32((location*golden + uint64(block)) * golden >> 32)
}

// blockSum continues a block's checksum. It is the IEEE polynomial, which Go computes at
// twice the speed of Castagnoli's over long data.
func blockSum(sum uint32, data []byte) uint32 { return crc32.Update(sum, crc32.IEEETable, data) }

func tableSize(length int64) int64 { return (length + blockSize - 1) / blockSize * sumSize }

// table holds the checksums of a body so far. The last one grows with its block.
type table struct {
	location uint64
	length   int64
	sums     []byte
}

func (t *table) add(data []byte) {
	for len(data) > 0 {
		within := t.length % blockSize
		if within == 0 {
			t.sums = le.AppendUint32(t.sums, blockSeed(t.location, t.length/blockSize))
		}
		n, last := min(int64(len(data)), blockSize-within), t.sums[len(t.sums)-sumSize:]
		le.PutUint32(last, blockSum(le.Uint32(last), data[:n]))
		t.length, data = t.length+n, data[n:]
	}
}

// extent is where a body lies in its file. The zero value is unknown.
type extent struct {
	offset int64 // of the body itself
	length int64
	table  int64 // the offset of its table, or zero for a frame
	// unsynced marks a body of several blocks that a power cut may have torn. That would show
	// only midway through a response, so such a body is not loaded.
	unsynced bool
}

// extentAt returns the extent of a new body that is written from start on.
func extentAt(start, length int64) extent {
	if length <= maxFramed {
		return extent{offset: start + frameHeaderSize, length: length}
	}
	return extent{offset: start, length: length, table: start + length}
}

func (e extent) known() bool  { return e != extent{} }
func (e extent) framed() bool { return e.table == 0 }

// needsTable reports whether e is a frame of version 1 that is too long to be checked in one piece.
func (e extent) needsTable() bool { return e.framed() && e.length > blockSize }

// size returns the bytes that the body takes of its file.
func (e extent) size() int64 {
	switch {
	case !e.known():
		return 0
	case e.framed():
		return frameHeaderSize + e.length
	}
	return e.length + tableSize(e.length)
}

func (e extent) end() int64 {
	if e.framed() {
		return e.offset + e.length
	}
	return e.table + tableSize(e.length)
}

// The encoding of a frame's extent is its offset and size. Any other has flags and a zero there.
const (
	frameExtentSize = 8
	maxExtentSize   = frameExtentSize + 3*8
)

func (e extent) append(dst []byte) []byte {
	if e.framed() {
		return le.AppendUint32(le.AppendUint32(dst, uint32(e.offset-frameHeaderSize)), uint32(e.size()))
	}
	var flags int64
	if e.unsynced {
		flags = 1
	}
	for _, n := range [...]int64{flags, e.offset, e.length, e.table} {
		dst = le.AppendUint64(dst, uint64(n))
	}
	return dst
}

// cutExtent splits what the catalogue holds of a body into its extent and its record.
func cutExtent(b []byte) (e extent, record []byte, ok bool) {
	switch {
	case len(b) < frameExtentSize:
	case le.Uint64(b) > 1:
		e = extent{offset: int64(le.Uint32(b)) + frameHeaderSize, length: int64(le.Uint32(b[4:])) - frameHeaderSize}
		return e, b[frameExtentSize:], e.length >= 0
	case len(b) >= maxExtentSize:
		e = extent{int64(le.Uint64(b[8:])), int64(le.Uint64(b[16:])), int64(le.Uint64(b[24:])), b[0] == 1}
		return e, b[maxExtentSize:], e.offset >= 0 && e.length > 0 && e.table > 0
	}
	return extent{}, nil, false
}

// extents holds those of a file by slot. There is one for each object on disk, so they are packed.
type extents struct {
	// starts has the offset of each body, and the length of one in a frame.
	starts []struct{ offset, length uint32 }
	// tables stays short while the file has only frames.
	tables []struct{ offset, length int64 }
}

func (x *extents) len() int { return len(x.starts) }

func (x *extents) get(slot int) extent {
	switch {
	case slot >= len(x.starts):
		return extent{}
	case slot < len(x.tables) && x.tables[slot].offset != 0:
		return extent{offset: int64(x.starts[slot].offset), length: x.tables[slot].length, table: x.tables[slot].offset}
	}
	return extent{offset: int64(x.starts[slot].offset), length: int64(x.starts[slot].length)}
}

func (x *extents) set(slot int, e extent) {
	x.starts = extend(x.starts, slot+1)
	x.starts[slot].offset = uint32(e.offset)
	if e.framed() {
		x.starts[slot].length = uint32(e.length)
		return
	}
	x.tables = extend(x.tables, slot+1)
	x.tables[slot].offset, x.tables[slot].length = e.table, e.length
}

// extend adds zeros until s has at least that length.
func extend[T any](s []T, length int) []T { return append(s, make([]T, max(length-len(s), 0))...) }
