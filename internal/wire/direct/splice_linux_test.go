//go:build amd64 || arm64

package direct

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"testing"
)

func connected(t *testing.T) (near, far net.Conn) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	if near, err = net.Dial("tcp", l.Addr().String()); err != nil {
		t.Fatal(err)
	}
	if far, err = l.Accept(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = near.Close(), far.Close() })
	return near, far
}

func TestSpliceLosesNothingWhenTheClientIsFull(t *testing.T) {
	origin, backend := connected(t)
	front, client := connected(t)
	want := make([]byte, 24<<20) // more than the sockets hold
	_, _ = rand.NewChaCha8([32]byte{}).Read(want)
	go func() { _, _ = origin.Write(want) }()

	full, received := make(chan struct{}), make(chan []byte)
	go func() {
		<-full
		got, _ := io.ReadAll(client)
		received <- got
	}()
	from, to, buf := Socket(backend), Socket(front), make([]byte, 64<<10)
	spliced, wasFull := 0, false
	for sent := 0; sent < len(want); {
		moved, rest := to.(Splicer).TrySplice(from, buf)
		if len(rest) > 0 && !wasFull {
			wasFull = true
			close(full)
		}
		if _, err := to.Write(rest); err != nil {
			t.Fatal(err)
		}
		spliced, sent = spliced+moved, sent+moved+len(rest)
	}
	front.Close()
	if !wasFull || spliced == 0 {
		t.Fatalf("spliced %d bytes, and the client was full: %v", spliced, wasFull)
	}
	if got := <-received; !bytes.Equal(got, want) {
		t.Errorf("got %d bytes, which differ from the %d sent", len(got), len(want))
	}
}
