package escape

import "testing"

func TestEscaping(t *testing.T) {
	for _, c := range []struct{ text, line, lines string }{
		{"", "", ""},
		{"café\t\\.png$ \"日本\" \ufffd", "café\t\\.png$ \"日本\" \ufffd", "café\t\\.png$ \"日本\" \ufffd"},
		{"a\nb\r\nc\r", `a\nb\r\nc\r`, "a\nb\r\nc\\r"},
		{"\x1b[2J\x00\x7f", `\x1b[2J\x00\x7f`, `\x1b[2J\x00\x7f`},
		{"\u009b\u2028\u202e", `\u009b\u2028\u202e`, `\u009b\u2028\u202e`},
		{"caf\xe9\x9b\n", `caf\xe9\x9b\n`, "caf\\xe9\\x9b\n"},
	} {
		if got := Line(c.text); got != c.line {
			t.Errorf("Line(%q) = %q, want %q", c.text, got, c.line)
		}
		if got := Lines(c.text); got != c.lines {
			t.Errorf("Lines(%q) = %q, want %q", c.text, got, c.lines)
		}
	}
}
