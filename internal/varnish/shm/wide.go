package shm

import (
	"cmp"
	"encoding/binary"

	"cached/internal/observe/txlog"
)

// From Varnish 7.3 a record has three words before its text, and a batch as many before its records:
//
//	word 0   tag<<24 | 1<<16 | length of the text
//	word 1   the low half of the transaction's number
//	word 2   its high half, with the bits for the client or the backend side on top
//
// Our numbers have 30 bits, so the high half holds only the side. Records are widened as
// they are copied to the ring, and narrowed as a Cursor reads them, so that the rest of
// the daemon knows one layout.
const (
	wideHeadSize = 3 * wordSize
	wideVersion  = 1 << 16
	sideBits     = 3 << 30

	// maxWideBatchSize allows for a batch of the shortest records, which grow by a third.
	maxWideBatchSize = wideHeadSize + txlog.MaxBatchSize*4/3
)

// writeWide is writeNarrow for a wide format.
func (r *ring) writeWide(b txlog.Batch) {
	size := len(b.Data) + b.Count*wordSize
	if b.Count == 1 {
		start := r.reserve(size)
		r.store(start, r.widen(r.words[start:], b.Data))
		return
	}
	start := r.reserve(wideHeadSize + size)
	binary.NativeEndian.PutUint32(r.words[start+wordSize:], uint32(size))
	binary.NativeEndian.PutUint32(r.words[start+2*wordSize:], 0)
	to := r.words[start+wideHeadSize:]
	for from := b.Data; len(from) > 0; {
		n := txlog.RecordSize(from)
		binary.NativeEndian.PutUint32(to, r.widen(to, from[:n]))
		from, to = from[n:], to[n+wordSize:]
	}
	r.store(start, batchMark)
}

// widen copies one record but for its first word, which it returns.
func (r *ring) widen(to, record []byte) (first uint32) {
	head, id := binary.NativeEndian.Uint32(record), binary.NativeEndian.Uint32(record[wordSize:])
	binary.NativeEndian.PutUint32(to[wordSize:], id&^sideBits)
	binary.NativeEndian.PutUint32(to[2*wordSize:], id&sideBits)
	copy(to[wideHeadSize:], record[2*wordSize:])
	// The mask keeps out the tags that have no number. Readers would abort on a zero.
	number := cmp.Or(r.format.Number(txlog.Tag(head>>24)), r.format.Number(txlog.Debug))
	return uint32(number)<<24 | wideVersion | head&txlog.MaxRecordLen
}

// headSize returns how many bytes of a record, or of a batch, come before its content.
func (r *ring) headSize() int {
	if r.format.Wide {
		return wideHeadSize
	}
	return 2 * wordSize
}

// recordSize returns the size of the record in the ring with which data starts.
func (r *ring) recordSize(data []byte) int { return txlog.RecordSize(data) + r.headSize() - 2*wordSize }

// appendRecord appends a record of the ring to dst, as it was in its batch.
func (r *ring) appendRecord(dst, record []byte) []byte {
	if !r.format.Wide {
		return append(dst, record...)
	}
	head := binary.NativeEndian.Uint32(record)
	id := binary.NativeEndian.Uint32(record[wordSize:]) | binary.NativeEndian.Uint32(record[2*wordSize:])
	dst = binary.NativeEndian.AppendUint32(dst, uint32(r.format.Tag(uint8(head>>24)))<<24|head&txlog.MaxRecordLen)
	return append(binary.NativeEndian.AppendUint32(dst, id), record[wideHeadSize:]...)
}
