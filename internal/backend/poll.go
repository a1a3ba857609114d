package backend

import (
	"context"
	"errors"
	"io"
	"net/netip"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"cached/internal/base/arena"
	"cached/internal/base/escape"
	"cached/internal/wire/http1"
)

// maxStatusLine is how many bytes of a probe's response decide its outcome.
const maxStatusLine = 127

var statusLine = regexp.MustCompile(`^HTTP/[0-9.]+[ \t]+([0-9]+)`)

// poll probes an address once, on a connection of its own that no limit applies to.
func (p *prober) poll(running context.Context, a *address) (o outcome) {
	start := time.Now()
	timeout := Timeout{".timeout", p.Timeout}
	ctx, cancel := withTimeout(running, timeout)
	defer cancel()

	conn, err := p.backend.pool.openTo(ctx, a, timeout, p.proxyHeaderFor)
	if err != nil {
		if running.Err() == nil && !p.backend.pool.isUnserved(a) {
			p.backend.countFailure(err)
			p.backend.pool.refreshSoon()
		}
		o.message = "Open error " + describe(err)
		o.noDescriptor = lacksDescriptor(err)
		return o
	}
	defer conn.discard()
	defer conn.interruptAfter(ctx)()
	switch {
	case p.backend.config.Path != "":
		o.reached[connectedUnix] = true
	case conn.remote.Addr().Is4():
		o.reached[connectedIPv4] = true
	default:
		o.reached[connectedIPv6] = true
	}

	if _, err := io.WriteString(conn, p.Request); err != nil {
		o.reached[sendFailed], o.message = true, "Write error "+describe(causeOrErr(ctx, err))
		return o
	}
	o.reached[sent] = true

	method, _, _ := strings.Cut(p.Request, " ")
	response, err := readResponseStart(conn, method, p.ExpectClose)
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		o.reached[receiveFailed], o.message = true, "Poll error "+describe(causeOrErr(ctx, err))
	case err != nil:
		o.reached[receiveFailed], o.message = true, "Read error "+describe(err)
	case response == "":
		o.message = "Empty response"
	default:
		o.reached[received], o.elapsed = true, time.Since(start)
		o.message = escape.Line(firstLine(response))
		status := statusLine.FindStringSubmatch(response)
		o.reached[happy] = status != nil && status[1] == strconv.Itoa(p.ExpectedResponse)
	}
	return o
}

// proxyHeaderFor returns the PROXY header for a probe, which has no client. Version
// 1 names the probe's own address, since many servers refuse its UNKNOWN.
func (p *prober) proxyHeaderFor(conn *Conn) []byte {
	var own netip.AddrPort
	config := p.backend.Config()
	if config.ProxyHeader == 1 && config.Path == "" {
		own = conn.local
	}
	return proxyHeader(config.ProxyHeader, own, own)
}

// readResponseStart reads a response to its end, and returns the first bytes.
// If the response is malformed, or with untilClose, it ends when the origin closes the connection.
func readResponseStart(r io.Reader, method string, untilClose bool) (string, error) {
	in := &startRecorder{source: r}
	ended := skipResponse(in, method)
	if ended && !untilClose {
		return string(in.start), nil
	}
	_, err := io.Copy(io.Discard, in)
	if errors.Is(err, errNoClosureAlert) {
		err = nil // only the status line matters
	}
	return string(in.start), err
}

// skipResponse reports whether it found the end of a well-formed response.
func skipResponse(source io.Reader, method string) bool {
	const maxHead, maxFields = 64 << 10, 1000
	var (
		r    http1.Reader
		head http1.Head
		body http1.Body
	)
	r.Reset(source)
	if _, err := r.ReadResponse(&head, new(arena.Arena), http1.Limits{HeadBytes: maxHead, LineBytes: maxHead, Fields: maxFields}); err != nil {
		return false
	}
	framing, err := http1.ResponseFraming(method, &head)
	if err != nil {
		return false
	}
	body.Reset(&r, framing)
	_, err = io.Copy(io.Discard, &body)
	return err == nil
}

// startRecorder keeps the first bytes that are read through it, and repeats the first error.
type startRecorder struct {
	source io.Reader
	start  []byte
	err    error
}

func (t *startRecorder) Read(p []byte) (n int, err error) {
	if t.err == nil {
		n, t.err = t.source.Read(p)
		t.start = append(t.start, p[:min(n, maxStatusLine-len(t.start))]...)
	}
	return n, t.err
}

func firstLine(text string) string {
	if end := strings.IndexAny(text, "\r\n"); end >= 0 {
		return text[:end]
	}
	return text
}
