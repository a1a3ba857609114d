package http1

import (
	"errors"
	"io"
	"os"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"

	"cached/internal/base/arena"
	"cached/internal/wire/header"
)

var roomy = Limits{HeadBytes: 256 << 10, LineBytes: 128 << 10, Fields: 64}

func newReader(src io.Reader) *Reader {
	r := new(Reader)
	r.Reset(src)
	return r
}

// eachDelivery runs test with the input arriving whole, and byte by byte.
func eachDelivery(t *testing.T, name, input string, test func(*testing.T, *Reader)) {
	t.Helper()
	t.Run(name, func(t *testing.T) {
		test(t, newReader(iotest.DataErrReader(strings.NewReader(input))))
		test(t, newReader(iotest.OneByteReader(strings.NewReader(input))))
	})
}

func fields(namesAndValues ...string) header.List {
	var list header.List
	for i := 0; i < len(namesAndValues); i += 2 {
		list.Add(namesAndValues[i], namesAndValues[i+1])
	}
	return list
}

func get(namesAndValues ...string) Head {
	return Head{Method: "GET", URL: "/", Proto: http11, Header: fields(namesAndValues...)}
}

func TestReadRequest(t *testing.T) {
	long := strings.Repeat("x", 100<<10)
	for name, c := range map[string]struct {
		input string
		want  Head
	}{
		"order and case": {"GET / HTTP/1.1\r\nb: 1\r\nA: 2\r\nB: 3\r\n\r\n", get("b", "1", "A", "2", "B", "3")},
		"bare LF":        {"GET / HTTP/1.1\nA: 1\n\n", get("A", "1")},
		"odd blanks":     {"\r\n \tGET \t /  HTTP/1.1\r\nA:1 \t\r\nB: \t2\t3\r\nC:\r\n\r\n", get("A", "1", "B", "2\t3", "C", "")},
		"folded":         {"GET / HTTP/1.1\r\nA: 1\r\n\t2\n 3\r\nB: 4\r\n \r\n\r\n", get("A", "1   2  3", "B", "4")},
		"high bytes":     {"GET / HTTP/1.1\r\nA: caf\xe9 \xff\x80\xa0\xdf\xfe\r\n\r\n", get("A", "caf\xe9 \xff\x80\xa0\xdf\xfe")},
		"long line":      {"GET / HTTP/1.1\r\nA: " + long + "\r\n\r\n", get("A", long)},
		"odd method":     {":x :y HTTP/1.1\r\n\r\n", Head{Method: ":x", URL: ":y", Proto: http11}},
		"lower case":     {"purge * http/1.0\r\n\r\n", Head{Method: "purge", URL: "*", Proto: http10}},
	} {
		eachDelivery(t, name, c.input+"next", func(t *testing.T, r *Reader) {
			var h Head
			n, err := r.ReadRequest(&h, new(arena.Arena), roomy)
			if err != nil || !reflect.DeepEqual(h, c.want) {
				t.Fatalf("got %.200v, %v", h, err)
			}
			if want := len(strings.TrimLeft(c.input, "\r\n\t ")); n != want {
				t.Errorf("head of %d bytes, want %d", n, want)
			}
			if rest, _ := io.ReadAll(r); string(rest) != "next" {
				t.Errorf("left %q", rest)
			}
			if len(r.buf) != smallBuffer {
				t.Errorf("the drained reader holds %d bytes", len(r.buf))
			}
		})
	}
}

