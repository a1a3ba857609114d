package server

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"

	"cached/internal/listen"
	"cached/internal/observe/stats"
)

const (
	overloadResponse = "HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nContent-Length: 0\r\nRetry-After: 1\r\n\r\n"
	// maxLingering bounds the refused connections that are kept for their clients
	// to read the refusal. Further ones may see a reset instead.
	maxLingering = 64
)

// Serve handles the listener's connections. It returns nil once the listener
// is closed.
func (srv *Server) Serve(l *listen.Listener) error {
	for {
		conn, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("accepting on %s: %w", l.Name, err)
		}
		if !srv.Accept(l, conn) {
			return nil
		}
	}
}

// Accept starts to serve a connection or to refuse it, and never waits for the
// client. It reports false once the server is shutting down.
func (srv *Server) Accept(l *listen.Listener, conn net.Conn) bool {
	return srv.admit(l, &session{server: srv, raw: conn})
}

func (srv *Server) admit(l *listen.Listener, s *session) bool {
	if !srv.track(s) {
		s.raw.Close()
		return false
	}
	if limit := srv.env.Params.Values().SessMax; !srv.clients.Take(limit) {
		s.refuseOverload(l, limit)
		return true
	}
	go func() {
		defer srv.untrack(s)
		defer srv.clients.Give()
		s.serve(l)
	}()
	return true
}

// refuseOverload refuses a connection that is one too many.
func (s *session) refuseOverload(l *listen.Listener, limit int) {
	srv := s.server
	srv.env.Stats.Shard().Inc(stats.SessDropped)
	srv.overloaded.Do(func() {
		srv.env.Logger.Warn("refusing connections, because sess_max are open", "listener", l.Name, "sess_max", limit)
	})
	end := func() {
		s.raw.Close()
		srv.untrack(s)
	}
	// A TLS handshake is the kind of work that the limit is there to prevent.
	if l.TLS {
		end()
		return
	}
	_, _ = io.WriteString(s.raw, overloadResponse) // a new socket has room for it
	if !listen.CloseWrite(s.raw) || !srv.lingering.Take(maxLingering) {
		end()
		return
	}
	go func() {
		defer end()
		defer srv.lingering.Give()
		s.linger()
	}()
}

// track makes Shutdown wait for the session, unless it has begun.
func (srv *Server) track(s *session) bool {
	srv.mu.Lock()
	defer srv.mu.Unlock()
	if srv.draining.Load() {
		return false
	}
	srv.sessions[s] = struct{}{}
	srv.running.Add(1)
	return true
}

func (srv *Server) untrack(s *session) {
	srv.mu.Lock()
	delete(srv.sessions, s)
	srv.mu.Unlock()
	srv.running.Done()
}

func (srv *Server) openSessions() []*session {
	srv.mu.Lock()
	defer srv.mu.Unlock()
	return slices.Collect(maps.Keys(srv.sessions))
}

func (srv *Server) eachSession(do func(*session)) {
	srv.mu.Lock()
	defer srv.mu.Unlock()
	for s := range srv.sessions {
		do(s)
	}
}
