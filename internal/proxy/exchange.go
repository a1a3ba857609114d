package proxy

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"cached/internal/backend"
	"cached/internal/http1"
	"cached/internal/stats"
	"cached/internal/txlog"
)

// maxInterim bounds the 1xx responses that may come before the real one.
const maxInterim = 16

// exchange sends bereq and reads the head of beresp. A pooled connection may
// have been closed by the backend just as we took it; the request then goes out
// once more, on a new one, if that is harmless and its body is still there.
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
			f.noteSendLimit(sendErr)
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
		if !reused || !silent || f.bodySpent || !idempotent(f.Bereq.Method) {
			break
		}
		f.stats.Inc(stats.BackendRetry)
	}
	return false
}

// idempotent reports whether a request may be repeated. A backend that closes
// without a word may have acted on it all the same.
func idempotent(method string) bool {
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace, http.MethodPut, http.MethodDelete:
		return true
	}
	return false
}

// readResponse reads the head of the response. silent says that the backend
// closed without sending anything.
func (f *fetch) readResponse() (ok, silent bool) {
	u, params := &f.upstream, f.ctx.Params
	f.stats.Inc(stats.BackendReq)
	u.expectFirstByte()
	limits := http1.Limits{HeadBytes: params.HTTPRespSize, LineBytes: params.HTTPRespHdrLen, Fields: params.HTTPMaxHdr}
	for interim := range maxInterim {
		if err := u.conn.Reader.Await(); isTimeout(err) {
			f.log.Text(txlog.FetchError, "first byte timeout")
			f.noteLimit("first_byte_timeout", "gave up on a backend that did not answer")
			u.closing = closeTimeout
			return false, false
		} else if err != nil {
			f.log.Text(txlog.FetchError, "HTC eof (-1)")
			u.closing = closeBadRequest
			return false, interim == 0
		}
		u.expectMore()
		n, err := u.conn.Reader.ReadResponse(&f.Beresp.Head, &f.arena, limits)
		u.traffic.RespHeader += int64(n)
		if err != nil {
			f.logBadResponse(err)
			return false, false
		}
		if status := f.Beresp.Status; status >= http.StatusOK || status == http.StatusSwitchingProtocols {
			return true, false
		}
		u.expectFirstByte()
	}
	f.log.Text(txlog.FetchError, "too many interim responses")
	return false, false
}

func (f *fetch) logBadResponse(err error) {
	bad, isProtocol := errors.AsType[*http1.Error](err)
	if isProtocol {
		f.noteOversized(bad.Kind, responseLimits)
	}
	switch {
	case isTimeout(err):
		f.log.Text(txlog.FetchError, "timeout")
		f.noteStalled()
		f.upstream.closing = closeTimeout
	case !isProtocol:
		f.log.Text(txlog.FetchError, "HTC eof (-1)")
		f.upstream.closing = closeBadRequest
	case bad.Kind == http1.HeadTooLarge:
		f.log.Text(txlog.FetchError, "overflow")
		f.upstream.closing = closeOverflow
	default:
		f.logGarbage(bad)
		f.log.Text(txlog.FetchError, "http format error")
	}
}

// noteConnectLimit notes the limit, if any, for which a fetch got no connection.
func (f *fetch) noteConnectLimit(err error) {
	if errors.Is(err, backend.ErrBusy) {
		f.noteLimit("max_connections", "refused a fetch because all connections to its backend are in use")
	} else if timeout, ok := errors.AsType[backend.TimeoutError](err); ok {
		f.noteLimit(timeout.Setting, "gave up on connecting to a backend")
	}
}

// noteSendLimit notes a write that ran out of the longer of the two read timeouts.
func (f *fetch) noteSendLimit(err error) {
	if !errors.Is(err, errBackendWrite) || !isTimeout(err) {
		return
	}
	parameter := "first_byte_timeout"
	if f.upstream.betweenBytes > f.upstream.firstByte {
		parameter = "between_bytes_timeout"
	}
	f.noteLimit(parameter, "gave up on a backend that did not read the request")
}

func (f *fetch) noteStalled() {
	f.noteLimit("between_bytes_timeout", "gave up on a backend that stalled in mid-response")
}

// frameResponse finds out where the body ends, and whether the connection
// outlives it.
func (f *fetch) frameResponse() error {
	u, beresp := &f.upstream, &f.Beresp
	f.connection.parse(&beresp.Head, closeResponse, &f.log)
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
	if framing.InDoubt {
		u.closing.set(closeBadRequest)
	}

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
		defer content.Close()
		body = &content
		length, _ = f.cachedBody.Len()
	case f.client == nil || f.client.body.state == bodyAbsent || f.client.body.state == bodyCached:
	case f.client.body.state == bodyWaiting:
		body, length, f.bodySpent = bodyReader{f.client}, f.client.body.length, true
		if patience := f.upstream.firstByte; !f.Pass && patience > 0 {
			// Others may wait for this fetch, and one slow client must not hold them for ever.
			f.client.body.due = time.Now().Add(patience)
		}
	default:
		f.log.Text(txlog.VCLError, "Uncached req.body can only be consumed once.")
		f.bodySpent = true
		return errors.New("req.body was already read")
	}

	// The framing fields must describe what is sent, whatever VCL did to them.
	bereq := &f.Bereq
	bereq.UnsetHeader("Transfer-Encoding")
	switch {
	case length < 0:
		bereq.UnsetHeader("Content-Length")
		bereq.AddHeader("Transfer-Encoding", "chunked")
	case length > 0:
		bereq.ForceHeader("Content-Length", f.arena.Int(length))
	case contentLength(bereq) != 0:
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
