package server

import (
	"io"
	"net"
	"testing"
	"time"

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
