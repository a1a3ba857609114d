package disk

import (
	"bytes"
	"testing"
)

// FuzzParsers checks that whatever a parser accepts is what would be written.
func FuzzParsers(f *testing.F) {
	f.Add([]byte(formatText(formatVersion)))
	f.Add([]byte("cached store 3\n"))
	f.Add([]byte(bodiesName(77)))
	f.Add(append([]byte(markerWord), encode(witnessKind, witness{3, 4})...))
	f.Add(encode(headerKind, header{Commit: 5, Closed: true})[sealSize:])
	frame := frameHeader(9, []byte("body"))
	f.Add(append(frame[:], "body"...))
	f.Add(extentAt(7, 1<<33).append(nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		same := func(what string, written []byte) {
			if !bytes.Equal(written, data) {
				t.Errorf("%s: accepted %q for %q", what, data, written)
			}
		}
		if checkFormat(string(data)) == nil && string(data) != formatText(1) {
			same("format", []byte(formatText(formatVersion)))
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
		if validFrame(9, data) {
			header := frameHeader(9, data[frameHeaderSize:])
			same("frame", append(header[:], data[frameHeaderSize:]...))
		}
		if at, record, ok := cutExtent(data); ok {
			same("extent", append(at.append(nil), record...))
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
