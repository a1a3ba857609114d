// Package arena builds the short-lived strings of one request without garbage.
//
// A string made by an Arena is valid until the next Reset, which reuses its
// bytes. Whatever outlives the request (a stored object, a ban, another
// goroutine's work, a map key) must hold a copy instead. Under the race
// detector Reset overwrites the old bytes, so that tests notice a string that
// was kept by mistake.
//
// An Arena belongs to one goroutine at a time. The zero value is ready to use,
// and one that is never Reset is just an allocator whose strings live on.
package arena

import (
	"strconv"
	"unsafe"
)

const (
	minBlock = 1 << 10
	// maxBlock bounds what one unusual request leaves behind in a pooled arena.
	maxBlock = 64 << 10
	// builderRoom is the least free space that Begin hands out.
	builderRoom = 256
)

// Arena is a bump allocator for strings.
type Arena struct {
	block []byte // len is the part in use
}

// Reset ends the life of every string made so far.
func (a *Arena) Reset() {
	if poisonOnReset {
		for i := range a.block {
			a.block[i] = '#'
		}
	}
	a.block = a.block[:0]
}

// Alloc returns n bytes of arbitrary content, valid until Reset.
func (a *Arena) Alloc(n int) []byte {
	if n > maxBlock/2 {
		return make([]byte, n)
	}
	a.reserve(n)
	start := len(a.block)
	a.block = a.block[:start+n]
	return a.block[start : start+n : start+n]
}

// reserve makes room for n bytes. A full block is left to the collector, which
// keeps it for as long as strings point into it.
func (a *Arena) reserve(n int) {
	if cap(a.block)-len(a.block) < n {
		a.block = make([]byte, 0, min(max(2*cap(a.block), 2*n, minBlock), maxBlock))
	}
}

// Bytes returns a copy of b as a string.
func (a *Arena) Bytes(b []byte) string {
	buf := a.Alloc(len(b))
	copy(buf, b)
	return view(buf)
}

// Clone returns a copy of s.
func (a *Arena) Clone(s string) string {
	buf := a.Alloc(len(s))
	copy(buf, s)
	return view(buf)
}

// Concat joins the parts.
func (a *Arena) Concat(parts ...string) string {
	n := 0
	for _, part := range parts {
		n += len(part)
	}
	buf := a.Alloc(n)[:0]
	for _, part := range parts {
		buf = append(buf, part...)
	}
	return view(buf)
}

// Int formats n in decimal.
func (a *Arena) Int(n int64) string {
	return a.End(strconv.AppendInt(a.Begin(), n, 10))
}

// Begin returns an empty buffer to append to, and End turns it into a string.
// The arena must not be used in between. A buffer that outgrows its room moves
// to the heap as any slice does.
func (a *Arena) Begin() []byte {
	a.reserve(builderRoom)
	return a.block[len(a.block):]
}

// End finishes the string that Begin started.
func (a *Arena) End(buf []byte) string {
	free := a.block[len(a.block):]
	if unsafe.SliceData(buf) == unsafe.SliceData(free) {
		a.block = a.block[:len(a.block)+len(buf)]
	} else {
		// Grow, so that the next request of this kind fits.
		a.reserve(len(buf))
	}
	return view(buf)
}

func view(b []byte) string {
	return unsafe.String(unsafe.SliceData(b), len(b))
}
