//go:build !race

package server

import (
	"net"
	"net/http"
	"testing"

	"cached/internal/txn"
	"cached/internal/wire/http2"
)

func TestBatchOfHTTP2HitsDoesNotAllocate(t *testing.T) {
	s := newSite(t, func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Cache-Control", "max-age=600") },
		func(txn.Sub, *txn.Context) txn.Action { return txn.Continue })
	check(t, s.get("/page", true))
	conn, server := net.Pipe() // Each read returns one write.
	defer conn.Close()
	s.Accept(s.listener, server)
	in, out := make([]byte, batchSize), []byte(http2Opening)
	roundTrip := func() (frames int) {
		_, err := conn.Write(out)
		check(t, err)
		n, err := conn.Read(in)
		check(t, err)
		for rest := in[:n]; len(rest) > 0; frames++ {
			rest = rest[http2.HeaderSize+int(rest[1])<<8+int(rest[2]):]
		}
		return frames
	}
	roundTrip()
	const together = 10
	stream, block := uint32(1), []byte("\x82\x86\x04\x05/page\x01\x81\x1f") // The authority is a Huffman code.
	splits := 0
	allocations := testing.AllocsPerRun(100, func() {
		out = out[:0]
		for range together {
			out, stream = http2.AppendFrame(out, http2.Headers, 0x5, stream, block), stream+2
		}
		// A pause of the machine can move the reading, and so split the write.
		frames := roundTrip()
		for out = out[:0]; frames < together; {
			frames += roundTrip()
			splits++
		}
	})
	if allocations > 0 || splits > 50 {
		t.Errorf("%v allocations for %d hits, and %d further writes in all", allocations, together, splits)
	}
}
