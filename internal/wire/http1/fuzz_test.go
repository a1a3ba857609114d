package http1

import (
	"bufio"
	"io"
	"net/http"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"

	"cached/internal/base/arena"
)

// message is all that can be seen of reading one message.
type message struct {
	head       Head
	framing    Framing
	body, rest string
	err        string
}

// readMessage reads the response to a method, or without one a request.
func readMessage(src io.Reader, method string) (m message) {
	r := newReader(src)
	var err error
	if method == "" {
		if _, err = r.ReadRequest(&m.head, new(arena.Arena), roomy); err == nil {
			m.framing, err = RequestFraming(&m.head)
		}
	} else if _, err = r.ReadResponse(&m.head, new(arena.Arena), roomy); err == nil {
		m.framing, err = ResponseFraming(method, &m.head)
	}
	if err == nil {
		var b Body
		b.Reset(r, m.framing)
		m.body, m.rest, err = drain(&b, r)
	}
	if err != nil {
		m.err = err.Error()
	}
	return m
}

func drain(body, conn io.Reader) (data, rest string, err error) {
	all, err := io.ReadAll(body)
	if err != nil {
		return string(all), "", err
	}
	after, err := io.ReadAll(conn)
	return string(all), string(after), err
}

// checkMessage holds that the way input arrives changes nothing, and that an
// accepted head survives being written and read again.
func checkMessage(t *testing.T, input, method string, write func([]byte, *Head) []byte) message {
	m := readMessage(strings.NewReader(input), method)
	if slow := readMessage(iotest.OneByteReader(strings.NewReader(input)), method); !reflect.DeepEqual(m, slow) {
		t.Fatalf("whole: %+v\nbyte by byte: %+v", m, slow)
	}
	if m.err == "" {
		if again := readMessage(strings.NewReader(string(write(nil, &m.head))), method); !reflect.DeepEqual(again.head, m.head) {
			t.Fatalf("wrote %+v\nread %+v", m.head, again.head)
		}
	}
	return m
}

// checkSameEnd holds that net/http, having accepted the head of a message that we
// accept, finds the same body and the same start of the next message. It may
// refuse chunks that we take, but must agree on the bytes up to there.
func checkSameEnd(t *testing.T, m message, body, conn io.Reader) {
	switch data, rest, err := drain(body, conn); {
	case err == nil && (data != m.body || rest != m.rest):
		t.Fatalf("we read %q and left %q; net/http read %q and left %q", m.body, m.rest, data, rest)
	case err != nil && (m.framing.Kind != Chunked || !strings.HasPrefix(m.body, data)):
		t.Fatalf("we read %q and left %q; net/http read %q and failed: %v", m.body, m.rest, data, err)
	}
}

// checkForwarded holds that net/http reads the message as we would send it on,
// framed anew, to the same end. This covers input that only we accept.
func checkForwarded(t *testing.T, m message, head []byte, read func(*bufio.Reader) (io.ReadCloser, error)) {
	wire, next := head, "next"
	switch {
	case m.framing.Kind == UntilClose:
		wire, next = append(wire, m.body...), ""
	case m.framing.Kind != Chunked:
		wire = append(wire, m.body...)
	case m.body != "":
		wire = append(AppendChunkSize(wire, len(m.body)), m.body+ChunkEnd...)
		fallthrough
	default:
		wire = append(wire, LastChunk...)
	}
	conn := bufio.NewReader(strings.NewReader(string(wire) + next))
	body, err := read(conn)
	if err != nil {
		return // it is stricter about URLs and the like, and a refusal mixes nothing up
	}
	if data, rest, err := drain(body, conn); err != nil || data != m.body || rest != next {
		t.Fatalf("we sent %q; net/http read %q, left %q, and returned %v", wire, data, rest, err)
	}
}

// compare reads a message that we accepted with net/http too.
func compare(t *testing.T, input string, m message, head []byte, read func(*bufio.Reader) (io.ReadCloser, error)) {
	// net/http does not skip the empty lines before a message.
	conn := bufio.NewReader(strings.NewReader(strings.TrimLeft(input, " \t\r\n")))
	if body, err := read(conn); err == nil {
		checkSameEnd(t, m, body, conn)
	}
	checkForwarded(t, m, head, read)
}

var fuzzTails = []string{
	"Host: a\r\n\r\nnext",
	"Content-Length: 3\r\nA: 1\r\n 2\r\n\r\nabcnext",
	"Transfer-Encoding: chunked\r\n\r\n3;x=y\r\nabc\r\n0\r\nA: 1\r\n\r\nnext",
	"Transfer-Encoding: chunked\r\n\r\n1 \r\na\r\n00a\r\n0123456789\r\n0\r\n\r\nnext",
	"Connection: keep-alive\r\nContent-Length: 1\r\nContent-Length: 01\r\n\r\nanext",
	"Transfer-Encoding: chunked\nContent-Length: 1\n\n1\na\n0\n\n",
}

func FuzzRequest(f *testing.F) {
	for _, tail := range fuzzTails {
		f.Add("POST /a HTTP/1.1\r\n" + tail)
		f.Add("GET / HTTP/1.0\n" + tail)
	}
	f.Add(h2Preface)
	f.Fuzz(func(t *testing.T, input string) {
		m := checkMessage(t, input, "", AppendRequest)
		if m.err != "" {
			return
		}
		compare(t, input, m, AppendRequest(nil, &m.head), func(conn *bufio.Reader) (io.ReadCloser, error) {
			request, err := http.ReadRequest(conn)
			if err != nil {
				return nil, err
			}
			return request.Body, nil
		})
	})
}

func FuzzResponse(f *testing.F) {
	for _, tail := range fuzzTails {
		f.Add("HTTP/1.1 200 OK\r\n"+tail, false)
		f.Add("HTTP/1.1 200 OK\r\n"+tail, true)
		f.Add("HTTP/1.0 304\n"+tail, false)
	}
	f.Fuzz(func(t *testing.T, input string, toHead bool) {
		method := http.MethodGet
		if toHead {
			method = http.MethodHead
		}
		m := checkMessage(t, input, method, AppendResponse)
		// Where the end is in doubt we side with Varnish, and read nothing further.
		if m.err != "" || m.framing.InDoubt {
			return
		}
		compare(t, input, m, AppendResponse(nil, &m.head), func(conn *bufio.Reader) (io.ReadCloser, error) {
			response, err := http.ReadResponse(conn, &http.Request{Method: method})
			if err != nil {
				return nil, err
			}
			return response.Body, nil
		})
	})
}
