package txlog

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"
	"time"
)

const (
	// bufferSize is how much a Buffer collects before it flushes itself.
	bufferSize = 16 << 10

	// MaxBatchSize bounds a batch: an almost full buffer and one more record.
	MaxBatchSize = bufferSize + headerSize + MaxRecordLen + 1
)

// A Buffer collects the records of one transaction. It grows as needed and
// keeps its memory, so a reused Buffer does not allocate. A Buffer that is nil
// or was never started discards everything.
type Buffer struct {
	settings // a copy, so that a record touches no shared memory
	log      *Log
	id       ID
	data     []byte
	count    int
	failed   bool
	// secondText is the whole second of the latest timestamp, which most others share.
	second     int64
	secondText []byte
}

// Start begins transaction id, after flushing what is left of the previous one.
func (b *Buffer) Start(l *Log, id ID) {
	if b == nil {
		return
	}
	b.Flush()
	b.log, b.id, b.settings, b.failed = l, id, settings{}, false
	if l != nil {
		b.settings = *l.settings.Load()
	}
}

// ID returns the transaction that b was started for.
func (b *Buffer) ID() ID {
	if b == nil {
		return 0
	}
	return b.id
}

// Log returns the log that b was started on, for records that belong to no transaction.
func (b *Buffer) Log() *Log {
	if b == nil {
		return nil
	}
	return b.log
}

// Enabled reports whether records with this tag are kept. Every method checks
// for itself; ask only to avoid preparing costly text.
func (b *Buffer) Enabled(tag Tag) bool { return b != nil && b.shown.has(tag) }

// MarkFailed says that the transaction has failed. A record of an error says so too.
func (b *Buffer) MarkFailed() {
	if b != nil {
		b.failed = true
	}
}

// Text adds a record.
func (b *Buffer) Text(tag Tag, text string) {
	if !b.Enabled(tag) {
		return
	}
	if tag == FetchError || tag == VCLError || tag == Error {
		b.failed = true
	}
	start, clipped := len(b.data), b.clip(text)
	plain := copyPlain(b.reserve(tag, len(clipped)), clipped)
	if !plain && !verbatim[tag] {
		b.data, text = b.data[:start], b.escaped(text)
		copy(b.reserve(tag, len(text)), text)
	}
	b.added()
}

// Header adds a record of the form "name: value". The name must be a token.
func (b *Buffer) Header(tag Tag, name, value string) {
	if !b.Enabled(tag) {
		return
	}
	if size := len(name) + len(": ") + len(value); size <= b.maxText {
		start := len(b.data)
		text := b.reserve(tag, size)
		text = text[copy(text, name):]
		text[0], text[1] = ':', ' '
		plain := copyPlain(text[2:], value)
		if plain {
			b.added()
			return
		}
		b.data = b.data[:start]
	}
	b.Record(tag).field(name).Word(value).End() // It must be escaped or cut.
}

// Int adds a record that holds one number.
func (b *Buffer) Int(tag Tag, n int64) { b.Record(tag).Int(n).End() }

// Printf adds a formatted record. It is for paths where speed does not matter.
func (b *Buffer) Printf(tag Tag, format string, args ...any) {
	if b.Enabled(tag) {
		b.Text(tag, fmt.Sprintf(format, args...))
	}
}

// Timestamp adds a Timestamp record: the label, the time of day, and the time
// since the transaction's start and since its previous timestamp.
func (b *Buffer) Timestamp(label string, now, start, previous time.Time) {
	r := b.Record(Timestamp)
	if r.b == nil {
		return
	}
	if second := max(now.Unix(), 0); second != b.second || b.secondText == nil {
		b.second, b.secondText = second, strconv.AppendInt(b.secondText[:0], second, 10)
	}
	data := append(b.appendPrintable(b.data, Timestamp, label), ':', ' ')
	data = append(appendFraction(append(data, b.secondText...), uint32(now.Nanosecond()/1e3)), ' ')
	data = append(appendMicroseconds(data, now.Sub(start).Microseconds()), ' ')
	b.data = append(appendMicroseconds(data, now.Sub(previous).Microseconds()), ' ')
	r.End()
}

