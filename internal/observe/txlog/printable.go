package txlog

import (
	"encoding/binary"
	"unicode/utf8"

	"cached/internal/base/escape"
)

// verbatim holds the tags whose text is never escaped.
var verbatim = [1 << 8]bool{
	// Varnish's tools print these as hex, or with escapes of their own.
	Debug: true, Hash: true, HTTPGarbage: true, H2RxHdr: true, H2RxBody: true, H2TxHdr: true, H2TxBody: true,
	// A reply keeps its lines, which queries match. The daemon escapes these itself.
	CLI: true,
	// These hold only our own words, and every hit has them.
	Begin: true, End: true, Link: true, VCLCall: true, VCLReturn: true,
}

// printable returns as much of text as a record can hold, in a form that is safe
// to print. varnishlog prints it as it is, so a line feed would forge a record,
// and an escape sequence would reach the reader's terminal.
func (b *Buffer) printable(tag Tag, text string) string {
	if clipped := b.clip(text); verbatim[tag] || isPlain(clipped) {
		return clipped
	}
	return b.escaped(text)
}

func (b *Buffer) escaped(text string) string {
	// Half a character would be escaped, which allocates.
	end := min(len(text), b.maxText)
	for limit := min(len(text), end+utf8.UTFMax); end < limit && !utf8.RuneStart(text[end]); {
		end++
	}
	return b.clip(escape.Line(text[:end]))
}

// isPlain reports whether text is all printable ASCII. It runs on most records
// of a hit, so it takes eight bytes at a time (see BenchmarkRequest).
func isPlain(text string) bool {
	if len(text) < 8 {
		for i := range len(text) {
			if text[i]-' ' > '~'-' ' {
				return false
			}
		}
		return true
	}
	const ones, highBits = 0x0101010101010101, 0x8080808080808080
	// Taking away a space, or adding one, sets the high bit of a byte that is out
	// of range. Only such a byte can carry into its neighbour.
	word := binary.LittleEndian.Uint64([]byte(text[len(text)-8:]))
	outside := (word - ' '*ones) | (word + ones)
	for ; len(text) > 8; text = text[8:] {
		word = binary.LittleEndian.Uint64([]byte(text[:8]))
		outside |= (word - ' '*ones) | (word + ones)
	}
	return outside&highBits == 0
}
