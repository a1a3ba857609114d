package esi

import (
	"encoding/binary"
	"hash/crc32"
	"io"
	"sync"

	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/gzip"
)

const (
	// gzipHeader has no name and no time, and says Unix.
	gzipHeader = "\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\x03"
	// finalBlock is the empty deflate block that ends a stream.
	finalBlock = "\x03\x00"
	// maxLiteralBlock is the most that an uncompressed deflate block holds.
	maxLiteralBlock = 0xffff
	// minCompressed is the size below which a stretch, having no history to refer
	// to, gains nothing from compression. Most tags are below it.
	minCompressed = 96
)

// appendLiteralHeader starts an uncompressed block of n bytes on a byte boundary.
func appendLiteralHeader(dst []byte, n int) []byte {
	return append(dst, 0, byte(n), byte(n>>8), ^byte(n), ^byte(n>>8))
}

func appendTrailer(dst []byte, crc uint32, size int64) []byte {
	dst = binary.LittleEndian.AppendUint32(append(dst, finalBlock...), crc)
	return binary.LittleEndian.AppendUint32(dst, uint32(size))
}

// compressors pools one kind of flate.Writer per level, as each is about 1 MiB.
var compressors [flate.BestCompression + 1]sync.Pool

// compressor packs a stretch.
type compressor interface {
	io.Writer
	Flush() error
}

// stateless is a compressor that holds no memory between writes, and packs less well.
type stateless struct{ out io.Writer }

func (s stateless) Write(text []byte) (int, error) {
	return len(text), flate.StatelessDeflate(s.out, text, false, nil)
}

// Flush has nothing to do, since each write ends on a byte boundary.
func (stateless) Flush() error { return nil }

func borrowCompressor(w io.Writer, level int) compressor {
	if level == gzip.StatelessCompression {
		return stateless{w}
	}
	if c, ok := compressors[level].Get().(*flate.Writer); ok {
		c.Reset(w)
		return c
	}
	c, _ := flate.NewWriter(w, level) // fails only for a level that has no pool
	return c
}

// packer writes a gzip stream whose stretches can be sent on their own: each
// gets a fresh compressor, and ends with a flush to a byte boundary.
type packer struct {
	out        countingWriter
	level      int
	compressor compressor // nil while the stretch is short
	short      []byte     // the stretch so far, while it is short

	start      int64 // of the current stretch in the stream
	crc        uint32
	size       int64
	streamCRC  uint32
	streamSize int64
}

// newPacker takes a writer that keeps its errors for the caller to collect.
func newPacker(w io.Writer, level int) *packer {
	p := &packer{out: countingWriter{w: w}, level: level}
	_, _ = io.WriteString(&p.out, gzipHeader)
	p.start = p.out.n
	return p
}

func (p *packer) write(text []byte) {
	p.crc = crc32.Update(p.crc, crc32.IEEETable, text)
	p.size += int64(len(text))
	if p.size < minCompressed {
		p.short = append(p.short, text...)
		return
	}
	if p.compressor == nil {
		p.compressor = borrowCompressor(&p.out, p.level)
		_, _ = p.compressor.Write(p.short)
	}
	_, _ = p.compressor.Write(text)
}

// cut ends a stretch and returns its place in the stream.
func (p *packer) cut() (start, size int64, sum checksum) {
	if p.compressor != nil {
		_ = p.compressor.Flush()
		if p.level != gzip.StatelessCompression {
			compressors[p.level].Put(p.compressor)
		}
	} else {
		_, _ = p.out.Write(append(appendLiteralHeader(nil, len(p.short)), p.short...))
	}
	start, sum = p.start, newChecksum(p.crc, p.size)
	p.streamCRC = sum.after(p.streamCRC)
	p.streamSize += p.size
	p.compressor, p.short, p.start, p.crc, p.size = nil, p.short[:0], p.out.n, 0, 0
	return start, p.out.n - start, sum
}

// close follows the last cut.
func (p *packer) close() {
	_, _ = p.out.Write(appendTrailer(nil, p.streamCRC, p.streamSize))
}

type countingWriter struct {
	w io.Writer
	n int64
}

func (c *countingWriter) Write(p []byte) (int, error) {
	n, err := c.w.Write(p)
	c.n += int64(n)
	return n, err
}

// checksum extends a running CRC-32 by a stretch without reading the stretch.
//
// A CRC is a remainder of polynomials over GF(2), and is linear: for B of n
// bytes, crc(A‖B) = crc(A)·x^8n + crc(B). The power is worked out once, when
// the stretch is stored, which leaves one multiplication for each delivery.
type checksum struct {
	crc   uint32
	shift uint32 // x^8n
}

// CRC-32 keeps its polynomials reflected: the top bit stands for x^0.
const (
	polynomialOne = 1 << 31
	polynomialX8  = polynomialOne >> 8
)

func newChecksum(crc uint32, size int64) checksum {
	sum := checksum{crc: crc, shift: polynomialOne}
	for square := uint32(polynomialX8); size > 0; size >>= 1 {
		if size&1 != 0 {
			sum.shift = multiply(sum.shift, square)
		}
		square = multiply(square, square)
	}
	return sum
}

// after returns the CRC of a text whose CRC is before, followed by the stretch.
func (c checksum) after(before uint32) uint32 {
	return multiply(before, c.shift) ^ c.crc
}

// multiply returns a·b modulo the CRC-32 polynomial.
func multiply(a, b uint32) (product uint32) {
	for ; a != 0; a <<= 1 {
		product ^= b * (a >> 31)
		b = b>>1 ^ crc32.IEEE*(b&1)
	}
	return product
}