func TestRefusedRequests(t *testing.T) {
	const start = "GET / HTTP/1.1\r\n"
	tight := Limits{HeadBytes: 64, LineBytes: 24, Fields: 2}
	for name, c := range map[string]struct {
		input  string
		kind   ErrorKind
		status int
		text   string
	}{
		"one word":           {"GET\r\n\r\n", Junk, 400, "GET"},
		"no protocol":        {"GET /\r\n\r\n", Junk, 400, "GET /"},
		"space in URL":       {"GET /a b HTTP/1.1\r\n\r\n", Junk, 400, "GET /a b HTTP/1.1"},
		"CR in URL":          {"GET /a\rb HTTP/1.1\r\n\r\n", Junk, 400, "GET /a\rb HTTP/1.1"},
		"newer version":      {"GET / HTTP/1.2\r\n\r\n", Unsupported, 400, "HTTP/1.2"},
		"false preface":      {"PRI * HTTP/2.0\r\n\r\nXX", Unsupported, 400, "HTTP/2.0"},
		"TLS":                {"\x16\x03\x01", TLSHandshake, 400, ""},
		"space before colon": {start + "A : 1\r\n\r\n", Malformed, 400, "Illegal char 0x20 in header name"},
		"bare CR":            {start + "A: 1\rB: 2\r\n\r\n", Malformed, 400, "Header has ctrl char 0x0d"},
		"CR before CRLF":     {start + "\r\r\n\r\n", Malformed, 400, "Header has ctrl char 0x0d"},
		"NUL":                {start + "A: 12345678\x00\r\n\r\n", Malformed, 400, "Header has ctrl char 0x00"},
		"DEL":                {start + "A: \x7f2345678\r\n\r\n", Malformed, 400, "Header has ctrl char 0x7f"},
		"folded start line":  {start + " A: 1\r\n\r\n", Malformed, 400, "1st header has white space:  A: 1"},
		"no name":            {start + ": 1\r\n\r\n", Malformed, 400, "Missing header name: : 1"},
		"no colon":           {start + "Abc \r\n\r\n", Malformed, 400, "Header without ':' Abc"},
		"long line":          {start + "A: 4567890123456789012345\r\n\r\n", LineTooLong, 400, "Header too long: A: 45678901234567890"},
		"long folded line":   {start + "A: 456789012\r\n 6789012345\r\n\r\n", LineTooLong, 400, "Header too long: A: 456789012   67890"},
		"many fields":        {start + "A: 1\nB: 2\nC: 3\n\n", TooManyFields, 400, "Too many headers: C: 3"},
		"large head":         {start + strings.Repeat("A: 1\r\n", 9), HeadTooLarge, 431, "more than 64 bytes"},
		"long URL":           {"GET /" + strings.Repeat("a", 64), URLTooLong, 414, "more than 64 bytes"},
		"endless blanks":     {strings.Repeat("\r\n", 4096), HeadTooLarge, 431, "more than 4096 blank bytes before the start line"},
	} {
		eachDelivery(t, name, c.input, func(t *testing.T, r *Reader) {
			_, err := r.ReadRequest(new(Head), new(arena.Arena), tight)
			e, ok := errors.AsType[*Error](err)
			if !ok || e.Kind != c.kind || e.Status != c.status || e.Text != c.text {
				t.Fatalf("got %#v", err)
			}
		})
	}
}

func TestLimitsAreInclusive(t *testing.T) {
	const input = "GET / HTTP/1.1\r\nA: 1\r\n\r\n"
	for headBytes, fits := range map[int]bool{len(input): true, len(input) - 1: false} {
		_, err := newReader(strings.NewReader(input)).ReadRequest(new(Head), new(arena.Arena), Limits{headBytes, len("A: 1"), 1})
		if (err == nil) != fits {
			t.Errorf("limit %d: %v", headBytes, err)
		}
	}
}

func TestH2PrefaceStaysBuffered(t *testing.T) {
	eachDelivery(t, "preface", h2Preface+"frames", func(t *testing.T, r *Reader) {
		_, err := r.ReadRequest(new(Head), new(arena.Arena), roomy)
		if e, ok := errors.AsType[*Error](err); !ok || e.Kind != H2Preface {
			t.Fatalf("got %v", err)
		}
		if rest, _ := io.ReadAll(r); string(rest) != h2Preface+"frames" {
			t.Errorf("left %q", rest)
		}
	})
}

func TestSourceErrors(t *testing.T) {
	for _, c := range []struct {
		input     string
		end, want error
	}{
		{"\r\n", io.EOF, io.EOF},
		{"GET", io.EOF, io.ErrUnexpectedEOF},
		{"GET", os.ErrDeadlineExceeded, os.ErrDeadlineExceeded},
	} {
		r := newReader(io.MultiReader(strings.NewReader(c.input), iotest.ErrReader(c.end)))
		if _, err := r.ReadRequest(new(Head), new(arena.Arena), roomy); !errors.Is(err, c.want) {
			t.Errorf("%q, then %v: got %v", c.input, c.end, err)
		}
	}
}

