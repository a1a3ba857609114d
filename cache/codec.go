package cache

import "encoding/binary"

// Invalidations and catalogue records are made of bytes, eight-byte little-endian
// integers and packed items. docs/storage-format.md has their layouts.

func appendInt(dst []byte, n int64) []byte {
	return binary.LittleEndian.AppendUint64(dst, uint64(n))
}

func appendFlag(dst []byte, set bool) []byte {
	if set {
		return append(dst, 1)
	}
	return append(dst, 0)
}

// decoder reads input that cannot be trusted. Past its end, it returns zero
// values and sets short.
type decoder struct {
	rest  string
	short bool
}

func (d *decoder) bytes(n int) (s string) {
	if n < 0 || n > len(d.rest) {
		d.rest, d.short = "", true
		return ""
	}
	s, d.rest = d.rest[:n], d.rest[n:]
	return s
}

// uint reads an integer of size bytes.
func (d *decoder) uint(size int) uint64 {
	var b [8]byte
	copy(b[:], d.bytes(size))
	return binary.LittleEndian.Uint64(b[:])
}

func (d *decoder) byte() byte {
	if s := d.bytes(1); s != "" {
		return s[0]
	}
	return 0
}

func (d *decoder) int() int64 { return int64(d.uint(8)) }

func (d *decoder) item() string {
	n := uint64(d.byte())
	if n == longItem {
		n = d.uint(4)
	}
	return d.bytes(int(n))
}

// items reads to the end.
func (d *decoder) items() (items []string) {
	for d.rest != "" {
		items = append(items, d.item())
	}
	return items
}
