package server

import (
	"errors"
	"io"
	"net"
	"sync/atomic"

	"cached/internal/listen"
	"cached/internal/wire/direct"
)

// hijackedConn is a connection that a pipe has taken over, with the bytes that were read ahead.
//
// A pipe always waits for its client, so a stop takes a silent one for stalled. It is spared
// only between the end of its request and the first byte of the answer.
type hijackedConn struct {
	net.Conn
	source *http1Conn
	unsent int64 // of the request's body, if that has a length
	phase  atomic.Int32
}

// The phases of a pipe.
const (
	pipeAsking = iota
	pipeAwaitingAnswer
	pipeAnswered
)

func (h *hijackedConn) Read(p []byte) (int, error) {
	h.source.incoming = nil // the pipe sets its own deadlines
	if h.unsent <= 0 {
		if first := h.phase.CompareAndSwap(pipeAsking, pipeAwaitingAnswer); first {
			h.source.activity.addTask()
		}
	}
	n, err := h.source.reader.Read(p)
	h.unsent -= int64(n)
	return n, err
}

func (h *hijackedConn) Write(p []byte) (int, error) {
	if before := h.phase.Swap(pipeAnswered); before == pipeAwaitingAnswer {
		h.source.activity.removeTask()
	}
	h.source.activity.awaitClient()
	defer h.source.activity.resume()
	return h.Conn.Write(p)
}

// TrySplice implements direct.Splicer.
func (h *hijackedConn) TrySplice(source io.Reader, buf []byte) (moved int, rest []byte) {
	if socket, ok := h.source.socket.(direct.Splicer); ok {
		return socket.TrySplice(source, buf)
	}
	return 0, nil
}

func (h *hijackedConn) CloseWrite() error {
	h.source.activity.awaitClient()
	defer h.source.activity.resume()
	if !listen.CloseWrite(h.Conn) {
		return errors.ErrUnsupported
	}
	return nil
}
