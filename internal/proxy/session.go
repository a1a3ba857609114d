package proxy

import (
	"errors"
	"io"
	"net"
	"sync/atomic"
	"time"

	"cached/internal/listen"
	"cached/internal/stats"
	"cached/internal/txlog"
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
	proxy  *Proxy
	raw    net.Conn // below TLS; nil for the proxy's own requests
	stats  *stats.Shard
	opened time.Time
	// idle is set while the session waits for a request to start. Whoever clears
	// it, the session or Shutdown, decides whether that request is served.
	idle atomic.Bool
	// unread is set when the client may have sent more than we read.
	unread bool
}

func (s *session) serve(l *listen.Listener) {
	defer s.proxy.config.OnPanic.Contain("a connection")
	defer s.raw.Close()

	s.open()
	s.stats.Inc(stats.SessConn)
	reason := closeSendFailed // stands if there is a panic
	defer func() { s.close(reason) }()
	if refusal := s.handshake(l); refusal != keepOpen {
		reason = refusal
		return
	}
	reason = newHTTP1Conn(s).serve()
}

// open gives the session its id and counters.
func (s *session) open() {
	config := &s.proxy.config
	s.opened, s.stats, s.XID = time.Now(), config.Stats.Shard(), config.XIDs.one()
	s.stats.Inc(stats.SSess)
}

// handshake reads the PROXY header and sets up TLS, where the listener has them.
func (s *session) handshake(l *listen.Listener) closeReason {
	log := s.proxy.config.Log
	protocol := "HTTP/1"
	if l.Proxy {
		protocol = "PROXY"
	}
	peer, err := l.Handshake(s.raw, s.opened.Add(s.proxy.config.Params.Values().TimeoutIdle))
	s.setPeer(peer)
	log.Write(s.id(), txlog.Begin, "sess 0 "+protocol)
	log.Printf(s.id(), txlog.SessOpen, "%s %d %s %s %d %.6f %d", peer.Remote.Addr(), peer.Remote.Port(),
		l.Name, peer.Local.Addr(), peer.Local.Port(), txn.Seconds(s.opened), peer.FD)
	if peer.ProxyIgnored != "" {
		log.Write(s.id(), txlog.ProxyGarbage, peer.ProxyIgnored)
	}
	if peer.ProxyRecord != "" {
		log.Write(s.id(), txlog.Proxy, peer.ProxyRecord)
	}

	garbage, isGarbage := errors.AsType[*listen.ProxyError](err)
	switch {
	case err == nil:
		return keepOpen
	case isTimeout(err):
		return closeTimeout
	case errors.Is(err, io.EOF):
		return closeRemote
	case !isGarbage:
		log.Write(s.id(), txlog.SessError, err.Error())
	case garbage.Overflow:
		log.Write(s.id(), txlog.ProxyGarbage, garbage.Text)
		return closeOverflow
	default:
		log.Write(s.id(), txlog.ProxyGarbage, garbage.Text)
	}
	return closeJunk
}

func (s *session) setPeer(peer *listen.Peer) {
	s.Peer, s.ClientIP = peer, peer.Client.Addr().String()
}

func (s *session) close(reason closeReason) {
	s.stats.Inc(closeReasons[reason].counter)
	if closeReasons[reason].isError {
		s.stats.Inc(stats.SessClosedErr)
	}
	log := s.proxy.config.Log
	log.Printf(s.id(), txlog.SessClose, "%s %.3f", reason, time.Since(s.opened).Seconds())
	log.Write(s.id(), txlog.End, "")
	// Over TLS, closing s.Conn announces the end, which must not dress up a cut body as whole.
	if s.Peer == nil || s.raw == nil || reason == closeSendFailed {
		return
	}
	if s.unread && closeWrite(s.Conn) {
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

func (s *session) id() txlog.ID { return txlog.ClientID(s.XID) }

// wakeIfIdle ends the wait for a next request. The session sets idle before it
// looks at Proxy.draining, and Shutdown does the reverse, so one sees the other.
func (s *session) wakeIfIdle() {
	if s.idle.Swap(false) {
		_ = s.raw.SetReadDeadline(time.Unix(1, 0))
	}
}

// closeWrite tells the peer that no more is coming, and reports whether it could.
func closeWrite(conn net.Conn) bool {
	half, ok := conn.(interface{ CloseWrite() error })
	return ok && half.CloseWrite() == nil
}
