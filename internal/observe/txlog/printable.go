package txlog

import (
	"encoding/binary"
	"slices"
	"unicode/utf8"

	"cached/internal/base/escape"
)

// verbatim holds the tags whose text is never escaped.
var verbatim = [1 << 8]bool{
	// Varnish's tools print these as hex, or with escapes of their own.
	Debug: true, Hash: true, HTTPGarbage: true, H2RxHdr: true, H2RxBody: true, H2TxHdr: true, H2TxBody: true,
	// A reply keeps its lines, which queries match. The daemon escapes these itself.
	CLI: true,
}

// appendPrintable appends as much of text as a record can hold, in a form that is safe
// to print. varnishlog prints it as it is, so a line feed would forge a record,
// and an escape sequence would reach the reader's terminal.
func (b *Buffer) appendPrintable(dst []byte, tag Tag, text string) []byte {
	start, clipped := len(dst), b.clip(text)
	dst = slices.Grow(dst, len(clipped))[:start+len(clipped)]
	plain := copyPlain(dst[start:], clipped)
	if plain || verbatim[tag] {
		return dst
	}
	return append(dst[:start], b.escaped(text)...)
}

func (b *Buffer) escaped(text string) string {
	// Half a character would be escaped, which allocates.
	end := min(len(text), b.maxText)
	for limit := min(len(text), end+utf8.UTFMax); end < limit && !utf8.RuneStart(text[end]); {
		end++
	}
	return b.clip(escape.Line(text[:end]))
}

// copyPlain copies text, and reports whether it is all printable ASCII. It runs on most
// records of a hit, so it does both at once, eight bytes at a time (see BenchmarkRequest).
func copyPlain(dst []byte, text string) bool {
	dst = dst[:len(text)]
	if len(text) < 8 {
		highest := byte(0)
		for i, c := range []byte(text) {
			dst[i], highest = c, max(highest, c-' ')
		}
		return highest <= '~'-' '
	}
	const ones, highBits = 0x0101010101010101, 0x8080808080808080
	var outside uint64
	for i, last := 0, len(text)-8; ; i += 8 {
		i = min(i, last)
		word := binary.LittleEndian.Uint64([]byte(text[i : i+8]))
		binary.LittleEndian.PutUint64(dst[i:i+8], word)
		// Taking away a space, or adding one, sets the high bit of a byte that is out
		// of range. Only such a byte can carry into its neighbour.
		outside |= (word - ' '*ones) | (word + ones)
		if i == last {
			return outside&highBits == 0
		}
	}
}
