package server

import (
	"bytes"
	"context"
	"io"
	"net"
	"net/http"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"cached/internal/listen"
	"cached/internal/test/watch"
	"cached/internal/txn"
)

// stop shuts down as an engine does, and reports whether the clients had all gone within the limit.
func (f *fixture) stop(patience, limit time.Duration) bool {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	go f.Shutdown() // The fixture's cleanup ends it.
	return f.CutStalled(ctx, patience)
}

func TestStopWaitsOnlyForClientsThatMove(t *testing.T) {
	// HEADERS for a request of / on stream 1, with and without END_STREAM, and SETTINGS that close the window.
	const (
		get      = "\x00\x00\x06\x01\x05\x00\x00\x00\x01\x82\x86\x84\x01\x01h"
		post     = "\x00\x00\x06\x01\x04\x00\x00\x00\x01\x83\x86\x84\x01\x01h"
		noWindow = "\x00\x00\x06\x04\x00\x00\x00\x00\x00\x00\x04\x00\x00\x00\x00"
	)
	for name, c := range map[string]struct {
		proxy, deaf bool
		opening     string
		trickle     string // sent each second after that
		thinks      bool   // the VCL takes its time
	}{
		"PROXY header":     {proxy: true, opening: "PROXY "},
		"head":             {opening: "GET / HTTP/1.1\r\n"},
		"body":             {opening: "PUT / HTTP/1.1\r\nContent-Length: 99\r\n\r\nhalf"},
		"reader":           {opening: plainRequest, deaf: true},
		"HTTP/2 head":      {opening: http2Opening + get[:11]},
		"HTTP/2 body":      {opening: http2Opening + post},
		"HTTP/2 reader":    {opening: http2Opening + get, deaf: true},
		"HTTP/2 window":    {opening: http2Opening + noWindow + get},
		"slow head":        {opening: "GET / HTTP/1.1\r\n", trickle: "A: 1\r\n"},
		"slow body":        {opening: "PUT / HTTP/1.1\r\nContent-Length: 99\r\n\r\n", trickle: "x"},
		"slow HTTP/2 body": {opening: http2Opening + post, trickle: "\x00\x00\x01\x00\x00\x00\x00\x00\x01x"},
		"slow answer":      {opening: plainRequest, thinks: true},
		"slow HTTP/2 one":  {opening: http2Opening + get, thinks: true},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				f := newFixture(t, "timeout_idle", "1h", "feature", "+http2")
				conn := f.connectInMemory(&listen.Listener{Proxy: c.proxy})
				f.hook = func(sub txn.Sub, ctx *txn.Context) txn.Action {
					switch {
					case sub == txn.SubRecv && c.thinks:
						<-t.Context().Done()
					case sub == txn.SubRecv:
						ctx.Host.CacheRequestBody(ctx, 1000)
					case sub == txn.SubSynth:
						ctx.Body = append(ctx.Body, "a page"...)
					}
					return synthesize(sub, ctx)
				}
				if !c.deaf {
					go func() { _, _ = io.Copy(io.Discard, conn) }()
				}
				go func() {
					for text := c.opening; text != "" && t.Context().Err() == nil; text = c.trickle {
						_, _ = io.WriteString(conn, text) // The outcome is checked below.
						select {
						case <-time.After(time.Second):
						case <-t.Context().Done():
						}
					}
				}()
				synctest.Wait()
				start := time.Now()
				deserted := f.stop(StopPatience, 20*time.Second)
				synctest.Wait()
				if moves := c.trickle != "" || c.thinks; deserted == moves || f.hasSessions() != moves {
					t.Errorf("deserted: %v; still connected: %v", deserted, f.hasSessions())
				} else if took := time.Since(start); !moves && took > StopPatience+3*progressInterval {
					t.Errorf("the stop took %v", took)
				}
			})
		})
	}
}

func TestStopOnRealSockets(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux tells of a client's progress")
	}
	const size = 24 << 20
	for name, c := range map[string]struct {
		request        string
		sips, hangsUp  bool
		spared, silent bool // silent is an origin that never answers
	}{
		"stalled download":      {request: "GET /large HTTP/1.1\r\nHost: h\r\n\r\n"},
		"slow download":         {request: "GET /large HTTP/1.1\r\nHost: h\r\n\r\n", sips: true, spared: true},
		"slow origin":           {request: "GET / HTTP/1.1\r\nHost: h\r\n\r\n", silent: true, spared: true},
		"client gone":           {request: "GET / HTTP/1.1\r\nHost: h\r\n\r\n", silent: true, hangsUp: true},
		"idle pipe":             {request: "GET /pipe HTTP/1.1\r\nHost: h\r\n\r\n"},
		"pipe to a slow origin": {request: "PUT /pipe HTTP/1.1\r\nHost: h\r\nContent-Length: 4\r\n\r\nbody", silent: true, spared: true},
		"stalled piped upload":  {request: "PUT /pipe HTTP/1.1\r\nHost: h\r\nContent-Length: 9\r\n\r\nhalf", silent: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			asked := make(chan struct{})
			s := newSite(t, func(w http.ResponseWriter, r *http.Request) {
				close(asked)
				if r.URL.Path == "/large" {
					w.Header().Set("Content-Length", strconv.Itoa(size))
					_, _ = w.Write(bytes.Repeat([]byte("x"), size)) // The stop may cut it.
				}
				if !c.silent {
					w.(http.Flusher).Flush()
				}
				<-t.Context().Done()
			}, func(sub txn.Sub, ctx *txn.Context) txn.Action {
				if sub == txn.SubRecv && strings.HasPrefix(ctx.Req.URL, "/pipe") {
					return txn.ActionPipe
				}
				return txn.Continue
			})
			conn, err := net.Dial("tcp", s.listener.Endpoint)
			check(t, err)
			var sipping sync.WaitGroup
			defer sipping.Wait()
			defer conn.Close()
			_, err = io.WriteString(conn, c.request)
			check(t, err)
			<-asked
			if c.hangsUp {
				conn.Close()
			}
			if c.sips { // too slowly for one write of ours to end within the patience
				sipping.Go(func() {
					for err := error(nil); err == nil; time.Sleep(20 * time.Millisecond) {
						_, err = io.CopyN(io.Discard, conn, 32<<10)
					}
				})
			}
			patience, limit := 50*time.Millisecond, watch.Patience
			if c.spared {
				patience, limit = 400*time.Millisecond, 700*time.Millisecond
			}
			if deserted := s.stop(patience, limit); deserted == c.spared {
				t.Errorf("deserted: %v", deserted)
			}
		})
	}
}
