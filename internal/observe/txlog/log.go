// Package txlog is the transaction log: the stream of tagged records that
// varnishlog, varnishncsa and varnishtest read.
//
// Each session, request and fetch collects its records in a [Buffer] and hands
// them to the log's sinks as one [Batch]. Records are encoded from the start as
// they will lie in shared memory, so a sink only copies bytes:
//
//	word 0   tag<<24 | length of the text, with its final NUL
//	word 1   the transaction's ID
//	text     NUL-terminated, then padded to a whole word
//
// Words are 32 bits wide, in the machine's byte order.
//
// A Buffer belongs to one goroutine at a time and copies the text it is given.
// A [Log] is safe for concurrent use. Only a failed transaction takes a lock of
// this package; sinks do their own locking.
package txlog

import (
	"encoding/binary"
	"iter"
	"sync"
	"sync/atomic"
)

// Limits on the text of one record, counting its final NUL.
const (
	MinRecordLen     = 16
	DefaultRecordLen = 255
	MaxRecordLen     = 1<<16 - 1
)

const (
	wordSize   = 4
	headerSize = 2 * wordSize
)

// An ID names the transaction that a record belongs to, and says on which side
// of the cache it is. The zero ID is for records outside any transaction.
type ID uint32

const (
	clientSide  ID = 1 << 30
	backendSide ID = 1 << 31
	xidBits        = clientSide - 1
)

// ClientID returns the ID of a session or a client request.
func ClientID(xid uint32) ID { return ID(xid)&xidBits | clientSide }

// BackendID returns the ID of a fetch.
func BackendID(xid uint32) ID { return ID(xid)&xidBits | backendSide }

// IsBackend reports whether the transaction is a fetch.
func (id ID) IsBackend() bool { return id&backendSide != 0 }

// XID returns the transaction number, as X-Varnish and the tools show it.
func (id ID) XID() uint32 { return uint32(id & xidBits) }

// A Batch is a run of whole, encoded records of one transaction.
type Batch struct {
	Data     []byte // a whole number of words, at most MaxBatchSize bytes
	Count    int    // records in Data, at least one
	Overflow bool   // sent early because the buffer was full
}

// An Entry is a decoded record.
type Entry struct {
	ID   ID
	Tag  Tag
	Text string
}

// Entries decodes the batch.
func (b Batch) Entries() iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		for rest := b.Data; len(rest) > 0; {
			head := binary.NativeEndian.Uint32(rest)
			length := int(head & MaxRecordLen)
			entry := Entry{
				ID:   ID(binary.NativeEndian.Uint32(rest[wordSize:])),
				Tag:  Tag(head >> 24),
				Text: string(rest[headerSize : headerSize+length-1]),
			}
			if !yield(entry) {
				return
			}
			rest = rest[headerSize+wholeWords(length):]
		}
	}
}

// RecordSize returns the size of the encoded record with which data starts.
func RecordSize(data []byte) int {
	return headerSize + wholeWords(int(binary.NativeEndian.Uint32(data)&MaxRecordLen))
}

// wholeWords rounds a size in bytes up to a word boundary.
func wholeWords(size int) int { return (size + wordSize - 1) &^ (wordSize - 1) }

// A Sink receives the log. Append is called from many goroutines, in the middle
// of requests: it must not wait for a reader, nor keep the batch's data.
type Sink interface {
	Append(Batch)
}

// A Log is a daemon's transaction log. A nil *Log discards what is written to it.
type Log struct {
	sinks    []Sink
	settings atomic.Pointer[settings]
	buffers  sync.Pool // of *Buffer, for unbuffered records
	failures failures
}

// settings is what a Buffer needs of the parameters. Its zero value logs nothing.
type settings struct {
	shown   tagSet
	maxText int // without the NUL
	flushAt int
}

// New returns a log that writes to sinks, with the default mask and record length.
func New(sinks ...Sink) *Log {
	l := &Log{sinks: sinks}
	l.buffers.New = func() any { return new(Buffer) }
	l.Configure(DefaultMask(), DefaultRecordLen, false)
	return l
}

// Enabled reports whether records with that tag are logged, so that a caller can
// skip making their text.
func (l *Log) Enabled(tag Tag) bool { return l != nil && l.settings.Load().shown.has(tag) }

// Configure applies vsl_mask and vsl_reclen. With sync set, every record is
// sent as soon as it is written. A buffer in use follows from its next flush.
func (l *Log) Configure(mask Mask, reclen int, sync bool) {
	s := &settings{
		maxText: min(max(reclen, MinRecordLen), MaxRecordLen) - 1,
		flushAt: bufferSize,
	}
	if len(l.sinks) > 0 {
		s.shown = mask.shown()
	}
	if sync {
		s.flushAt = 0
	}
	l.settings.Store(s)
}

// Write sends one record at once.
func (l *Log) Write(id ID, tag Tag, text string) {
	if b := l.borrow(id, tag); b != nil {
		b.Text(tag, text)
		l.release(b)
	}
}

// Printf formats one record and sends it at once.
func (l *Log) Printf(id ID, tag Tag, format string, args ...any) {
	if b := l.borrow(id, tag); b != nil {
		b.Printf(tag, format, args...)
		l.release(b)
	}
}

// borrow returns a buffer for one record, or nil if the record is not wanted.
func (l *Log) borrow(id ID, tag Tag) *Buffer {
	if !l.Enabled(tag) {
		return nil
	}
	b := l.buffers.Get().(*Buffer)
	b.Start(l, id)
	return b
}

func (l *Log) release(b *Buffer) {
	b.Flush()
	l.buffers.Put(b)
}
