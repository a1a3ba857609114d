package main

import (
	"bytes"
	"context"
	"fmt"
	"hash/crc32"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/klauspost/compress/gzip"

	"cached/internal/base/wake"
)

// faultOdds is how many requests the origin gets for each that it fails.
const faultOdds = 50

// origin serves the site, and now and then fails to.
type origin struct {
	*world
	server   *httptest.Server
	closing  context.Context
	requests atomic.Uint64
	// fetching offers the pages whose response is decided but not yet sent, which
	// is the hardest moment for an invalidation.
	fetching    chan *page
	compressors sync.Pool
}

func startOrigin(w *world) (o *origin, stop func()) {
	closing, cancel := context.WithCancel(context.Background())
	o = &origin{world: w, closing: closing, fetching: make(chan *page)}
	routes := http.NewServeMux()
	routes.HandleFunc("/page/{id}", o.servePage)
	routes.HandleFunc("/health", func(http.ResponseWriter, *http.Request) {})
	o.server = httptest.NewServer(routes)
	return o, func() {
		cancel()
		o.server.CloseClientConnections()
		o.server.Close()
	}
}

func (o *origin) servePage(w http.ResponseWriter, r *http.Request) {
	id, idErr := strconv.Atoi(r.PathValue("id"))
	variant, variantErr := strconv.Atoi(r.Header.Get("X-Variant"))
	if idErr != nil || variantErr != nil || id < 0 || id >= pageCount {
		o.tally.violation(fmt.Errorf("%w: the origin was asked for %s, variant %q", errMixedUp, r.URL, r.Header.Get("X-Variant")))
		http.NotFound(w, r)
		return
	}
	received := crc32.NewIEEE()
	if _, err := io.Copy(received, r.Body); err != nil {
		panic(http.ErrAbortHandler) // its client has left
	}
	random := o.random(streamOrigin + o.requests.Add(1))
	p := o.site.pages[id]
	e := edition{id, p.variantFor(variant), o.history.version(p)}
	describe(w.Header(), p, e)
	w.Header().Set("X-Request", r.Header.Get("X-Request"))
	w.Header().Set("X-Received", strconv.Itoa(int(received.Sum32())))

	if oneIn(random, 8) {
		o.delay(r.Context(), p)
	}
	failing := oneIn(random, faultOdds)
	if !failing && strings.TrimPrefix(r.Header.Get("If-None-Match"), "W/") == e.etag() {
		o.tally.count("fetches", "304")
		w.WriteHeader(http.StatusNotModified)
		return
	}
	o.tally.count("fetches", "full")
	body := o.site.source(e)
	if p.gzipped && strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
		w.Header().Set("Content-Encoding", "gzip")
		body = o.pack(body)
	}
	switch {
	case failing:
		o.fail(w, p, body, pick(random, faults))
	case p.streamed:
		_, _ = w.Write(body[:len(body)/2]) // the cache may hang up on any response
		_ = http.NewResponseController(w).Flush()
		o.delay(r.Context(), p)
		_, _ = w.Write(body[len(body)/2:])
	default:
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		_, _ = w.Write(body)
	}
}

func describe(header http.Header, p *page, e edition) {
	own, group := p.tags()
	header.Set("Content-Type", "text/html")
	header.Set("ETag", e.etag())
	header.Set("X-Edition", e.etag())
	header.Set("X-Path", p.path())
	header.Set("Xkey", own+" "+group)
	header.Set("Cache-Control", fmt.Sprintf("max-age=%.0f", p.ttl.Seconds()))
	if p.private {
		header.Set("Cache-Control", "private")
	}
	if p.varies {
		header.Set("Vary", "X-Variant")
	}
	if p.packed {
		header.Set("X-Pack", "yes")
	}
	if len(p.includes) > 0 {
		header.Set("X-Assemble", "yes")
	}
}