// Flush sends the collected records to the log's sinks.
func (b *Buffer) Flush() {
	if b != nil && b.count > 0 {
		b.send(false)
	}
}

func (b *Buffer) send(overflow bool) {
	batch := Batch{Data: b.data, Count: b.count, Overflow: overflow}
	for _, sink := range b.log.sinks {
		sink.Append(batch)
	}
	if b.failed && b.id != 0 {
		b.log.failures.add(batch)
	}
	b.data, b.count = b.data[:0], 0
	b.settings = *b.log.settings.Load()
}

func (b *Buffer) clip(text string) string { return text[:min(len(text), b.maxText)] }

// reserve appends a record with room for size bytes of text, and returns that room.
func (b *Buffer) reserve(tag Tag, size int) []byte {
	start, total := len(b.data), headerSize+wholeWords(size+1)
	if cap(b.data)-start < total {
		b.data = slices.Grow(b.data, total)
	}
	b.data = b.data[:start+total]
	record := b.data[start:]
	b.putHeader(record, tag, size)
	// The NUL and the padding all fall in the last word.
	binary.NativeEndian.PutUint32(record[total-wordSize:], 0)
	return record[headerSize : headerSize+size]
}

func (b *Buffer) putHeader(record []byte, tag Tag, size int) {
	_ = record[headerSize-1]
	binary.NativeEndian.PutUint32(record, uint32(tag)<<24|uint32(size+1))
	binary.NativeEndian.PutUint32(record[wordSize:], uint32(b.id))
}

// added counts a finished record, and flushes if the buffer is now full.
func (b *Buffer) added() {
	b.count++
	if len(b.data) >= b.flushAt {
		b.send(len(b.data) >= bufferSize)
	}
}

// A Record builds one record from words separated by spaces, without allocating:
//
//	b.Record(txlog.Link).Word("bereq").Int(xid).Word("fetch").End()
//
// It writes straight into its Buffer, which must not be used for anything else
// until End.
type Record struct {
	b     *Buffer // nil when the tag is masked
	start int     // of the record's header in b.data
	tag   Tag
}

// Record begins a record.
func (b *Buffer) Record(tag Tag) Record {
	if !b.Enabled(tag) {
		return Record{}
	}
	start := len(b.data)
	b.data = append(b.data, 0, 0, 0, 0, 0, 0, 0, 0)
	return Record{b, start, tag}
}

// Word adds text.
func (r Record) Word(s string) Record {
	if b := r.b; b != nil {
		b.data = append(b.appendPrintable(b.data, r.tag, s), ' ')
	}
	return r
}

// field adds a token and a colon.
func (r Record) field(name string) Record {
	r.b.data = append(append(r.b.data, r.b.clip(name)...), ':', ' ')
	return r
}

// Int adds a decimal number.
func (r Record) Int(n int64) Record {
	if b := r.b; b != nil {
		b.data = append(strconv.AppendInt(b.data, n, 10), ' ')
	}
	return r
}

// Fixed adds f with that many decimals, like %.*f.
func (r Record) Fixed(f float64, decimals int) Record {
	if b := r.b; b != nil {
		b.data = append(appendFixed(b.data, f, decimals), ' ')
	}
	return r
}

// End completes the record.
func (r Record) End() {
	b := r.b
	if b == nil {
		return
	}
	text := r.start + headerSize
	// Every word left a space behind it; the last one is dropped.
	size := min(max(len(b.data)-text-1, 0), b.maxText)
	b.data = append(b.data[:text+size], 0, 0, 0, 0)[:text+wholeWords(size+1)]
	b.putHeader(b.data[r.start:], r.tag, size)
	b.added()
}
