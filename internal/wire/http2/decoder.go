package http2

import (
	"encoding/binary"
	"errors"

	"golang.org/x/net/http2/hpack"

	"cached/internal/base/arena"
)

// Decoder decodes the field blocks of one connection.
//
// Package hpack keeps the table and decodes what goes into it or comes out of it. It would
// allocate a string for every other literal too, such as the path of each request, so those
// are decoded into the request's arena here.
type Decoder struct {
	table   *hpack.Decoder
	emitted hpack.HeaderField
	text    sink
	index   [1 + binary.MaxVarintLen32]byte
	cookie  []byte
}

// sink takes the output of hpack.HuffmanDecode.
type sink struct {
	arena *arena.Arena
	text  string
}

func (s *sink) Write(p []byte) (int, error) {
	s.text = s.arena.Bytes(p)
	return len(p), nil
}

// NewDecoder returns a decoder whose table may grow to tableSize. A client may use the
// protocol's default until it has acknowledged less: see LimitTable.
func NewDecoder(tableSize uint32) *Decoder {
	d := new(Decoder)
	d.table = hpack.NewDecoder(DefaultTableSize, func(f hpack.HeaderField) { d.emitted = f })
	d.table.SetAllowedMaxDynamicTableSize(max(tableSize, DefaultTableSize))
	return d
}

// LimitTable holds the client to the size that it has acknowledged.
func (d *Decoder) LimitTable(size uint32) {
	if size < DefaultTableSize {
		d.table.SetAllowedMaxDynamicTableSize(size)
		d.table.SetMaxDynamicTableSize(size)
	}
}

// The first byte of a field says how it is represented.
const (
	indexedField = 0x80
	addedField   = 0x40
	tableResize  = 0x20
	huffmanCoded = 0x80
)

var (
	errTruncated  = errors.New("a field is cut short")
	errLateResize = errors.New("the table is resized after a field")
)

// decode calls emit for each field of a whole block.
func (d *Decoder) decode(block []byte, a *arena.Arena, emit func(name, value string)) error {
	d.text.arena = a
	defer func() { d.text, d.emitted = sink{}, hpack.HeaderField{} }()
	for begun := false; len(block) > 0; {
		var err error
		switch first := block[0]; {
		case first >= addedField:
			begun = true
			block, err = d.tabled(block)
		case first < tableResize:
			begun = true
			block, err = d.literal(block)
		case begun:
			err = errLateResize
		default:
			block, err = d.resize(block)
		}
		if err != nil {
			return Errorf(CompressionError, "HPACK: %v", err)
		}
		if begun {
			emit(d.emitted.Name, d.emitted.Value)
		}
	}
	return nil
}

// feed gives hpack one whole representation.
func (d *Decoder) feed(representation []byte) error {
	if _, err := d.table.Write(representation); err != nil {
		return err
	}
	return d.table.Close()
}

func (d *Decoder) resize(b []byte) (rest []byte, err error) {
	if _, rest, err = cutInt(b, 5); err != nil {
		return nil, err
	}
	return rest, d.feed(b[:len(b)-len(rest)])
}

// tabled decodes a field that is in the table, or goes into it.
func (d *Decoder) tabled(b []byte) (rest []byte, err error) {
	if b[0] >= indexedField {
		_, rest, err = cutInt(b, 7)
	} else {
		var index int
		if index, rest, err = cutInt(b, 6); err == nil && index == 0 {
			_, rest, err = cutString(rest)
		}
		if err == nil {
			_, rest, err = cutString(rest)
		}
	}
	if err != nil {
		return nil, err
	}
	return rest, d.feed(b[:len(b)-len(rest)])
}

// literal decodes a field that leaves the table as it is.
func (d *Decoder) literal(b []byte) (rest []byte, err error) {
	index, rest, err := cutInt(b, 4)
	switch {
	case err != nil:
	case index == 0:
		d.emitted.Name, rest, err = d.string(rest)
	default:
		err = d.feed(appendInt(d.index[:0], indexedField, 7, index))
	}
	if err == nil {
		d.emitted.Value, rest, err = d.string(rest)
	}
	return rest, err
}

func (d *Decoder) string(b []byte) (text string, rest []byte, err error) {
	raw, rest, err := cutString(b)
	switch {
	case err != nil:
		return "", nil, err
	case b[0]&huffmanCoded == 0:
		return d.text.arena.Bytes(raw), rest, nil
	}
	_, err = hpack.HuffmanDecode(&d.text, raw)
	return d.text.text, rest, err
}

// cutInt splits off an integer that starts in the low bits of the first byte.
func cutInt(b []byte, bits int) (n int, rest []byte, err error) {
	if len(b) == 0 {
		return 0, nil, errTruncated
	}
	full := 1<<bits - 1
	if n = int(b[0]) & full; n < full {
		return n, b[1:], nil
	}
	more, size := binary.Uvarint(b[1:])
	if size <= 0 || more > 1<<30 {
		return 0, nil, errTruncated
	}
	return n + int(more), b[1+size:], nil
}

func appendInt(dst []byte, pattern byte, bits, n int) []byte {
	full := 1<<bits - 1
	if n < full {
		return append(dst, pattern|byte(n))
	}
	return binary.AppendUvarint(append(dst, pattern|byte(full)), uint64(n-full))
}

func cutString(b []byte) (raw, rest []byte, err error) {
	n, rest, err := cutInt(b, 7)
	if err != nil || n > len(rest) {
		return nil, nil, errTruncated
	}
	return rest[:n], rest[n:], nil
}
