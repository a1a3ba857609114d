package proxy

import (
	"errors"
	"fmt"
	"io"
	"net"

	"cached/internal/listen"
	"cached/internal/stats"
)

const (
	overloadResponse = "HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nContent-Length: 0\r\nRetry-After: 1\r\n\r\n"
	// maxLingering bounds the refused connections that are kept for their clients
	// to read the refusal. Further ones may see a reset instead.
	maxLingering = 64
)

// Serve handles the listener's connections. It returns nil once the listener
// is closed.
func (p *Proxy) Serve(l *listen.Listener) error {
	for {
		conn, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("accepting on %s: %w", l.Name, err)
		}
		if !p.accept(l, conn) {
			return nil
		}
	}
}

// accept starts to serve a connection or to refuse it, and never waits for the
// client. It reports false once the proxy is shutting down.
func (p *Proxy) accept(l *listen.Listener, conn net.Conn) bool {
	s := &session{proxy: p, raw: conn}
	if !p.admit(s) {
		conn.Close()
		return false
	}
	if limit := p.config.Params.Values().SessMax; !p.clients.Take(limit) {
		s.turnAway(l, limit)
		return true
	}
	go func() {
		defer p.dismiss(s)
		defer p.clients.Give()
		s.serve(l)
	}()
	return true
}

// turnAway refuses a connection that is one too many.
func (s *session) turnAway(l *listen.Listener, limit int) {
	p := s.proxy
	p.config.Stats.Shard().Inc(stats.SessDropped)
	p.overloaded.Do(func() {
		p.config.Logger.Warn("refusing connections, because sess_max are open", "listener", l.Name, "sess_max", limit)
	})
	end := func() {
		s.raw.Close()
		p.dismiss(s)
	}
	// A TLS handshake is the kind of work that the limit is there to prevent.
	if l.TLS {
		end()
		return
	}
	_, _ = io.WriteString(s.raw, overloadResponse) // a new socket has room for it
	if !closeWrite(s.raw) || !p.lingering.Take(maxLingering) {
		end()
		return
	}
	go func() {
		defer end()
		defer p.lingering.Give()
		s.linger()
	}()
}

// admit makes Shutdown wait for the session, unless it has begun.
func (p *Proxy) admit(s *session) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.draining.Load() {
		return false
	}
	p.sessions[s] = struct{}{}
	p.running.Add(1)
	return true
}

func (p *Proxy) dismiss(s *session) {
	p.mu.Lock()
	delete(p.sessions, s)
	p.mu.Unlock()
	p.running.Done()
}

func (p *Proxy) eachSession(do func(*session)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for s := range p.sessions {
		do(s)
	}
}
