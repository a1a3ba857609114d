package http2

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	oracle "golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"cached/internal/base/arena"
)

// parseAll describes the frames of a connection, with the pieces of DATA joined.
func parseAll(src io.Reader) (frames []string, err error) {
	p := Parser{MaxFrame: DefaultFrameSize, MaxBlock: 64 << 10}
	var data []byte
	lacking := 0
	for {
		f, err := p.Next()
		switch {
		case err != nil:
			return frames, err
		case f == nil:
			if err := p.Fill(src); err != nil {
				return frames, err
			}
		case f.Type == Data:
			data, lacking = append(data, f.Payload...), lacking+f.Length-f.Padding-len(f.Payload)
			if lacking == 0 {
				frames, data = append(frames, describe(Data, f.Stream, f.Flags&EndStream != 0, data)), nil
			}
		case f.Type == Headers:
			frames = append(frames, describe(Headers, f.Stream, f.Flags&EndStream != 0, f.Payload))
		default:
			frames = append(frames, describe(f.Type, f.Stream, false, nil))
		}
	}
}

func describe(kind Type, stream uint32, ends bool, payload []byte) string {
	return fmt.Sprintf("%d %d %v %q", kind, stream, ends, payload)
}

// parseByOracle is parseAll by x/net's framer, up to its first error.
func parseByOracle(input []byte) (frames []string) {
	framer := oracle.NewFramer(nil, bytes.NewReader(input))
	framer.SetMaxReadFrameSize(DefaultFrameSize)
	var block []byte
	var ends bool
	for {
		frame, err := framer.ReadFrame()
		if err != nil {
			return frames
		}
		h := frame.Header()
		switch f := frame.(type) {
		case *oracle.DataFrame:
			frames = append(frames, describe(Data, h.StreamID, f.StreamEnded(), f.Data()))
			continue
		case *oracle.HeadersFrame:
			block, ends = slices.Clone(f.HeaderBlockFragment()), f.StreamEnded()
		case *oracle.ContinuationFrame:
			block = append(block, f.HeaderBlockFragment()...)
		default:
			frames = append(frames, describe(Type(h.Type), h.StreamID, false, nil))
			continue
		}
		if h.Flags.Has(endHeaders) {
			frames = append(frames, describe(Headers, h.StreamID, ends, block))
		}
	}
}

func FuzzParser(f *testing.F) {
	long := bytes.Repeat([]byte("long"), 1500)
	for _, frames := range [][]byte{
		AppendFrame(nil, Data, padded|EndStream, 1, []byte("\x02body\x00\x00")),
		AppendFrame(AppendFrame(nil, Data, 0, 1, long), Data, padded, 1, []byte("\x09short")),
		AppendFrame(nil, Headers, padded|hasPriority|endHeaders, 3, []byte("\x01\x00\x00\x00\x03\x10\x82\x00")),
		AppendFrame(AppendFrame(AppendFrame(nil, Headers, EndStream, 1, long), continuation, 0, 1, nil), continuation, endHeaders, 1, []byte("end")),
		AppendFrame(AppendFrame(nil, Headers, 0, 1, nil), Ping, 0, 0, []byte("12345678")),
		AppendReset(AppendWindowUpdate(AppendGoAway(nil, 1, NoError, "bye"), 0, 1), 1, Cancel),
		AppendFrame(AppendFrame(nil, 0x77, 0xff, 2, long), Priority, 0, 5, []byte("\x00\x00\x00\x01\x10")),
	} {
		f.Add(frames)
	}
	f.Fuzz(func(t *testing.T, frames []byte) {
		input := append(AppendSettings([]byte(Preface)), frames...)
		whole, err := parseAll(bytes.NewReader(input))
		bytewise, bytewiseErr := parseAll(iotest.OneByteReader(bytes.NewReader(input)))
		if !slices.Equal(whole, bytewise) || err.Error() != bytewiseErr.Error() {
			t.Fatalf("at once: %v, %v\nbyte by byte: %v, %v", whole, err, bytewise, bytewiseErr)
		}
		// Each refuses some frames that the other leaves to its caller.
		want := parseByOracle(input[len(Preface):])
		if n := min(len(whole), len(want)); !slices.Equal(whole[:n], want[:n]) || err == io.EOF && n < len(want) { //nolint:errorlint // It is the reader's own.
			t.Fatalf("got %v, %v\nwant %v", whole, err, want)
		}
	})
}

func FuzzDecoder(f *testing.F) {
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for i, name := range []string{":path", "cookie", "x-own", "x-own", "cookie", "x-other"} {
		_ = encoder.WriteField(hpack.HeaderField{Name: name, Value: strings.Repeat("a~", i*i*3), Sensitive: i%2 == 1})
		f.Add(slices.Clone(block.Bytes()))
	}
	f.Add([]byte("\x20\x3f\x01\x82"))
	f.Fuzz(func(t *testing.T, block []byte) {
		ours, theirs := NewDecoder(DefaultTableSize), hpack.NewDecoder(DefaultTableSize, nil)
		for range 2 { // The second finds what the first has left in the table.
			var got []hpack.HeaderField
			err := ours.decode(block, new(arena.Arena), func(name, value string) { got = append(got, hpack.HeaderField{Name: name, Value: value}) })
			want, wantErr := theirs.DecodeFull(block)
			if fmt.Sprint(err) == "HPACK: "+errLateResize.Error() || strings.Contains(fmt.Sprint(wantErr), "beginning of a header block") {
				return // hpack takes some late changes of size, and refuses some pairs of early ones.
			}
			if (err == nil) != (wantErr == nil) {
				t.Fatalf("got %v, want %v", err, wantErr)
			}
			if err != nil {
				return
			}
			if !slices.EqualFunc(got, want, func(a, b hpack.HeaderField) bool { return a.Name == b.Name && a.Value == b.Value }) {
				t.Fatalf("got %v, want %v", got, want)
			}
		}
	})
}

func TestResponseKeepsItsFields(t *testing.T) {
	names := strings.Fields(`Accept-Ranges Access-Control-Allow-Origin Age Cache-Control Content-Disposition Content-Encoding Content-Language
		Content-Length Content-Range Content-Type Date ETag Expires Last-Modified Link Location Server Set-Cookie Strict-Transport-Security Vary Via X-Own`)
	r := BeginResponse([]byte("before"), 5, 404, true)
	want := []hpack.HeaderField{{Name: ":status", Value: "404"}, {Name: "a", Value: "b  c: d"}}
	r.Add("A", " b\r\nc: d\x00")
	r.Add("no token", "dropped")
	for i, name := range names {
		value := strings.Repeat("v", 10*i*i)
		r.Add(name, value)
		want = append(want, hpack.HeaderField{Name: strings.ToLower(name), Value: value})
	}
	framer := oracle.NewFramer(nil, bytes.NewReader(r.End()[len("before"):]))
	framer.SetMaxReadFrameSize(DefaultFrameSize)
	framer.ReadMetaHeaders = hpack.NewDecoder(DefaultTableSize, nil)
	frame, err := framer.ReadFrame()
	if err != nil {
		t.Fatal(err)
	}
	if got := frame.(*oracle.MetaHeadersFrame); got.StreamID != 5 || !slices.Equal(got.Fields, want) {
		t.Errorf("stream %d has %.40v", got.StreamID, got.Fields)
	}
}
