package disk

import (
	"bytes"
	"testing"
)

// FuzzParsers checks that whatever a parser accepts is what would be written.
func FuzzParsers(f *testing.F) {
	f.Add([]byte(formatText()))
	f.Add([]byte("cached store 2\n"))
	f.Add([]byte(bodiesName(77)))
	f.Add(append([]byte(markerWord), encode(witnessKind, witness{3, 4})...))
	f.Add(encode(headerKind, header{Commit: 5, Closed: true})[sealSize:])
	frame := frameHeader(9, [][]byte{[]byte("body")})
	f.Add(append(frame[:], "body"...))
	f.Fuzz(func(t *testing.T, data []byte) {
		same := func(what string, written []byte) {
			if !bytes.Equal(written, data) {
				t.Errorf("%s: accepted %q for %q", what, data, written)
			}
		}
		if checkFormat(string(data)) == nil {
			same("format", []byte(formatText()))
		}
		if number, ok := parseBodiesName(string(data)); ok {
			number, _ = splitLocation(locationOf(number, 0))
			same("name", []byte(bodiesName(number)))
		}
		if w, err := parseMarker(data); err == nil {
			same("marker", append([]byte(markerWord), encode(witnessKind, w)...))
		}
		if entry, err := parseFileEntry(data); err == nil {
			same("file entry", entry.encode())
		}
		body := [][]byte{make([]byte, max(0, len(data)-frameHeaderSize))}
		if readFrame(bytes.NewReader(data), 0, 9, body) == nil {
			frame := frameHeader(9, body)
			same("frame", append(frame[:], body[0]...))
		}
		if h, err := decode[header](headerKind, headerKind.seal(nil, data)); err == nil {
			if again, _ := decode[header](headerKind, encode(headerKind, h)); again != h {
				t.Errorf("header %+v became %+v", h, again)
			}
		}
		if _, ok := recordsKind.unseal(numberKey(2), recordsKind.seal(numberKey(1), data)); ok {
			t.Error("a value is valid under another key")
		}
	})
}
