package fetch

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"cached/internal/backend"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/wire/http1"
)

// upstream is a fetch's connection to its backend, and the reader of its body.
type upstream struct {
	conn    *backend.Conn
	origin  *txn.Origin
	closing txn.CloseReason

	firstByte, betweenBytes time.Duration

	framing http1.Framing
	body    http1.Body
	traffic backend.Traffic
}

func (u *upstream) bodiless() bool {
	return u.framing.Kind == http1.NoBody
}

func (u *upstream) Read(p []byte) (int, error) {
	u.expectMore()
	n, err := u.body.Read(p)
	u.traffic.RespBody += int64(n)
	return n, err
}

var errBackendWrite = errors.New("backend write error")

func (u *upstream) write(p []byte, now time.Time) error {
	if len(p) == 0 {
		return nil
	}
	u.conn.SetWriteTimeout(now, max(u.firstByte, u.betweenBytes))
	if _, err := u.conn.Write(p); err != nil {
		return fmt.Errorf("%w: %w", errBackendWrite, err)
	}
	return nil
}

func (u *upstream) expectFirstByte() {
	u.conn.SetReadTimeout(backend.Timeout{Setting: "first_byte_timeout", Limit: u.firstByte})
}

func (u *upstream) expectMore() {
	u.conn.SetReadTimeout(backend.Timeout{Setting: "between_bytes_timeout", Limit: u.betweenBytes})
}

// timeout picks what VCL set, else what the backend declares, else the parameter.
func timeout(set txn.Timeout, declared, parameter time.Duration) time.Duration {
	return cmp.Or(txn.Duration(set.Seconds), max(declared, 0), parameter)
}

// resolve asks the directors for a backend. They may have left state in ctx,
// which is that of the subroutine that chose them.
func (f *fetch) resolve(ctx *txn.Context) bool {
	if f.Backend == nil {
		f.logError("No backend")
		return false
	}
	f.Origin = f.Route.Resolve(ctx, f.Backend)
	ctx.TakeFailure()
	if f.Origin == nil {
		f.logError("Director " + f.Backend.Name() + " returned no backend")
	}
	return f.Origin != nil
}

func (f *fetch) connect(dial backend.Dial) bool {
	config, params, peer := f.Origin.Backend.Config(), f.Params, f.Session
	dial.Timeout = timeout(f.ConnectTimeout, config.ConnectTimeout, params.ConnectTimeout)
	dial.Client, dial.Server = peer.Client, peer.Server
	conn, err := f.Origin.Backend.Connect(f.Env.Alive, dial)
	if err != nil {
		f.logError(err.Error())
		f.noteConnectLimit(err)
		return false
	}
	conn.CloseWith(f.Env.Alive)
	f.upstream = upstream{
		conn: conn, origin: f.Origin,
		firstByte:    timeout(f.FirstByteTimeout, config.FirstByteTimeout, params.FirstByteTimeout),
		betweenBytes: timeout(f.BetweenBytesTimeout, config.BetweenBytesTimeout, params.BetweenBytesTimeout),
	}
	if n := conn.ProxyHeaderBytes(); n > 0 {
		// The header names this client, so the connection is no use to another.
		f.upstream.traffic.ReqHeader, f.upstream.closing = int64(n), txn.CloseRequested
	}
	f.Stamp("Connected", f.Clock())
	how := "connect"
	if conn.Reused() {
		how = "reuse"
	}
	remote, local := conn.Addresses()
	f.OriginAddress, f.OriginConn = remote, conn.Conn
	record := f.Log.Record(txlog.BackendOpen).Int(int64(conn.FD())).Word(f.Origin.Name()).
		Word(f.Arena.End(remote.Addr().AppendTo(f.Arena.Begin()))).Int(int64(remote.Port())).
		Word(f.Arena.End(local.Addr().AppendTo(f.Arena.Begin()))).Int(int64(local.Port())).Word(how)
	if conn.Reused() && params.Profile.LogsReuse {
		age, reuses := conn.History()
		record = record.Fixed(age.Seconds(), 6).Int(int64(reuses))
	}
	record.End()
	return true
}

// disconnect is done with the backend connection, if there is one. With
// txn.KeepOpen it goes back to the pool, unless something has ruled that out.
func (f *fetch) disconnect(reason txn.CloseReason) {
	f.closeFilters()
	u := &f.upstream
	if u.conn == nil {
		return
	}
	u.closing.Set(reason)
	if f.Env.Alive.Err() != nil || !u.body.Done() || len(u.conn.Reader.Buffered()) > 0 {
		u.closing.Set(txn.CloseJunk)
	}
	u.origin.Backend.Account(u.traffic)
	f.sent.Header, f.sent.Body = f.sent.Header+u.traffic.ReqHeader, f.sent.Body+u.traffic.ReqBody
	f.received.Header, f.received.Body = f.received.Header+u.traffic.RespHeader, f.received.Body+u.traffic.RespBody

	record := f.Log.Record(txlog.BackendClose).Int(int64(u.conn.FD())).Word(u.origin.Name())
	if u.closing == txn.KeepOpen {
		record.Word("recycle").End()
		u.conn.Recycle()
	} else {
		why := u.closing.Phrase()
		if f.Params.Profile.LogsShortCloseReasons {
			why = u.closing.String()
		}
		record.Word("close").Word(why).End()
		u.conn.Close()
	}
	*u = upstream{}
}

// dropResponse gives up on a response whose body was not read.
func (f *fetch) dropResponse() {
	if f.upstream.bodiless() {
		f.disconnect(txn.KeepOpen)
	} else {
		f.disconnect(txn.CloseResponse)
	}
}
