package http1

import (
	"math"

	"cached/internal/wire/header"
)

const (
	// maxChunkLine bounds a chunk's size line, extensions included.
	maxChunkLine = 4 << 10
	// maxTrailerBytes bounds the fields after the last chunk, which are dropped.
	maxTrailerBytes = 32 << 10
)

type chunkState uint8

const (
	beforeSize chunkState = iota
	inSize
	afterSize
	inExtension
	inData
	afterData
	beforeTrailer
	inTrailerName
	inTrailerValue
	chunksEnded
)

// chunkDecoder follows the framing of a chunked body byte by byte, so that it
// needs no buffer and fails at the first byte that is wrong.
type chunkDecoder struct {
	// strict demands CRLF and forbids blanks before a size. It is set for
	// requests, which may have passed a proxy that reads a bare LF differently.
	strict bool
	state  chunkState
	sawCR  bool
	size   int64 // the size read so far; in inData, the bytes still to come
	used   int   // bytes of the current size line, or of all trailers
}

// skipFraming consumes p up to the next data or the end of the body.
func (d *chunkDecoder) skipFraming(p []byte) (n int, err error) {
	for ; n < len(p) && d.state != inData && d.state != chunksEnded; n++ {
		if fault := d.step(p[n]); fault != "" {
			return n, &BodyError{Text: fault}
		}
	}
	return n, nil
}

// consume notes that n bytes of data have been read.
func (d *chunkDecoder) consume(n int) {
	d.size -= int64(n)
	if d.size == 0 {
		d.state = afterData
	}
}

// step takes one byte of framing and names the fault, if there is one.
func (d *chunkDecoder) step(c byte) (fault string) {
	d.used++
	switch {
	case d.state < inData && d.used > maxChunkLine:
		return "chunked header too long"
	case d.used > maxTrailerBytes:
		return "chunked trailer too long"
	case d.state == beforeSize:
		return d.startSize(c)
	case c == '\n' && (d.sawCR || !d.strict):
		d.sawCR = false
		return d.endLine()
	case d.sawCR:
		return d.strayByte()
	case c == '\r':
		d.sawCR = true
		return ""
	case isControl(c):
		return d.strayByte()
	case d.state < inData:
		return d.sizeLineByte(c)
	}
	return d.tailByte(c)
}

func (d *chunkDecoder) startSize(c byte) (fault string) {
	digit, isHex := hexValue(c)
	switch {
	case isHex:
		d.state, d.size = inSize, digit
	case d.strict || !isBlank(c) && c != '\r' && c != '\n':
		return "chunked header non-hex"
	}
	return ""
}

func (d *chunkDecoder) sizeLineByte(c byte) (fault string) {
	digit, isHex := hexValue(c)
	switch {
	case d.state == inExtension:
	case d.state == inSize && isHex:
		if d.size > math.MaxInt64>>4 {
			return "bogusly large chunk size"
		}
		d.size = d.size<<4 | digit
	case isBlank(c):
		d.state = afterSize
	case c == ';':
		d.state = inExtension
	default:
		return d.strayByte()
	}
	return ""
}

// tailByte takes a byte after a chunk's data or after the last chunk.
func (d *chunkDecoder) tailByte(c byte) (fault string) {
	switch {
	case d.state == inTrailerValue:
	case d.state == inTrailerName && c == ':':
		d.state = inTrailerValue
	case d.state != afterData && header.IsToken(string(rune(c))):
		d.state = inTrailerName
	default:
		return d.strayByte()
	}
	return ""
}

func (d *chunkDecoder) endLine() (fault string) {
	switch d.state {
	case afterData:
		d.state, d.used = beforeSize, 0
	case beforeTrailer:
		d.state = chunksEnded
	case inTrailerName:
		return d.strayByte()
	case inTrailerValue:
		d.state = beforeTrailer
	default:
		d.state, d.used = inData, 0
		if d.size == 0 {
			d.state = beforeTrailer
		}
	}
	return ""
}

// strayByte names the fault of a line that should have ended.
func (d *chunkDecoder) strayByte() string {
	if d.state < inData {
		return "chunked header no NL"
	}
	return "chunked tail no NL"
}

func hexValue(c byte) (value int64, ok bool) {
	switch lower := c | 0x20; {
	case isDigit(c):
		return int64(c - '0'), true
	case 'a' <= lower && lower <= 'f':
		return int64(lower-'a') + 10, true
	}
	return 0, false
}
