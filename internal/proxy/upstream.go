package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"cached/internal/backend"
	"cached/internal/http1"
	"cached/internal/stats"
	"cached/internal/txlog"
	"cached/internal/txn"
)

// maxInterim bounds the 1xx responses that may come before the real one.
const maxInterim = 16

// upstream is a fetch's connection to its backend, and the reader of its body.
type upstream struct {
	conn    *backend.Conn
	origin  *txn.Origin
	unwatch func() bool
	closing closeReason

	firstByte, betweenBytes time.Duration

	framing http1.Framing
	body    http1.Body
	traffic backend.Traffic
}

func (u *upstream) bodiless() bool {
	return u.framing.Kind == http1.NoBody
}

func (u *upstream) Read(p []byte) (int, error) {
	u.limit(u.conn.SetReadDeadline, u.betweenBytes)
	n, err := u.body.Read(p)
	u.traffic.RespBody += int64(n)
	return n, err
}

// limit sets a deadline from now. A timeout of zero is none.
func (u *upstream) limit(set func(time.Time) error, timeout time.Duration) {
	var deadline time.Time
	if timeout > 0 {
		deadline = time.Now().Add(timeout)
	}
	_ = set(deadline) // a dead connection fails the next call too
}

// timeout picks what VCL set, else what the backend declares, else the parameter.
func timeout(set txn.Timeout, declared, parameter time.Duration) time.Duration {
	if declared > 0 {
		parameter = declared
	}
	return set.Or(parameter)
}

// resolve asks the directors for a backend. They may have left state in ctx,
// which is that of the subroutine that chose them.
func (f *fetch) resolve(ctx *txn.Context) bool {
	if f.Backend == nil {
		f.log.Text(txlog.FetchError, "No backend")
		return false
	}
	f.Origin = txn.ResolveOrigin(ctx, f.Backend)
	if ctx.TakeFailure(); f.Origin == nil {
		f.log.Printf(txlog.FetchError, "Director %s returned no backend", f.Backend.Name())
	}
	return f.Origin != nil
}

func (f *fetch) connect(fresh bool) bool {
	config, params, peer := f.Origin.Backend.Config(), f.ctx.Params, f.ctx.Session
	conn, err := f.Origin.Backend.Connect(f.proxy.alive, backend.Dial{
		Timeout: timeout(f.ConnectTimeout, config.ConnectTimeout, params.ConnectTimeout),
		Fresh:   fresh, Client: peer.Client, Server: peer.Server,
	})
	if err != nil {
		f.log.Text(txlog.FetchError, err.Error())
		return false
	}
	f.upstream = upstream{
		conn: conn, origin: f.Origin,
		unwatch:      context.AfterFunc(f.proxy.alive, func() { conn.Conn.Close() }),
		firstByte:    timeout(f.FirstByteTimeout, config.FirstByteTimeout, params.FirstByteTimeout),
		betweenBytes: timeout(f.BetweenBytesTimeout, config.BetweenBytesTimeout, params.BetweenBytesTimeout),
	}
	if n := conn.ProxyHeaderBytes(); n > 0 {
		// The header names this client, so the connection is no use to another.
		f.upstream.traffic.ReqHeader, f.upstream.closing = int64(n), closeRequested
	}
	f.stamp("Connected", time.Now())
	how := "connect"
	if conn.Reused() {
		how = "reuse"
	}
	remote, local := conn.Addresses()
	f.OriginAddress = remote
	f.log.Record(txlog.BackendOpen).Int(int64(conn.FD())).Word(f.Origin.Name()).
		Word(f.arena.End(remote.Addr().AppendTo(f.arena.Begin()))).Int(int64(remote.Port())).
		Word(f.arena.End(local.Addr().AppendTo(f.arena.Begin()))).Int(int64(local.Port())).Word(how).End()
	return true
}

