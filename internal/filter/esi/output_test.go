package esi

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/iotest"
)

// prose returns compressible text with no markup.
func prose(seed uint64, size int) string {
	random := rand.New(rand.NewPCG(seed, 0))
	var b strings.Builder
	for b.Len() < size {
		fmt.Fprintf(&b, "word%d ", random.IntN(50))
	}
	return b.String()
}

// fromBackend is a gzip body that was stored as it came.
func fromBackend(t *testing.T, text string) object {
	t.Helper()
	var body bytes.Buffer
	w := gzip.NewWriter(&body)
	if _, err := io.WriteString(w, text); errors.Join(err, w.Close()) != nil {
		t.Fatal("cannot compress")
	}
	return object{body: body.Bytes(), gzipped: true}
}

type site map[string]object

func (s site) deliver(out *Output, url string) error {
	o := s[url]
	return out.Run(o.program, pieces{bytes.NewReader(o.body)}, o.gzipped, func(i Include) error { return s.deliver(out, i.URL) })
}

func TestEveryMixOfEncodings(t *testing.T) {
	a, b, c := "<p>"+prose(1, 2000), "<p>"+prose(2, 500), prose(3, 70_000)
	packed := Options{Gzip: true, GzipLevel: 6}
	forms := func(page string) []object {
		return []object{store(t, page, Options{}, whole), store(t, page, packed, whole)}
	}
	leaves := []object{
		{body: []byte(c)},
		fromBackend(t, c),
		store(t, c, Options{Gzip: true, GzipLevel: 9, AlwaysProgram: true}, whole),
	}
	want := a + b + c + b + a + "x"
	for i, top := range forms(a + `<esi:include src="/middle"/><esi:remove>` + a + `</esi:remove>` + a + `<esi:include src="/x"/><esi:include src="/empty"/>`) {
		for j, middle := range forms(b + `<esi:include src="/leaf"/>` + b) {
			for k, leaf := range leaves {
				s := site{"/": top, "/middle": middle, "/leaf": leaf, "/x": fromBackend(t, "x"), "/empty": {gzipped: true}}
				for _, gzipOutput := range []bool{false, true} {
					var response bytes.Buffer
					out := NewOutput(&response, gzipOutput)
					if err := errors.Join(s.deliver(out, "/"), out.Close()); err != nil {
						t.Fatal(err)
					}
					if plainText(t, response.Bytes(), gzipOutput) != want {
						t.Errorf("forms %d, %d, %d to gzip %v: wrong text", i, j, k, gzipOutput)
					}
					if gzipOutput && i > 0 && j > 0 && k > 0 && response.Len() > len(want)/2 {
						t.Errorf("leaf %d: %d bytes of gzip for %d of text", k, response.Len(), len(want))
					}
				}
			}
		}
	}
}

func TestStitchingCopiesStoredBytes(t *testing.T) {
	fragment := store(t, prose(1, 5000), Options{Gzip: true, GzipLevel: 9, AlwaysProgram: true}, whole)
	var response bytes.Buffer
	out := NewOutput(&response, true)
	if err := errors.Join(site{"/": fragment}.deliver(out, "/"), out.Close()); err != nil {
		t.Fatal(err)
	}
	if !bytes.Equal(response.Bytes(), fragment.body) {
		t.Error("the response is not the stored stream")
	}
}

func TestResponseSurvivesBrokenFragment(t *testing.T) {
	text := prose(1, 200_000)
	packed := fromBackend(t, text).body
	for name, c := range map[string]struct {
		start   []byte
		gzipped bool
	}{
		"plain": {[]byte(text[:100]), false}, "gzip": {packed[:len(packed)/2], true}, "no header": {nil, true}, "not gzip": {[]byte(text), true},
	} {
		var response bytes.Buffer
		out := NewOutput(&response, true)
		if out.Fragment(pieces{io.MultiReader(bytes.NewReader(c.start), iotest.ErrReader(errBroken))}, c.gzipped) == nil {
			t.Errorf("%s: no error", name)
		}
		if err := errors.Join(out.Err(), out.Fragment(pieces{strings.NewReader("!")}, false), out.Close()); err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		if sent, ok := strings.CutSuffix(plainText(t, response.Bytes(), true), "!"); !ok || !strings.HasPrefix(text, sent) {
			t.Errorf("%s: sent %.50q", name, sent)
		}
	}
}

func TestErrorsEndTheRun(t *testing.T) {
	page := store(t, "<p>"+prose(1, 500)+`<esi:include src="/"/>.`, Options{Gzip: true}, whole)
	run := func(w io.Writer, body []byte, includeErr error) (*Output, error) {
		out := NewOutput(w, true)
		return out, out.Run(page.program, pieces{bytes.NewReader(body)}, true, func(Include) error { return includeErr })
	}
	if out, err := run(io.Discard, page.body, errBroken); !errors.Is(err, errBroken) || out.Err() != nil {
		t.Errorf("failed include: %v, and Err is %v", err, out.Err())
	}
	if out, err := run(brokenWriter{}, page.body, nil); !errors.Is(err, errBroken) || out.Close() == nil {
		t.Errorf("failed write: %v", err)
	}
	if out, err := run(io.Discard, page.body[:50], nil); !errors.Is(err, io.ErrUnexpectedEOF) || out.Close() == nil {
		t.Errorf("short body: %v", err)
	}
}

func TestCorruptProgram(t *testing.T) {
	for _, p := range []Program{{0x80}, {0, 9}, {0, opText, 1}, {flagGzip, opText, 0, 1}, {0, opInclude, 0, 5, 'a'}} {
		err := NewOutput(io.Discard, false).Run(p, pieces{strings.NewReader("body")}, false, nil)
		if !errors.Is(err, errBadProgram) {
			t.Errorf("%v: got %v", p, err)
		}
	}
}

// FuzzProgram holds that a damaged program, as a disk could return, sends nothing
// but parts of its own body, in order.
func FuzzProgram(f *testing.F) {
	const page = `<p>one<esi:remove>two</esi:remove>three<esi:include src="http://a/b" onerror="continue"/>four`
	plain, packed := store(f, page, Options{}, whole), store(f, page, Options{Gzip: true}, whole)
	f.Add([]byte(plain.program))
	f.Add([]byte(packed.program))
	f.Fuzz(func(t *testing.T, program []byte) {
		for _, o := range []object{plain, packed} {
			var sent bytes.Buffer
			// Any error will do: what was sent before it is what counts.
			_ = NewOutput(&sent, false).Run(program, pieces{bytes.NewReader(o.body)}, o.gzipped, func(Include) error { return nil })
			rest := page
			for _, c := range sent.Bytes() {
				var found bool
				if _, rest, found = strings.Cut(rest, string(c)); !found {
					t.Fatalf("sent %q", &sent)
				}
			}
		}
	})
}

func TestChecksumCombines(t *testing.T) {
	text := []byte(prose(1, 70_000))
	for _, at := range []int{0, 1, 255, 4096, len(text) - 1, len(text)} {
		second := newChecksum(crc32.ChecksumIEEE(text[at:]), int64(len(text)-at))
		if got, want := second.after(crc32.ChecksumIEEE(text[:at])), crc32.ChecksumIEEE(text); got != want {
			t.Errorf("cut at %d: %08x, want %08x", at, got, want)
		}
	}
}

// pieces is a Body that yields what each read of a reader does.
type pieces struct{ io.Reader }

func (p pieces) Next() ([]byte, error) {
	buf := make([]byte, 1000)
	n, err := io.ReadAtLeast(p, buf, 1)
	return buf[:n], err
}
