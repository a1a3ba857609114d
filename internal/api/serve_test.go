package api

import (
	"io"
	"log/slog"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// A pipeListener accepts the connections that are sent to it.
type pipeListener struct {
	net.Listener
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

func TestQuietClientsAreClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &Server{config: Config{Logger: slog.New(slog.DiscardHandler)}}
		listener, served := &pipeListener{conns: make(chan net.Conn), closed: make(chan struct{})}, make(chan error)
		go func() { served <- s.Serve(t.Context(), listener) }()
		expect := func(request string, meanwhile func(), want time.Duration) {
			client, server := net.Pipe()
			listener.conns <- server
			began := time.Now()
			_, _ = io.WriteString(client, request)
			time.AfterFunc(time.Millisecond, meanwhile) // once the request has been answered
			_, _ = io.Copy(io.Discard, client)
			if took := time.Since(began); took < want || took > want+time.Second {
				t.Errorf("after %q it was closed in %v, not %v", request, took, want)
			}
		}
		const start = "GET / HTTP/1.1\r\nHost: x\r\n"
		expect(start, func() {}, transferTimeout)
		expect(start+"\r\n", func() {}, idleTimeout)
		expect(start+"\r\n", func() { listener.Close() }, lastCall)
		if err := <-served; err != nil {
			t.Error(err)
		}
	})
}