// disconnect is done with the backend connection, if there is one. With
// keepOpen it goes back to the pool, unless something has ruled that out.
func (f *fetch) disconnect(reason closeReason) {
	f.closeFilters()
	u := &f.upstream
	if u.conn == nil {
		return
	}
	u.closing.set(reason)
	if !u.unwatch() || len(u.conn.Reader.Buffered()) > 0 {
		u.closing.set(closeJunk)
	}
	u.origin.Backend.Account(u.traffic)
	f.sent.header, f.sent.body = f.sent.header+u.traffic.ReqHeader, f.sent.body+u.traffic.ReqBody
	f.received.header, f.received.body = f.received.header+u.traffic.RespHeader, f.received.body+u.traffic.RespBody

	record := f.log.Record(txlog.BackendClose).Int(int64(u.conn.FD())).Word(u.origin.Name())
	if u.closing == keepOpen {
		record.Word("recycle").End()
		u.conn.Recycle()
	} else {
		record.Word("close").Word(u.closing.String()).End()
		u.conn.Close()
	}
	*u = upstream{}
}

// dropResponse gives up on a response whose body was not read.
func (f *fetch) dropResponse() {
	if f.upstream.bodiless() {
		f.disconnect(keepOpen)
	} else {
		f.disconnect(closeResponse)
	}
}

// exchange sends bereq and reads the head of beresp. A pooled connection may
// have been closed by the backend just as we took it; the request then goes out
// once more, on a new one.
func (f *fetch) exchange() bool {
	if !f.resolve(&f.ctx) {
		return false
	}
	if !f.Bereq.Header.Has("Host") {
		f.Bereq.AddHeader("Host", f.Origin.Backend.Config().HostHeader)
	}
	for fresh := false; f.connect(fresh); fresh = true {
		reused := f.upstream.conn.Reused()
		sendErr := f.sendRequest()
		f.stamp("Bereq", time.Now())
		if sendErr != nil {
			f.log.Text(txlog.FetchError, sendErr.Error())
			f.upstream.closing = closeSendFailed
		}
		silent := true
		// A backend may answer before it has read all of a body, and then close.
		if sendErr == nil || errors.Is(sendErr, errBackendWrite) && f.bodySpent && !isTimeout(sendErr) {
			var ok bool
			if ok, silent = f.readResponse(); ok {
				return true
			}
		}
		f.disconnect(closeJunk)
		if !reused || !silent || f.bodySpent || !f.repeatable() {
			break
		}
		f.stats.Inc(stats.BackendRetry)
	}
	return false
}

// repeatable reports whether sending the request twice is harmless, or VCL has
// asked for that by caching its body.
func (f *fetch) repeatable() bool {
	return f.Bereq.Method != http.MethodPost && f.Bereq.Method != http.MethodPatch || f.cachedBody != nil
}

// readResponse reads the head of the response. silent says that the backend
// closed without sending anything.
func (f *fetch) readResponse() (ok, silent bool) {
	u, params := &f.upstream, f.ctx.Params
	f.stats.Inc(stats.BackendReq)
	u.limit(u.conn.SetReadDeadline, u.firstByte)
	limits := http1.Limits{HeadBytes: params.HTTPRespSize, LineBytes: params.HTTPRespHdrLen, Fields: params.HTTPMaxHdr}
	for interim := range maxInterim {
		if err := u.conn.Reader.Await(); isTimeout(err) {
			f.log.Text(txlog.FetchError, "first byte timeout")
			u.closing = closeTimeout
			return false, false
		} else if err != nil {
			f.log.Text(txlog.FetchError, "HTC eof (-1)")
			u.closing = closeRemote
			return false, interim == 0
		}
		u.limit(u.conn.SetReadDeadline, u.betweenBytes)
		n, err := u.conn.Reader.ReadResponse(&f.Beresp.Head, &f.arena, limits)
		u.traffic.RespHeader += int64(n)
		if err != nil {
			f.logBadResponse(err)
			return false, false
		}
		switch f.Beresp.Status {
		case http.StatusContinue, http.StatusProcessing, http.StatusEarlyHints:
			u.limit(u.conn.SetReadDeadline, u.firstByte)
		default:
			return true, false
		}
	}
	f.log.Text(txlog.FetchError, "too many interim responses")
	return false, false
}

func (f *fetch) logBadResponse(err error) {
	bad, isProtocol := errors.AsType[*http1.Error](err)
	switch {
	case isTimeout(err):
		f.log.Text(txlog.FetchError, "timeout")
		f.upstream.closing = closeTimeout
	case !isProtocol:
		f.log.Text(txlog.FetchError, "HTC eof (-1)")
	case bad.Kind == http1.HeadTooLarge:
		f.log.Text(txlog.FetchError, "overflow")
		f.upstream.closing = closeOverflow
	default:
		f.logGarbage(bad)
		f.log.Text(txlog.FetchError, "http format error")
	}
}

