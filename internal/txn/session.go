package txn

import (
	"errors"
	"os"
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
	// Resets is nil unless the connection speaks HTTP/2.
	Resets  *ResetBudget
	Purpose Purpose
}

// Purpose says whether a session is a client's or the cache's own.
type Purpose uint8

// The purposes.
const (
	ForClient Purpose = iota
	ForRefresh
	ForAudit
)

// String returns the name that the log has for a session of the cache's own.
func (p Purpose) String() string { return [...]string{"client", "refresh", "audit"}[p] }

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

// CloseReason says why a connection ends. The zero value keeps it open.
type CloseReason uint8

// The reasons. Their names in logs and counters are Varnish's.
const (
	KeepOpen CloseReason = iota
	CloseRemote
	CloseRequested
	CloseHTTP10
	CloseBadRequest
	CloseBadBody
	CloseJunk
	CloseOverflow
	CloseTimeout
	CloseIdle
	ClosePiped
	CloseSendFailed
	CloseEndOfBody
	CloseResponse
	CloseOverload
	CloseHTTP2Refused
	CloseVCLFailure
	CloseRapidReset
	CloseBankrupt
)

var closeReasons = [...]struct {
	name    string // in SessClose records
	phrase  string // in BackendClose records
	counter stats.Counter
	isError bool
}{
	CloseRemote:       {"REM_CLOSE", "Client Closed", stats.ScRemClose, false},
	CloseRequested:    {"REQ_CLOSE", "Client requested close", stats.ScReqClose, false},
	CloseHTTP10:       {"REQ_HTTP10", "Proto < HTTP/1.1", stats.ScReqHTTP10, true},
	CloseBadRequest:   {"RX_BAD", "Received bad req/resp", stats.ScRxBad, true},
	CloseBadBody:      {"RX_BODY", "Failure receiving req.body", stats.ScRxBody, true},
	CloseJunk:         {"RX_JUNK", "Received junk data", stats.ScRxJunk, true},
	CloseOverflow:     {"RX_OVERFLOW", "Received buffer overflow", stats.ScRxOverflow, true},
	CloseTimeout:      {"RX_TIMEOUT", "Receive timeout", stats.ScRxTimeout, true},
	CloseIdle:         {"RX_CLOSE_IDLE", "timeout_idle reached", stats.ScRxCloseIdle, false},
	ClosePiped:        {"TX_PIPE", "Piped transaction", stats.ScTxPipe, false},
	CloseSendFailed:   {"TX_ERROR", "Error transaction", stats.ScTxError, true},
	CloseEndOfBody:    {"TX_EOF", "EOF transmission", stats.ScTxEOF, false},
	CloseResponse:     {"RESP_CLOSE", "Backend/VCL requested close", stats.ScRespClose, false},
	CloseOverload:     {"OVERLOAD", "Out of some resource", stats.ScOverload, true},
	CloseHTTP2Refused: {"REQ_HTTP20", "HTTP2 not accepted", stats.ScReqHTTP20, true},
	CloseVCLFailure:   {"VCL_FAILURE", "VCL failure", stats.ScVCLFailure, true},
	CloseRapidReset:   {"RAPID_RESET", "HTTP2 rapid reset", stats.ScRapidReset, true},
	CloseBankrupt:     {"BANKRUPT", "HTTP2 credit bankruptcy", stats.ScBankrupt, true},
}

// String returns the reason as a SessClose record names it.
func (c CloseReason) String() string { return closeReasons[c].name }

// Phrase returns the reason as a BackendClose record names it.
func (c CloseReason) Phrase() string { return closeReasons[c].phrase }

// Set records a reason unless there is one: the first is the cause.
func (c *CloseReason) Set(reason CloseReason) {
	if *c == KeepOpen {
		*c = reason
	}
}

// IsTimeout reports whether a read or a write failed because its deadline passed.
func IsTimeout(err error) bool { return errors.Is(err, os.ErrDeadlineExceeded) }
