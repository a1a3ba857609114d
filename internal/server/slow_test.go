package server

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"cached/internal/listen"
	"cached/internal/observe/stats"
)

const (
	plainRequest = "GET / HTTP/1.1\r\nHost: h\r\n\r\n"
	http2Opening = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + "\x00\x00\x00\x04\x00\x00\x00\x00\x00"
)

// connectInMemory returns a client's connection to a proxy that makes up every response.
func (f *fixture) connectInMemory(l *listen.Listener) net.Conn {
	f.hook = synthesize
	client, server := net.Pipe()
	f.t.Cleanup(func() { client.Close() })
	f.Accept(l, server)
	return client
}

func (f *fixture) hasSessions() (found bool) {
	f.eachSession(func(*session) { found = true })
	return found
}

func TestSlowClientIsCutOff(t *testing.T) {
	for name, c := range map[string]struct {
		proxy        bool
		opening      string
		trickle      string // sent each second after that
		deaf         bool
		seconds      int // until the connection ends, give or take a second and the deadlines' slack
		closeCounter stats.Counter
	}{
		"silent":            {seconds: 5, closeCounter: stats.ScRxCloseIdle},
		"empty lines":       {trickle: "\r\n", seconds: 5, closeCounter: stats.ScRxCloseIdle},
		"gone after a page": {opening: plainRequest, seconds: 5, closeCounter: stats.ScRxCloseIdle},
		"PROXY header":      {proxy: true, opening: "PROXY ", trickle: "x", seconds: 5, closeCounter: stats.ScRxTimeout},
		"head":              {opening: "GET / HTTP/1.1\r\n", trickle: "A: 1\r\n", seconds: 5, closeCounter: stats.ScRxTimeout},
		"body":              {opening: "PUT / HTTP/1.1\r\nContent-Length: 9\r\n\r\nhalf", seconds: 5, closeCounter: stats.ScRxBody},
		"chunk":             {opening: "PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1", seconds: 5, closeCounter: stats.ScRxBody},
		"reader":            {opening: plainRequest, deaf: true, seconds: 30, closeCounter: stats.ScTxError},
		"HTTP/2 idle":       {opening: http2Opening, seconds: 5, closeCounter: stats.ScRxCloseIdle},
		"HTTP/2 head": {
			opening: http2Opening + "\x00\x01\x00\x01\x04\x00\x00\x00\x01", trickle: "\x82", seconds: 5, closeCounter: stats.ScRxCloseIdle,
		},
		"HTTP/2 reader": {opening: http2Opening, deaf: true, seconds: 10, closeCounter: stats.ScTxError},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				f := newFixture(t, "timeout_idle", "5", "idle_send_timeout", "10", "send_timeout", "30", "feature", "+http2")
				conn := f.connectInMemory(&listen.Listener{Proxy: c.proxy})
				if !c.deaf {
					go func() { _, _ = io.Copy(io.Discard, conn) }()
				}
				seconds := 0
				for text := c.opening; f.hasSessions() && seconds < 100; text = c.trickle {
					if text != "" {
						_, _ = io.WriteString(conn, text) // the proxy may have closed
					}
					time.Sleep(time.Second)
					synctest.Wait()
					seconds++
				}
				if seconds < c.seconds || seconds > c.seconds+1 || f.env.Stats.Value(c.closeCounter) != 1 {
					t.Errorf("the connection lasted %d s, want %d; its counter is %d", seconds, c.seconds, f.env.Stats.Value(c.closeCounter))
				}
			})
		})
	}
}

// A handshake can wait long for a certificate authority.
func TestIdleTimeStartsAfterTheHandshake(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn := newFixture(t, "timeout_idle", "5").connectInMemory(&listen.Listener{Proxy: true})
		for _, text := range []string{"PROXY UNKNOWN\r\n", plainRequest} {
			time.Sleep(4 * time.Second)
			_, err := io.WriteString(conn, text)
			check(t, err)
		}
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		check(t, err)
		response.Body.Close()
	})
}

func TestHTTP2IsNotIdleForEverWithoutATimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, "timeout_idle", "0", "feature", "+http2")
		conn := f.connectInMemory(new(listen.Listener))
		go func() { _, _ = io.WriteString(conn, http2Opening) }()
		check(t, conn.SetReadDeadline(time.Now().Add(time.Hour)))
		_, err := io.Copy(io.Discard, conn)
		check(t, err)
	})
}
