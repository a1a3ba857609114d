package esi

import (
	"encoding/binary"
	"errors"
	"unsafe"
)

// Program says how to deliver a stored body. It holds no pointers and can be
// kept or copied as bytes. The disk store keeps it across releases, so the
// encoding is part of that store's format, version 1, and must stay readable.
//
// It is a number with flags, then instructions. Numbers are unsigned varints,
// and a string is its length and its bytes.
//
//	opText     plain gap and size; with flagGzip also the stored gap and size,
//	           the CRC-32 and its shift (see checksum)
//	opInclude  1 to continue on error or else 0, host, URL
type Program []byte

const (
	flagGzip   = 1 << iota // the body is stored as gzip, ready for stitching
	flagMarkup             // the body was parsed
)

const (
	opText = iota + 1
	opInclude
)

var errBadProgram = errors.New("ESI: corrupt program")

// HasMarkup reports whether the body is an ESI page, whose delivered form
// differs from the stored one. It is false for nil, and for a program made with
// Options.AlwaysProgram.
func (p Program) HasMarkup() bool { return len(p) > 0 && p[0]&flagMarkup != 0 }

// Include is one esi:include. Its strings point into the Program.
type Include struct {
	URL             string // starts with a slash
	Host            string // only if src was absolute
	ContinueOnError bool   // onerror="continue"
}

// extent places a stretch by the number of bytes since the previous one.
type extent struct{ gap, size int64 }

// stretch is a part of the body that is sent.
type stretch struct {
	plain  extent
	stored extent   // only with flagGzip
	sum    checksum // likewise
}

func (p Program) appendNumbers(numbers ...int64) Program {
	for _, n := range numbers {
		p = binary.AppendUvarint(p, uint64(n))
	}
	return p
}

func (p Program) appendText(s stretch) Program {
	p = p.appendNumbers(opText, s.plain.gap, s.plain.size)
	if p[0]&flagGzip != 0 {
		p = p.appendNumbers(s.stored.gap, s.stored.size, int64(s.sum.crc), int64(s.sum.shift))
	}
	return p
}

func (p Program) appendInclude(i Include) Program {
	var continues int64
	if i.ContinueOnError {
		continues = 1
	}
	p = append(p.appendNumbers(opInclude, continues, int64(len(i.Host))), i.Host...)
	return append(p.appendNumbers(int64(len(i.URL))), i.URL...)
}

// decoder reads a program. Once it is corrupt, every result is zero.
type decoder struct {
	rest    []byte
	corrupt bool
}

func (d *decoder) number() int64 {
	n, size := binary.Uvarint(d.rest)
	if size <= 0 || int64(n) < 0 {
		*d = decoder{corrupt: true}
		return 0
	}
	d.rest = d.rest[size:]
	return int64(n)
}

func (d *decoder) string() string {
	n := d.number()
	if n > int64(len(d.rest)) {
		*d = decoder{corrupt: true}
		return ""
	}
	s := unsafe.String(unsafe.SliceData(d.rest), n)
	d.rest = d.rest[n:]
	return s
}

func (d *decoder) text(hasStored bool) (s stretch) {
	s.plain = extent{d.number(), d.number()}
	if hasStored {
		s.stored = extent{d.number(), d.number()}
		s.sum = checksum{uint32(d.number()), uint32(d.number())}
	}
	return s
}

func (d *decoder) include() Include {
	return Include{ContinueOnError: d.number() != 0, Host: d.string(), URL: d.string()}
}
