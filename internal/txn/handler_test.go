package txn

import (
	"bufio"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
)

func TestAHandlersBodyIsWholeOnlyIfItReturns(t *testing.T) {
	reports := make(chan string, 1)
	long := strings.Repeat("x", 10000)
	s := &handlerServer{onPanic: func(report string) { reports <- report }, handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, long)
		if r.URL.Path == "/panic" {
			panic("halfway")
		}
	})}
	for path, want := range map[string]error{"/": nil, "/panic": io.ErrUnexpectedEOF} {
		conn, _ := s.dial("")
		// The handler reads none of the body, which must not keep this write from ending.
		_, _ = io.WriteString(conn, "POST "+path+" HTTP/1.1\r\nContent-Length: 10000\r\n\r\n"+long)
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		if err != nil {
			t.Fatal(err)
		}
		if body, err := io.ReadAll(response.Body); !errors.Is(err, want) || err == nil && string(body) != long {
			t.Errorf("%s: %d bytes and %v", path, len(body), err)
		}
		response.Body.Close()
		conn.Close()
	}
	if report := <-reports; !strings.Contains(report, "halfway") {
		t.Errorf("reported %q", report)
	}
}

func TestHandlersHaveALimit(t *testing.T) {
	s := &handlerServer{handler: http.NotFoundHandler()}
	var conns []net.Conn
	for range maxHandlers + 1 {
		if conn, err := s.dial(""); err == nil {
			conns = append(conns, conn)
		}
	}
	if len(conns) != maxHandlers {
		t.Errorf("%d connections", len(conns))
	}
	for _, conn := range conns {
		conn.Close()
	}
}
