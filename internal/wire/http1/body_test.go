package http1

import (
	"errors"
	"io"
	"os"
	"strings"
	"testing"
	"testing/iotest"

	"cached/internal/base/arena"
)

var refused = Framing{Length: -1}

func checkFraming(t *testing.T, got Framing, err error, want Framing, status int) {
	t.Helper()
	if e, ok := errors.AsType[*Error](err); ok && e.Status == status {
		got = refused
	}
	if got != want {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
}

func TestRequestFraming(t *testing.T) {
	for head, want := range map[string]Framing{
		"POST / HTTP/1.1":                                                        {},
		"GET / HTTP/1.0":                                                         {},
		"POST / HTTP/1.0":                                                        refused,
		"POST / HTTP/1.0\nContent-Length: 0":                                     {},
		"POST / HTTP/1.0\nTransfer-Encoding: chunked":                            refused,
		"HEAD / HTTP/1.1\nContent-Length: 1":                                     refused,
		"PUT / HTTP/1.1\ncontent-length: 010":                                    {Kind: Sized, Length: 10},
		"PUT / HTTP/1.1\nContent-Length: +1":                                     refused,
		"PUT / HTTP/1.1\nContent-Length:":                                        refused,
		"PUT / HTTP/1.1\nContent-Length: 1, 1":                                   refused,
		"PUT / HTTP/1.1\nContent-Length: 9223372036854775808":                    refused,
		"PUT / HTTP/1.1\nContent-Length: 1\nContent-Length: 1":                   refused,
		"PUT / HTTP/1.1\nTransfer-Encoding: Chunked":                             {Kind: Chunked},
		"PUT / HTTP/1.1\nTransfer-Encoding: gzip, chunked":                       refused,
		"PUT / HTTP/1.1\nTransfer-Encoding: chunked\nContent-Length: 0":          refused,
		"PUT / HTTP/1.1\nTransfer-Encoding: chunked\nTransfer-Encoding: chunked": refused,
	} {
		t.Run(head, func(t *testing.T) {
			var h Head
			if _, err := newReader(strings.NewReader(head+"\n\n")).ReadRequest(&h, new(arena.Arena), roomy); err != nil {
				t.Fatal(err)
			}
			got, err := RequestFraming(&h)
			checkFraming(t, got, err, want, 400)
		})
	}
}

func TestResponseFraming(t *testing.T) {
	for exchange, want := range map[string]Framing{
		"GET 200":                                                         {Kind: UntilClose},
		"GET 200\nConnection: Keep-Alive":                                 {InDoubt: true},
		"GET 200\nContent-Length: 0":                                      {},
		"GET 200\nContent-Length: 2\nContent-Length: 2":                   {Kind: Sized, Length: 2},
		"GET 200\nContent-Length: 2\nContent-Length: 3":                   refused,
		"GET 200\nTransfer-Encoding: chunked":                             {Kind: Chunked},
		"GET 200\nTransfer-Encoding: chunked\nContent-Length: 2":          refused,
		"GET 200\nTransfer-Encoding: chunked\nTransfer-Encoding: chunked": {Kind: Chunked, InDoubt: true},
		"HEAD 200\nContent-Length: 2":                                     {},
		"CONNECT 200\nContent-Length: 0":                                  {InDoubt: true},
		"CONNECT 403\nContent-Length: 0":                                  {},
		"GET 103":                                                         {},
		"GET 204":                                                         {},
		"GET 204\nContent-Length: 2":                                      refused,
		"GET 304\nContent-Length: 2":                                      {},
	} {
		t.Run(exchange, func(t *testing.T) {
			method, head, _ := strings.Cut(exchange, " ")
			var h Head
			if _, err := newReader(strings.NewReader("HTTP/1.1 "+head+"\n\n")).ReadResponse(&h, new(arena.Arena), roomy); err != nil {
				t.Fatal(err)
			}
			got, err := ResponseFraming(method, &h)
			checkFraming(t, got, err, want, 503)
		})
	}
}

// readBody returns the body and, in brackets, what follows it or the error.
func readBody(r *Reader, f Framing) string {
	var b Body
	b.Reset(r, f)
	data, err := io.ReadAll(&b)
	if b.Done() != (err == nil) {
		return "Done is wrong"
	}
	if err != nil {
		return string(data) + "[" + err.Error() + "]"
	}
	rest, _ := io.ReadAll(r)
	return string(data) + "[" + string(rest) + "]"
}

func TestChunkedBody(t *testing.T) {
	large := strings.Repeat("x", 3*smallBuffer)
	for name, c := range map[string]struct{ input, response, request string }{
		"plain":         {input: "2\r\nab\r\n00A\r\n0123456789\r\n0\r\n\r\nnext", response: "ab0123456789[next]"},
		"large":         {input: "3000\r\n" + large + "\r\n0\r\n\r\nnext", response: large + "[next]"},
		"extensions":    {input: "1 ;a=\"b c\"\r\nx\r\n0;d\r\n\r\nnext", response: "x[next]"},
		"trailers":      {input: "0\r\nA: 1\r\nB:\r\n\r\nnext", response: "[next]"},
		"bare LF":       {"1\nx\n0\n\nnext", "x[next]", "[chunked header no NL]"},
		"LF after data": {"1\r\nx\n0\r\n\r\nnext", "x[next]", "x[chunked tail no NL]"},
		"leading blank": {"\r\n 1\r\nx\r\n0\r\n\r\nnext", "x[next]", "[chunked header non-hex]"},
		"sign":          {input: "-1\r\n", response: "[chunked header non-hex]"},
		"prefix":        {input: "0x1\r\n", response: "[chunked header no NL]"},
		"split size":    {input: "1 2\r\n", response: "[chunked header no NL]"},
		"bare CR":       {input: "1;a\rb\r\n", response: "[chunked header no NL]"},
		"overflow":      {input: "8000000000000000\r\n", response: "[bogusly large chunk size]"},
		"long line":     {input: "1;" + large, response: "[chunked header too long]"},
		"long data":     {input: "1\r\nxy\r\n", response: "x[chunked tail no NL]"},
		"no last line":  {input: "0\r\nGET / HTTP/1.1\r\n\r\n", response: "[chunked tail no NL]"},
		"no colon":      {input: "0\r\nA\r\n\r\n", response: "[chunked tail no NL]"},
		"long trailers": {input: "0\r\n" + strings.Repeat("A: 1\r\n", 6000), response: "[chunked trailer too long]"},
		"cut in data":   {input: "5\r\nab", response: "ab[chunked insufficient bytes]"},
		"cut at end":    {input: "1\r\nx\r\n0\r\n", response: "x[chunked read err]"},
	} {
		for side, want := range map[string]string{"response": c.response, "request": c.request} {
			if want == "" {
				want = c.response
			}
			eachDelivery(t, name+"/"+side, c.input, func(t *testing.T, r *Reader) {
				r.fromClient = side == "request"
				if got := readBody(r, Framing{Kind: Chunked}); got != want {
					t.Errorf("got %.80q, want %.80q", got, want)
				}
			})
		}
	}
}

func TestUnchunkedBody(t *testing.T) {
	for want, f := range map[string]Framing{
		"[abc]":                            {},
		"ab[c]":                            {Kind: Sized, Length: 2},
		"abc[straight insufficient bytes]": {Kind: Sized, Length: 4},
		"abc[]":                            {Kind: UntilClose},
	} {
		eachDelivery(t, want, "abc", func(t *testing.T, r *Reader) {
			if got := readBody(r, f); got != want {
				t.Errorf("got %q", got)
			}
		})
	}
}

func TestBodyDoesNotWaitWithBytesInHand(t *testing.T) {
	for _, f := range []Framing{{Kind: Chunked}, {Kind: Sized, Length: 99}, {Kind: UntilClose}} {
		var b Body
		b.Reset(newReader(io.MultiReader(strings.NewReader("2\r\nab"), iotest.ErrReader(os.ErrDeadlineExceeded))), f)
		p := make([]byte, 64)
		if n, err := b.Read(p); n == 0 || err != nil {
			t.Errorf("%+v: first read gave %d, %v", f, n, err)
		}
		if _, err := b.Read(p); !errors.Is(err, os.ErrDeadlineExceeded) || b.Done() {
			t.Errorf("%+v: second read gave %v", f, err)
		}
	}
}