// frameResponse finds out where the body ends, and whether the connection
// outlives it.
func (f *fetch) frameResponse() error {
	u, beresp := &f.upstream, &f.Beresp
	f.connection.parse(&beresp.Head, closeResponse)
	u.closing.set(f.connection.close)
	if f.Bereq.Header.HasToken("Connection", "close") {
		u.closing.set(closeRequested)
	}
	if beresp.Status < http.StatusOK {
		f.stats.Inc(stats.Fetch1xx)
		return fmt.Errorf("unexpected status %d", beresp.Status)
	}
	framing, err := http1.ResponseFraming(f.Bereq.Method, &beresp.Head)
	if err != nil {
		f.stats.Inc(stats.FetchBad)
		return err
	}
	u.framing = framing
	u.body.Reset(&u.conn.Reader, framing)

	counter := stats.FetchLength
	switch {
	case f.Bereq.Method == http.MethodHead:
		counter = stats.FetchHead
	case beresp.Status == http.StatusNoContent:
		counter = stats.Fetch204
	case beresp.Status == http.StatusNotModified:
		counter = stats.Fetch304
	case u.bodiless():
		counter = stats.FetchNone
	case framing.Kind == http1.Chunked:
		counter = stats.FetchChunked
	case framing.Kind == http1.UntilClose:
		counter = stats.FetchEOF
		u.closing.set(closeEndOfBody)
	}
	f.stats.Inc(counter)
	return nil
}

var errBackendWrite = errors.New("backend write error")

// sendRequest writes bereq and its body.
func (f *fetch) sendRequest() error {
	var (
		body   io.Reader
		length int64
	)
	switch {
	case f.DropBody:
	case f.cachedBody != nil:
		content := f.cachedBody.Body()
		body = &content
		length, _ = f.cachedBody.Len()
	case f.client == nil || f.client.body.state == bodyAbsent || f.client.body.state == bodyCached:
	case f.client.body.state == bodyWaiting:
		body, length, f.bodySpent = bodyReader{f.client}, f.client.body.length, true
	default:
		f.log.Text(txlog.VCLError, "Uncached req.body can only be consumed once.")
		f.bodySpent = true
		return errors.New("req.body was already read")
	}

	// The framing fields must describe what is sent, whatever VCL did to them.
	bereq := &f.Bereq
	bereq.UnsetHeader("Transfer-Encoding")
	if length < 0 {
		bereq.UnsetHeader("Content-Length")
		bereq.AddHeader("Transfer-Encoding", "chunked")
	} else if length > 0 {
		bereq.ForceHeader("Content-Length", f.arena.Int(length))
	} else if contentLength(bereq) != 0 {
		bereq.UnsetHeader("Content-Length")
	}

	u := &f.upstream
	f.wire = http1.AppendRequest(f.wire[:0], &bereq.Head)
	if err := u.write(f.wire); err != nil {
		return err
	}
	u.traffic.ReqHeader += int64(len(f.wire))
	if body == nil {
		return nil
	}
	return f.sendRequestBody(body, length < 0)
}

func (f *fetch) sendRequestBody(body io.Reader, chunked bool) error {
	u := &f.upstream
	buf := f.proxy.codecs.buffer()
	defer f.proxy.codecs.buffers.Put(buf)
	for {
		n, err := body.Read(buf[:])
		atEnd := errors.Is(err, io.EOF)
		if err != nil && !atEnd {
			return fmt.Errorf("req.body read error: %w", err)
		}
		piece := buf[:n]
		if chunked {
			piece = f.wire[:0]
			if n > 0 {
				piece = append(append(http1.AppendChunkSize(piece, n), buf[:n]...), http1.ChunkEnd...)
			}
			if atEnd {
				piece = append(piece, http1.LastChunk...)
			}
			f.wire = piece
		}
		u.traffic.ReqBody += int64(len(piece))
		if err := u.write(piece); err != nil || atEnd {
			return err
		}
	}
}

func (u *upstream) write(p []byte) error {
	if len(p) == 0 {
		return nil
	}
	u.limit(u.conn.SetWriteDeadline, max(u.firstByte, u.betweenBytes))
	if _, err := u.conn.Write(p); err != nil {
		return fmt.Errorf("%w: %w", errBackendWrite, err)
	}
	return nil
}
