package proto_test

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"cached/proto"
)

var splitCases = []struct {
	line string
	want []string
	err  error
}{
	{line: ""},
	{line: " \t\v\f "},
	{line: "ban  req.url\t== /a ", want: []string{"ban", "req.url", "==", "/a"}},
	{line: `"a b" "" "c"`, want: []string{"a b", "", "c"}},
	{line: `"a"b`, want: []string{"a", "b"}},
	{line: `'a b' #c`, want: []string{"'a", "b'", "#c"}},
	{line: `a\tb\nc\rd\\e\"f`, want: []string{"a\tb\nc\rd\\e\"f"}},
	{line: `"\"" \\.png$`, want: []string{`"`, `\.png$`}},
	{line: `\101\x42\7 \1018 \777 \xfF0`, want: []string{"AB\a", "A8", "\xff", "\xff0"}},
	{line: `a\0b \x00 c`, want: []string{"a", "", "c"}},
	{line: "caf\xe9 \u00a0\u0085", want: []string{"caf\xe9", "\u00a0\u0085"}},
	{line: `\.png$`, err: proto.ErrBackslash},
	{line: `a\ b`, err: proto.ErrBackslash},
	{line: `a\`, err: proto.ErrBackslash},
	{line: `\8`, err: proto.ErrBackslash},
	{line: `\x4`, err: proto.ErrBackslash},
	{line: `\x+1`, err: proto.ErrBackslash},
	{line: `a\0\q`, err: proto.ErrBackslash},
	{line: `"a`, err: proto.ErrOpenQuote},
	{line: `"`, err: proto.ErrOpenQuote},
	{line: `"a\"`, err: proto.ErrOpenQuote},
	{line: `a"b`, err: proto.ErrStrayQuote},
	{line: `"a""b"`, err: proto.ErrNoSeparator},
}

func TestSplit(t *testing.T) {
	for _, c := range splitCases {
		if got, err := proto.Split(c.line); !slices.Equal(got, c.want) || !errors.Is(err, c.err) {
			t.Errorf("Split(%q) = %q, %v; want %q, %v", c.line, got, err, c.want, c.err)
		}
	}
}

func TestSplitLimitsWords(t *testing.T) {
	line := strings.Repeat("a ", proto.MaxWords)
	if words, err := proto.Split(line); err != nil || len(words) != proto.MaxWords {
		t.Errorf("at the limit: %d words, %v", len(words), err)
	}
	if _, err := proto.Split(line + "a"); !errors.Is(err, proto.ErrTooManyWords) {
		t.Errorf("past the limit: %v", err)
	}
}

func TestJoin(t *testing.T) {
	got := proto.Join("ban", `\.png$`, "a b", `"`, "", "x\r\ny\x1b", "é")
	if want := `ban \\.png$ a\x20b \" "" x\r\ny\x1b é`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

// FuzzSplit checks that quoting undoes splitting, and splitting undoes quoting.
func FuzzSplit(f *testing.F) {
	for _, c := range splitCases {
		f.Add(c.line)
	}
	f.Fuzz(func(t *testing.T, text string) {
		roundTrip := func(words []string) {
			line := proto.Join(words...)
			if strings.ContainsAny(line, "\r\n\x00") {
				t.Fatalf("Join(%q) = %q is not one line", words, line)
			}
			if again, err := proto.Split(line); err != nil || !slices.Equal(again, words) {
				t.Fatalf("Split(Join(%q)) = %q, %v", words, again, err)
			}
		}
		if words, err := proto.Split(text); err == nil {
			roundTrip(words)
		}
		if words := strings.Split(text, "\x00"); len(words) <= proto.MaxWords {
			roundTrip(words)
		}
	})
}
