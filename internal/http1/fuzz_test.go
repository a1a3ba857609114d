package http1

import (
	"bufio"
	"io"
	"net/http"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"

	"cached/internal/arena"
)

// message is all that can be seen of reading one message.
type message struct {
	head       Head
	framing    Framing
	body, rest string
	err        string
}

func readMessage(src io.Reader, isRequest bool) (m message) {
	r := newReader(src)
	var err error
	if isRequest {
		if _, err = r.ReadRequest(&m.head, new(arena.Arena), roomy); err == nil {
			m.framing, err = RequestFraming(&m.head)
		}
	} else if _, err = r.ReadResponse(&m.head, new(arena.Arena), roomy); err == nil {
		m.framing, err = ResponseFraming(http.MethodGet, &m.head)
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
func checkMessage(t *testing.T, input string, isRequest bool, write func([]byte, *Head) []byte) message {
	m := readMessage(strings.NewReader(input), isRequest)
	if slow := readMessage(iotest.OneByteReader(strings.NewReader(input)), isRequest); !reflect.DeepEqual(m, slow) {
		t.Fatalf("whole: %+v\nbyte by byte: %+v", m, slow)
	}
	if m.err == "" {
		if again := readMessage(strings.NewReader(string(write(nil, &m.head))), isRequest); !reflect.DeepEqual(again.head, m.head) {
			t.Fatalf("wrote %+v\nread %+v", m.head, again.head)
		}
	}
	return m
}

// checkSameEnd holds that net/http, if it accepts the message too, finds the
// same body and the same start of the next message.
func checkSameEnd(t *testing.T, m message, body, conn io.Reader) {
	if data, rest, err := drain(body, conn); err == nil && (data != m.body || rest != m.rest) {
		t.Fatalf("we read %q and left %q; net/http read %q and left %q", m.body, m.rest, data, rest)
	}
}

var fuzzTails = []string{
	"Host: a\r\n\r\nnext",
	"Content-Length: 3\r\nA: 1\r\n 2\r\n\r\nabcnext",
	"Transfer-Encoding: chunked\r\n\r\n3;x=y\r\nabc\r\n0\r\nA: 1\r\n\r\nnext",
	"Transfer-Encoding: chunked\nContent-Length: 1\n\n1\na\n0\n\n",
}

func FuzzRequest(f *testing.F) {
	for _, tail := range fuzzTails {
		f.Add("POST /a HTTP/1.1\r\n" + tail)
		f.Add("GET / HTTP/1.0\n" + tail)
	}
	f.Add(h2Preface)
	f.Fuzz(func(t *testing.T, input string) {
		m := checkMessage(t, input, true, AppendRequest)
		conn := bufio.NewReader(strings.NewReader(input))
		if req, err := http.ReadRequest(conn); err == nil && m.err == "" {
			checkSameEnd(t, m, req.Body, conn)
		}
	})
}

func FuzzResponse(f *testing.F) {
	for _, tail := range fuzzTails {
		f.Add("HTTP/1.1 200 OK\r\n" + tail)
		f.Add("HTTP/1.0 304\n" + tail)
	}
	f.Fuzz(func(t *testing.T, input string) {
		m := checkMessage(t, input, false, AppendResponse)
		// In these two cases we side with Varnish, and net/http reads to the close.
		if m.framing.Kind == Chunked && m.head.Proto == http10 || m.framing.Kind == NoBody && keepAlive(&m.head) {
			return
		}
		conn := bufio.NewReader(strings.NewReader(input))
		if resp, err := http.ReadResponse(conn, nil); err == nil && m.err == "" {
			defer resp.Body.Close()
			checkSameEnd(t, m, resp.Body, conn)
		}
	})
}
