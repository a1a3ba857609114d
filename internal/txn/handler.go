package txn

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httputil"

	"cached/internal/base/panics"
	"cached/internal/base/quota"
)

// maxHandlers bounds the goroutines, and the threads, that a hung disk can collect.
const maxHandlers = 2048

// handlerServer lets an http.Handler stand at the far end of a backend's connections. So the
// fetch, with its timeouts, filters and counters, is the same as for any other backend.
type handlerServer struct {
	handler http.Handler
	onPanic panics.Reporter
	running quota.Quota
}

// dial returns a connection for one request. Closing it fails the handler's reads and writes.
func (s *handlerServer) dial(string) (net.Conn, error) {
	allowed := s.running.Take(maxHandlers)
	if !allowed {
		return nil, fmt.Errorf("%d requests are being answered already", maxHandlers)
	}
	near, far := net.Pipe()
	go func() {
		defer s.running.Give()
		defer far.Close()
		defer s.onPanic.Contain("a module's backend")
		s.serve(far)
	}()
	return near, nil
}

func (s *handlerServer) serve(conn net.Conn) {
	w := &responseWriter{out: bufio.NewWriter(conn), header: make(http.Header)}
	request, err := http.ReadRequest(bufio.NewReader(conn))
	if err != nil {
		// The fetch may still be writing, and a pipe holds nothing.
		go func() { _, _ = io.Copy(io.Discard, conn) }()
		w.request = &http.Request{Body: http.NoBody}
		w.WriteHeader(http.StatusBadRequest)
	} else {
		w.request = request
		s.handler.ServeHTTP(w, request)
	}
	w.finish()
}

// responseWriter always frames the body, so that one cut short is never taken for whole.
type responseWriter struct {
	request *http.Request
	header  http.Header
	out     *bufio.Writer
	body    io.Writer      // nil until the head is written
	chunks  io.WriteCloser // the same as body, if that is chunked
}

func (w *responseWriter) Header() http.Header { return w.header }

func (w *responseWriter) WriteHeader(status int) {
	if w.body != nil || status < http.StatusOK {
		return
	}
	// The fetch reads nothing until it has written all. If it has left, the writes below fail.
	_, _ = io.Copy(io.Discard, w.request.Body)
	w.header.Del("Transfer-Encoding")
	switch {
	case w.request.Method == http.MethodHead || status == http.StatusNoContent || status == http.StatusNotModified:
		w.body = io.Discard
	case w.header.Get("Content-Length") != "":
		w.body = w.out
	default:
		w.header.Set("Transfer-Encoding", "chunked")
		w.chunks = httputil.NewChunkedWriter(w.out)
		w.body = w.chunks
	}
	w.header.Set("Connection", "close")
	fmt.Fprintf(w.out, "HTTP/1.1 %03d %s\r\n", status, http.StatusText(status))
	_ = w.header.Write(w.out)
	_, _ = w.out.WriteString("\r\n")
}

func (w *responseWriter) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	return w.body.Write(p)
}

// ReadFrom spares io.Copy a buffer of its own.
func (w *responseWriter) ReadFrom(r io.Reader) (int64, error) {
	w.WriteHeader(http.StatusOK)
	return io.Copy(w.body, r)
}

// finish ends the response. An error means that the fetch has left, and needs no more.
func (w *responseWriter) finish() {
	w.WriteHeader(http.StatusOK)
	if w.chunks != nil {
		_ = w.chunks.Close()
		_, _ = w.out.WriteString("\r\n")
	}
	_ = w.out.Flush()
}