func TestReadResponse(t *testing.T) {
	for line, want := range map[string]*Head{
		"HTTP/1.1 200 Fine\tby me": {Proto: http11, Status: 200, Reason: "Fine\tby me"},
		"HTTP/1.0 404":             {Proto: http10, Status: 404, Reason: "Not Found"},
		"HTTP/1.1  666 ":           {Proto: http11, Status: 666, Reason: "Unknown HTTP Status"},
		"HTTP/1.1 100 Continue":    {Proto: http11, Status: 100, Reason: "Continue"},
		"HTTP/2.0 200 OK":          {Proto: http11, Status: 200, Reason: "OK"},
		"HTTP/0.9 200 OK":          nil,
		"200 OK":                   nil,
		"HTTP/1.1 1000":            nil,
		"HTTP/1.1 099":             nil,
		"HTTP/1.1 +20":             nil,
		"HTTP/1.1 200 OK\v":        nil,
	} {
		eachDelivery(t, line, line+"\r\n\r\n", func(t *testing.T, r *Reader) {
			var h Head
			_, err := r.ReadResponse(&h, new(arena.Arena), roomy)
			if want != nil {
				if err != nil || !reflect.DeepEqual(&h, want) {
					t.Fatalf("got %+v, %v", h, err)
				}
			} else if e, ok := errors.AsType[*Error](err); !ok || e.Kind != Junk || e.Status != 503 || e.Garbage != line+"\r\n\r\n" {
				t.Fatalf("got %#v", err)
			}
		})
	}
}

func TestPipelinedHeadsOutliveTheBuffer(t *testing.T) {
	const count = 500
	r := newReader(strings.NewReader(strings.Repeat("GET / HTTP/1.1\r\nHost: example\r\n\r\n", count)))
	var a arena.Arena
	heads := make([]Head, count)
	for i := range heads {
		if _, err := r.ReadRequest(&heads[i], &a, roomy); err != nil {
			t.Fatal(err)
		}
	}
	for i, h := range heads {
		if !reflect.DeepEqual(h, get("Host", "example")) {
			t.Fatalf("head %d is %+v", i, h)
		}
	}
}

// exchange returns a function that reads a typical request and writes it out.
func exchange(t testing.TB) func() {
	const input = "POST /catalog/shoes?page=2 HTTP/1.1\r\nHost: shop.example\r\nAccept-Encoding: gzip, deflate, br\r\n" +
		"User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0\r\n" +
		"Transfer-Encoding: chunked\r\n\r\n5\r\nhello\r\n0\r\nA: b\r\n\r\n"
	var (
		src  strings.Reader
		a    arena.Arena
		h    Head
		body Body
	)
	r, buf := newReader(&src), make([]byte, 1024)
	return func() {
		src.Reset(input)
		a.Reset()
		_, err := r.ReadRequest(&h, &a, roomy)
		framing, _ := RequestFraming(&h)
		body.Reset(r, framing)
		if n, _ := body.Read(buf); err != nil || n != 5 || !body.Done() {
			t.Fatalf("%v, and %d bytes of body", err, n)
		}
		AppendRequest(buf[:0], &h)
	}
}

func TestNoAllocation(t *testing.T) {
	if n := testing.AllocsPerRun(100, exchange(t)); n != 0 {
		t.Errorf("%v allocations a request", n)
	}
}

func BenchmarkExchange(b *testing.B) {
	run := exchange(b)
	for b.Loop() {
		run()
	}
}

func TestIndexControl(t *testing.T) {
	for _, filler := range []string{"a", "\t", " ", "\x80", "\xff"} {
		for at := range 19 {
			for c := range 256 {
				s := []byte(strings.Repeat(filler, 19))
				s[at] = byte(c)
				want := len(s)
				if isControl(byte(c)) {
					want = at
				}
				if got := indexControl(string(s)); got != want {
					t.Fatalf("indexControl(%q) = %d, want %d", s, got, want)
				}
			}
		}
	}
}