// delay leaves time for other requests to join a fetch, and for an invalidation
// to overtake it.
func (o *origin) delay(ctx context.Context, p *page) {
	select {
	case o.fetching <- p:
	default:
	}
	wake.Sleep(ctx, 30*time.Millisecond)
}

func (o *origin) pack(body []byte) []byte {
	var packed bytes.Buffer
	compressor, ok := o.compressors.Get().(*gzip.Writer)
	if !ok {
		compressor, _ = gzip.NewWriterLevel(nil, gzip.BestSpeed) // the level is valid
	}
	defer o.compressors.Put(compressor)
	compressor.Reset(&packed)
	_, _ = compressor.Write(body) // a buffer takes everything
	_ = compressor.Close()
	return packed.Bytes()
}

// A fault is a way to fail: what to send, and then how to end the connection.
type fault struct {
	name string
	// send gets the response's head, short of its framing and last line.
	send func(p *page, head string, body []byte) string
	end  ending
}

type ending int

const (
	thenClose ending = iota
	thenReset
	thenHang
)

func sendNothing(*page, string, []byte) string { return "" }

func sendHalf(_ *page, head string, body []byte) string {
	return fmt.Sprintf("%sContent-Length: %d\r\n\r\n%s", head, len(body), body[:len(body)/2])
}

func sendOneChunk(_ *page, head string, body []byte) string {
	return fmt.Sprintf("%sTransfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n", head, len(body)/2, body[:len(body)/2])
}

func sendBadChunk(p *page, head string, body []byte) string {
	return sendOneChunk(p, head, body) + "zz\r\n0\r\n\r\n"
}

func sendTwoLengths(_ *page, head string, body []byte) string {
	return fmt.Sprintf("%sContent-Length: %d\r\nContent-Length: %d\r\n\r\n%s", head, len(body)/2, len(body), body)
}

// sendExtraBytes follows a response with bytes that look like the next one.
func sendExtraBytes(p *page, head string, body []byte) string {
	return sendError(p, head, body) + "HTTP/1.1 200 OK\r\nContent-Length: 7\r\n\r\nsurplus"
}

func sendError(p *page, _ string, _ []byte) string {
	return fmt.Sprintf("HTTP/1.1 500 Fault\r\nContent-Length: %d\r\n\r\n%s", len(errorBody(p)), errorBody(p))
}

func sendErrorAndLeave(p *page, head string, body []byte) string {
	return strings.Replace(sendError(p, head, body), "\r\n", "\r\nConnection: close\r\n", 1)
}

var faults = []fault{
	{"500", sendErrorAndLeave, thenClose},
	{"hang", sendNothing, thenHang},
	{"hang in the body", sendHalf, thenHang},
	{"reset", sendNothing, thenReset},
	{"reset in the body", sendOneChunk, thenReset},
	{"length too long", sendHalf, thenClose},
	{"length too short", sendExtraBytes, thenHang},
	{"two lengths", sendTwoLengths, thenClose},
	{"no last chunk", sendOneChunk, thenClose},
	{"bad chunk", sendBadChunk, thenClose},
}

func (o *origin) fail(w http.ResponseWriter, p *page, body []byte, f fault) {
	defer o.history.beginFault(p)()
	o.tally.count("faults", f.name)
	var head strings.Builder
	head.WriteString("HTTP/1.1 200 OK\r\n")
	_ = w.Header().Write(&head) // a builder takes everything
	conn, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	defer conn.Close()
	defer context.AfterFunc(o.closing, func() { conn.Close() })()

	_, _ = io.WriteString(conn, f.send(p, head.String(), body)) // the cache may give up early
	if tcp, ok := conn.(*net.TCPConn); ok && f.end == thenReset {
		_ = tcp.SetLinger(0)
	}
	if f.end == thenHang {
		if n, _ := conn.Read(make([]byte, 1)); n > 0 {
			o.tally.violation(fmt.Errorf("%w: a connection to the origin was used again after the fault %q", errMixedUp, f.name))
		}
	}
}
