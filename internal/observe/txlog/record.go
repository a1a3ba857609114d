package txlog

import (
	"math"
	"strconv"
)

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
		b.data = append(append(b.data, b.printable(r.tag, s)...), ' ')
	}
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

// appendFixed formats the cases that requests log, whole seconds and
// microseconds, with integer arithmetic, and leaves the rest to strconv.
func appendFixed(dst []byte, f float64, decimals int) []byte {
	const limit = 1e12 // so that the microseconds fit an int64; false for NaN
	abs := math.Abs(f)
	if !(abs < limit) || decimals != 0 && decimals != 6 {
		return strconv.AppendFloat(dst, f, 'f', decimals, 64)
	}
	if math.Signbit(f) {
		dst = append(dst, '-')
	}
	if decimals == 0 {
		return strconv.AppendInt(dst, int64(math.RoundToEven(abs)), 10)
	}
	whole := int64(abs)
	return appendMicroseconds(dst, whole*1e6+int64((abs-float64(whole))*1e6+0.5))
}

// appendMicroseconds appends n microseconds as seconds with six decimals.
// Negative spans, which only a stepped clock can cause, are written as zero.
func appendMicroseconds(dst []byte, n int64) []byte {
	u := uint64(max(n, 0))
	seconds, f := u/1e6, uint32(u%1e6)
	if seconds < 10 {
		dst = append(dst, '0'+byte(seconds))
	} else {
		dst = strconv.AppendUint(dst, seconds, 10)
	}
	milli, micro := f/1000, f%1000
	return append(dst, '.',
		'0'+byte(milli/100), '0'+byte(milli/10%10), '0'+byte(milli%10),
		'0'+byte(micro/100), '0'+byte(micro/10%10), '0'+byte(micro%10))
}
