package sitetest

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"syscall"

	"cached/internal/wire/http1"
)

// A mock is what the origin answers for some URLs.
type mock struct {
	message
	// url is a whole URL, a path with any query, or a prefix and a star.
	url    string
	status int
	down   bool
}

func (m *mock) matches(url string) bool {
	path, _, _ := strings.Cut(url, "?")
	prefix, isPrefix := strings.CutSuffix(m.url, "*")
	return m.url == url || m.url == path || isPrefix && strings.HasPrefix(url, prefix)
}

// fetched is a request that the origin has seen.
type fetched struct {
	backend, method, url string
	header               http.Header
}

// origin stands in for every backend. It is safe for concurrent use.
type origin struct {
	mu      sync.Mutex
	mocks   []*mock // the last that matches applies
	fetches []fetched
}

func (o *origin) add(m *mock) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.mocks = append(o.mocks, m)
}

// take returns the requests since the last call.
func (o *origin) take() (fetches []fetched) {
	o.mu.Lock()
	defer o.mu.Unlock()
	fetches, o.fetches = o.fetches, nil
	return fetches
}

// dial is backend.Env.Mock.
func (o *origin) dial(backend string) (net.Conn, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if n := len(o.mocks); n > 0 && o.mocks[n-1].down && o.mocks[n-1].url == "*" {
		return nil, syscall.ECONNREFUSED
	}
	ours, theirs := net.Pipe()
	go o.serve(ours, backend)
	return theirs, nil
}

// serve answers one request. One that it cannot read fails as a fetch.
func (o *origin) serve(conn net.Conn, backend string) {
	defer conn.Close()
	r, err := http.ReadRequest(bufio.NewReader(conn))
	if err != nil {
		return
	}
	_, _ = io.Copy(io.Discard, r.Body)
	r.Header.Set("Host", r.Host)
	m := o.record(fetched{backend, r.Method, r.RequestURI, r.Header})
	if m.down {
		return
	}
	body := strings.Join(m.body, "\n")
	var response strings.Builder
	fmt.Fprintf(&response, "HTTP/1.1 %d %s\r\nConnection: close\r\n", m.status, http1.StatusText(m.status))
	m.writeFields(&response)
	if http1.AllowsBody(m.status) && !m.header.Has("Content-Length") {
		fmt.Fprintf(&response, "Content-Length: %d\r\n", len(body))
	}
	if r.Method == http.MethodHead || !http1.AllowsBody(m.status) {
		body = ""
	}
	_, _ = io.WriteString(conn, response.String()+"\r\n"+body)
}

func (m *message) writeFields(w io.Writer) {
	for name, value := range m.header.All() {
		fmt.Fprintf(w, "%s: %s\r\n", name, value)
	}
}

// record returns the mock for a request, which is an empty 200 unless the case has another.
func (o *origin) record(f fetched) *mock {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.fetches = append(o.fetches, f)
	for _, m := range slices.Backward(o.mocks) {
		if m.matches(f.url) {
			return m
		}
	}
	return &mock{status: http.StatusOK}
}
