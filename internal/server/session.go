package server

import (
	"errors"
	"io"
	"net"
	"sync/atomic"
	"time"

	"cached/internal/listen"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
)

const (
	// A client that is still sending gets this long, and this many bytes, to
	// read our last response before the close resets the connection.
	lingerTime  = 2 * time.Second
	lingerBytes = 8 << 20
)

// session is one client connection.
type session struct {
	txn.Session
	server *Server
	raw    net.Conn                          // below TLS
	cutOff func(patience time.Duration) bool // is abortIfStalled, bound once
	// from is nil unless another process has handed the connection over. stays is set if this one could not.
	from     *listen.Connection
	stays    bool
	relaying atomic.Bool
	// idle is set while the session waits for a request to start. Whoever clears
	// it, the session or a waker, decides whether that request is read at once.
	idle atomic.Bool
	// unread is set when the client may have sent more than we read.
	unread bool
	// activity has no task during the handshake and the close, which only wait for the client.
	activity activity
	// closed is set when HTTP/2 has closed the connection, which its streams may outlast.
	closed atomic.Bool
}

func (s *session) serve(l *listen.Listener) {
	defer s.server.env.OnPanic.Contain("a connection")
	defer s.raw.Close()

	s.Open(s.server.env)
	s.cutOff = s.abortIfStalled
	s.Stats.Inc(stats.SessConn)
	reason := txn.CloseSendFailed // stands if there is a panic
	defer func() { s.close(reason) }()
	if refusal := s.handshake(l); refusal != txn.KeepOpen {
		reason = refusal
		return
	}
	s.activity.addTask()
	defer s.activity.removeTask()
	reason = newHTTP1Conn(s).serve()
}

// handshake reads the PROXY header and sets up TLS, where the listener has them.
func (s *session) handshake(l *listen.Listener) txn.CloseReason {
	log := s.server.env.Log
	protocol := "HTTP/1"
	switch {
	case l.Proxy:
		protocol = "PROXY"
	case l.TLS && s.server.env.Params.Values().Profile.LogsTLSSessions:
		protocol = "TLS"
	}
	peer, err := s.greet(l)
	s.SetPeer(peer)
	log.Write(s.LogID(), txlog.Begin, "sess 0 "+protocol)
	log.Printf(s.LogID(), txlog.SessOpen, "%s %d %s %s %d %.6f %d", peer.Remote.Addr(), peer.Remote.Port(),
		l.Name, peer.Local.Addr(), peer.Local.Port(), txn.Seconds(s.Opened), peer.FD)
	if peer.ProxyIgnored != "" {
		log.Write(s.LogID(), txlog.ProxyGarbage, peer.ProxyIgnored)
	}
	if peer.ProxyRecord != "" {
		log.Write(s.LogID(), txlog.Proxy, peer.ProxyRecord)
	}

	garbage, isGarbage := errors.AsType[*listen.ProxyError](err)
	switch {
	case err == nil:
		return txn.KeepOpen
	case txn.IsTimeout(err):
		return txn.CloseTimeout
	case errors.Is(err, io.EOF):
		return txn.CloseRemote
	case !isGarbage:
		log.Write(s.LogID(), txlog.SessError, err.Error())
	case garbage.Overflow:
		log.Write(s.LogID(), txlog.ProxyGarbage, garbage.Text)
		return txn.CloseOverflow
	default:
		log.Write(s.LogID(), txlog.ProxyGarbage, garbage.Text)
	}
	return txn.CloseJunk
}

func (s *session) greet(l *listen.Listener) (*listen.Peer, error) {
	if s.from != nil {
		return l.Adopt(s.raw, s.from), nil
	}
	params := s.server.env.Params.Values()
	timeout := params.TimeoutIdle
	if l.TLS && params.TLSHandshakeTimeout > 0 {
		timeout = params.TLSHandshakeTimeout
	}
	return l.Handshake(s.raw, s.Opened.Add(timeout))
}

func (s *session) close(reason txn.CloseReason) {
	s.End(s.server.env, reason)
	// Over TLS, closing s.Conn announces the end, which must not dress up a cut body as whole.
	if s.Peer == nil || reason == txn.CloseSendFailed {
		return
	}
	if s.unread && listen.CloseWrite(s.Conn) {
		s.linger()
	}
	s.Conn.Close()
}

// linger drops what the client still sends, until it closes.
func (s *session) linger() {
	_ = s.raw.SetReadDeadline(time.Now().Add(lingerTime))
	_, _ = io.CopyN(io.Discard, s.raw, lingerBytes)
}

// resetOnClose says whether the connection is to end in an error, which is the only
// way to tell a client that a body without framing was cut. Unix sockets have none.
func (s *session) resetOnClose(reset bool) {
	linger := -1
	if reset {
		linger = 0
	}
	if tcp, ok := s.raw.(*net.TCPConn); ok {
		_ = tcp.SetLinger(linger) // it fails only if the connection is gone already
	}
}

// wakeIfIdle ends the wait for a next request. The session sets idle before it
// looks at the server's state, and whoever changes that does the reverse, so one sees the other.
func (s *session) wakeIfIdle() {
	if s.idle.Swap(false) {
		_ = s.raw.SetReadDeadline(time.Unix(1, 0))
	}
}
