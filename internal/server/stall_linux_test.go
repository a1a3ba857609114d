package server

import (
	"io"
	"net"
	"testing"
	"time"

	"golang.org/x/net/http2"

	"cached/internal/test/watch"
)

func TestOnlyAClientThatTakesNothingIsStalled(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer listener.Close()
	client, err := net.Dial("tcp", listener.Addr().String())
	check(t, err)
	defer client.Close()
	conn, err := listener.Accept()
	check(t, err)
	defer conn.Close()
	s := &session{server: newFixture(t).Server, raw: conn}
	if s.abortIfStalled(0) {
		t.Fatal("a client that waits for us was cut off")
	}

	go func() { _, _ = conn.Write(make([]byte, 64<<20)) }() // It ends with the connection.
	const patience = 300 * time.Millisecond
	isStalled := func() bool {
		backedUp, idle := sendState(conn)
		return backedUp && idle >= patience
	}
	watch.Until(t, "the client to stall", isStalled)
	if s.abortIfStalled(time.Minute) {
		t.Fatal("a client was cut off before its time")
	}
	// This is too little to make the socket writable.
	_, err = io.CopyN(io.Discard, client, 256<<10)
	check(t, err)
	watch.Until(t, "its progress to show", func() bool { return !isStalled() })
	watch.Until(t, "it to be cut off", func() bool { return s.abortIfStalled(patience) })
}

func TestHTTP2IsNotIdleWhileItsSocketHoldsAResponse(t *testing.T) {
	const timeout = 500 * time.Millisecond
	s := newSiteOf(t, mirror, 0, misbehave)
	check(t, s.env.Params.Set("timeout_idle", timeout.String()))
	conn, err := net.Dial("tcp", s.listener.Endpoint)
	check(t, err)
	defer conn.Close()
	check(t, conn.(*net.TCPConn).SetReadBuffer(32<<10))
	in, feed := io.Pipe()
	c := newFrameClient(t, conn, in, http2.Setting{ID: http2.SettingInitialWindowSize, Val: 1 << 20})
	check(t, c.WriteWindowUpdate(0, 1<<20))
	c.ask("GET", "/large", true)
	_, err = c.out.WriteTo(conn)
	check(t, err)

	time.Sleep(3 * timeout) // The pause is what is tested.
	c.ask("GET", "/", true)
	_, err = c.out.WriteTo(conn)
	check(t, err)
	go func() {
		_, err := io.Copy(feed, conn)
		feed.CloseWithError(err)
	}()
	for {
		select {
		case seen := <-c.seen:
			if seen == "3 200" {
				return
			}
		case <-time.After(patience):
			t.Fatal("the connection was given up")
		}
	}
}
