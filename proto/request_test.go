package proto_test

import (
	"errors"
	"io"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"

	"cached/proto"
)

func readAll(r *proto.Reader) (requests [][]string, err error) {
	for {
		request, err := r.Next()
		if err != nil {
			return requests, err
		}
		requests = append(requests, request.Words)
	}
}

var readerCases = []struct {
	name, input       string
	script, anonymous bool
	want              [][]string
	err               error
}{
	{name: "line endings", input: "a\nb\r\n\n \t c\rd 1\n ", want: [][]string{{"a"}, {"b"}, {"c"}, {"d", "1"}}, err: io.EOF},
	{name: "one dash is dropped", input: "-a\n- b\n--c\n-\n", want: [][]string{{"a"}, {"b"}, {"-c"}, nil}, err: io.EOF},
	{name: "cut short", input: "a\nban req.url ~ /", want: [][]string{{"a"}}, err: io.ErrUnexpectedEOF},
	{name: "document", input: "a << E\n\\q \"\n\nE\nb\n", want: [][]string{{"a", "\\q \"\n\n"}, {"b"}}, err: io.EOF},
	{name: "empty document", input: "a << E\nE\n", want: [][]string{{"a", ""}}, err: io.EOF},
	{name: "tag in mid-line", input: "a << EOF\nEOF x\nabcEOF\n", want: [][]string{{"a", "EOF x\nabc"}}, err: io.EOF},
	{name: "broken match", input: "a << EOF\nEEOF\nEOF\n", want: [][]string{{"a", "EEOF\n"}}, err: io.EOF},
	{name: "CRLF document", input: "a << E\r\nx\r\nE\r\nb\r\n", want: [][]string{{"a", "\nx\r\n"}, {"b"}}, err: io.EOF},
	{name: "not documents", input: "a <<E\nb << \"\"\n", want: [][]string{{"a", "<<E"}, {"b", "<<", ""}}, err: io.EOF},
	{name: "open document", input: "a << E\nx\n", err: io.ErrUnexpectedEOF},
	{name: "script", script: true, input: "\ufeff a\nb << E\nx\nE", want: [][]string{{"a"}, {"b", "x\n"}}, err: io.EOF},
	{name: "comments", script: true, input: "# a << E\n  #b\nc << E\n# d\nE\n", want: [][]string{{"c", "# d\n"}}, err: io.EOF},
	{name: "UTF-16", script: true, input: "\xff\xfea\x00 \x00\xe9\x00\r\x00\n\x00", want: [][]string{{"a", "é"}}, err: io.EOF},
	{name: "CRLF script", script: true, input: "a << E\r\nx\r\nE\r\n", want: [][]string{{"a", "x\r\n"}}, err: io.EOF},
	{name: "script of only a mark", script: true, input: "\ufeff\r\n", err: io.EOF},
	{name: "no document before login", anonymous: true, input: "a << E\n", want: [][]string{{"a", "<<", "E"}}, err: io.EOF},
	{
		name: "short lines before login", anonymous: true,
		input: strings.Repeat("a", 80) + "\n" + strings.Repeat("b", 81),
		want:  [][]string{{strings.Repeat("a", 80)}}, err: proto.ErrLineTooLong,
	},
}

func TestReader(t *testing.T) {
	for _, c := range readerCases {
		input := iotest.OneByteReader(strings.NewReader(c.input))
		r := proto.NewReader(input)
		if c.script {
			r = proto.NewScriptReader(input)
		}
		r.Anonymous = c.anonymous
		if got, err := readAll(r); !reflect.DeepEqual(got, c.want) || !errors.Is(err, c.err) {
			t.Errorf("%s: got %q, %v; want %q, %v", c.name, got, err, c.want, c.err)
		}
	}
}

// endless reads as an unending run of one letter.
type endless struct{}

func (endless) Read(p []byte) (int, error) { return copy(p, strings.Repeat("x", len(p))), nil }

func TestReaderLimits(t *testing.T) {
	for opening, want := range map[string]error{"a ": proto.ErrLineTooLong, "a << E\n": proto.ErrDocumentTooLong} {
		if _, err := proto.NewReader(io.MultiReader(strings.NewReader(opening), endless{})).Next(); !errors.Is(err, want) {
			t.Errorf("after %q: got %v, want %v", opening, err, want)
		}
	}
}

func TestSensitive(t *testing.T) {
	for line, want := range map[string]bool{
		"auth 00": true, `"auth" "00"`: true, "- AUTH 00": true, `auth "00`: true, `\x61uth 00`: true, "auth00": true,
		"ping": false, "help auth": false, "-": false,
	} {
		request, err := proto.NewScriptReader(strings.NewReader(line)).Next()
		if err != nil || request.Sensitive() != want {
			t.Errorf("%q: got %v, %v", line, request.Sensitive(), err)
		}
	}
}

// FuzzReader checks that a request which is passed on reads back the same.
func FuzzReader(f *testing.F) {
	for _, c := range readerCases {
		f.Add(c.input)
	}
	f.Fuzz(func(t *testing.T, input string) {
		for r := proto.NewScriptReader(strings.NewReader(input)); ; {
			request, err := r.Next()
			if err != nil {
				return
			}
			server := proto.NewReader(strings.NewReader(request.String()))
			if again, err := server.Next(); err != nil || !reflect.DeepEqual(again, request) {
				t.Fatalf("%#v reads back as %#v, %v", request, again, err)
			}
			if _, err := server.Next(); !errors.Is(err, io.EOF) {
				t.Fatalf("%q is more than one request", request)
			}
		}
	})
}
