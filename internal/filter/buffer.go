package filter

import (
	"errors"
	"io"
	"sync"

	"cached/memory"
)

// What a codec takes, as measured.
const (
	CompressorSize   = 1 << 20
	DecompressorSize = 64 << 10
)

type (
	smallBuffer [4 << 10]byte
	largeBuffer [64 << 10]byte
)

var (
	smallBuffers = sync.Pool{New: func() any { return new(smallBuffer) }}
	largeBuffers = sync.Pool{New: func() any { return new(largeBuffer) }}
)

// Buffer is for copying a body. It is large while data comes quickly and the budget
// has room, and otherwise small enough to be part of what every connection takes.
type Buffer struct {
	small  *smallBuffer
	large  *largeBuffer
	memory memory.Reservation
	filled int // by the last read
}

// NewBuffer returns a buffer for a body of that length, or -1. It must be released.
func NewBuffer(budget *memory.Budget, length int64) *Buffer {
	b := &Buffer{small: smallBuffers.Get().(*smallBuffer), memory: budget.Reservation(memory.Buffers)}
	b.filled = int(min(length, int64(len(b.small))))
	return b
}

// Read reads once from source. The bytes are valid until the next call.
func (b *Buffer) Read(source io.Reader) ([]byte, error) {
	switch {
	case b.filled < len(b.small):
		b.shrink()
	case b.large == nil:
		if b.memory.Grow(int64(len(b.large))) == nil {
			b.large = largeBuffers.Get().(*largeBuffer)
		}
	}
	buf := b.small[:]
	if b.large != nil {
		buf = b.large[:]
	}
	var err error
	b.filled, err = source.Read(buf)
	return buf[:b.filled], err
}

// Spare returns the large buffer, for a use between two reads, or nil if data does not come quickly.
func (b *Buffer) Spare() []byte {
	if b.large == nil || b.filled < len(b.small) {
		return nil
	}
	return b.large[:]
}

func (b *Buffer) shrink() {
	if b.large != nil {
		largeBuffers.Put(b.large)
		b.large = nil
		b.memory.Release()
	}
}

// Release ends the use of b.
func (b *Buffer) Release() {
	b.shrink()
	smallBuffers.Put(b.small)
}

// Copy is [io.Copy] with a Buffer.
func Copy(budget *memory.Budget, to io.Writer, from io.Reader) (written int64, err error) {
	buf := NewBuffer(budget, -1)
	defer buf.Release()
	for {
		piece, readErr := buf.Read(from)
		if _, err := to.Write(piece); err != nil {
			return written, err
		}
		written += int64(len(piece))
		if errors.Is(readErr, io.EOF) {
			return written, nil
		} else if readErr != nil {
			return written, readErr
		}
	}
}
