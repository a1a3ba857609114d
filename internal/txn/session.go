package txn

import (
	"time"

	"cached/internal/listen"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
)

// Session is the client connection. It is shared with fetches and between
// HTTP/2 streams, and so does not change once it is set up.
type Session struct {
	*listen.Peer
	XID uint32
	// ClientIP is the text of Peer.Client's address, made once.
	ClientIP string
	Opened   time.Time
	Stats    *stats.Shard
}

// Open gives the session its id and counters.
func (s *Session) Open(env *Env) {
	s.Opened, s.Stats, s.XID = time.Now(), env.Stats.Shard(), env.XIDs.one()
	s.Stats.Inc(stats.SSess)
}

// SetPeer says who the client is.
func (s *Session) SetPeer(peer *listen.Peer) {
	s.Peer, s.ClientIP = peer, peer.Client.Addr().String()
}

// LogID returns the id of the session's log records.
func (s *Session) LogID() txlog.ID { return txlog.ClientID(s.XID) }

// End counts and logs why the session ended.
func (s *Session) End(env *Env, reason CloseReason) {
	s.Stats.Inc(closeReasons[reason].counter)
	if closeReasons[reason].isError {
		s.Stats.Inc(stats.SessClosedErr)
	}
	env.Log.Printf(s.LogID(), txlog.SessClose, "%s %.3f", reason, time.Since(s.Opened).Seconds())
	env.Log.Write(s.LogID(), txlog.End, "")
}
