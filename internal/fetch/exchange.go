package fetch

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"cached/internal/backend"
	"cached/internal/filter"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/wire/http1"
	"cached/memory"
)

// maxInterim bounds the 1xx responses that may come before the real one.
const maxInterim = 16

// exchange sends bereq and reads the head of beresp. A pooled connection may
// have been closed by the backend just as we took it; the request then goes out
// once more, on a new one, if that is harmless and its body is still there. So it
// does, to another address, if one of several closes a new connection unanswered.
func (f *fetch) exchange() bool {
	if !f.Bereq.Header.Has("Host") {
		f.Bereq.AddHeader("Host", f.Origin.Backend.Config().HostHeader)
	}
	// An upload can be read only once.
	dial := backend.Dial{Repeatable: f.RetryConnect && idempotent(f.Bereq.Method) && (f.job.Upload == nil || f.cachedBody != nil || f.DropBody)}
	for f.connect(dial) {
		conn := f.upstream.conn
		sendErr := f.sendRequest()
		f.Stamp("Bereq", f.Clock())
		if sendErr != nil {
			f.logError(sendErr.Error())
			f.upstream.closing = txn.CloseSendFailed
			f.noteSendLimit(sendErr)
		}
		err := sendErr
		// A backend may answer before it has read all of a body, and then close.
		if sendErr == nil || errors.Is(sendErr, errBackendWrite) && f.bodyConsumed && !txn.IsTimeout(sendErr) {
			err = f.readResponse()
		}
		if err == nil {
			f.failure = "" // A closed connection from the pool was none.
			conn.Answered(f.Beresp.Status)
			if f.Params.Standards.Invalidates() {
				f.noteChange()
			}
			return true
		}
		reused, closed := conn.Reused(), !errors.Is(err, errBadResponse)
		if isBackendsFault(err, reused) {
			conn.Failed(err.Error())
		}
		moves := !reused && !dial.Avoid.IsValid() && !txn.IsTimeout(err) && conn.HasAlternative()
		f.disconnect(txn.CloseJunk)
		if !reused && !moves || !closed || f.bodyConsumed || !f.RetryConnect || !idempotent(f.Bereq.Method) {
			break
		}
		dial.Fresh = true
		if moves {
			dial.Avoid = f.OriginAddress
		}
		f.Stats.Inc(stats.BackendRetry)
	}
	return false
}

// isBackendsFault tells a failed exchange that counts against the address from a
// broken upload, and from an idle connection that was closed.
func isBackendsFault(err error, reused bool) bool {
	if errors.Is(err, errBackendWrite) {
		return !reused || txn.IsTimeout(err)
	}
	return errors.Is(err, errBadResponse) || errors.Is(err, errClosedBeforeResponse) && !reused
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

// expectsBody reports whether a backend may refuse the method without a Content-Length.
func expectsBody(method string) bool { return method == http.MethodPut || !idempotent(method) }

// Why there is no response. The log has the details.
var (
	errClosedBeforeResponse = errors.New("the backend closed without sending anything")
	errBadResponse          = errors.New("the backend's response is late, broken or not HTTP")
)

// readResponse reads the head of the response.
func (f *fetch) readResponse() error {
	u, params := &f.upstream, f.Params
	f.Stats.Inc(stats.BackendReq)
	u.expectFirstByte()
	u.conn.Reader.OnResize = f.chargeHead
	defer f.endHead()
	limits := http1.Limits{HeadBytes: params.HTTPRespSize, LineBytes: params.HTTPRespHdrLen, Fields: params.HTTPMaxHdr}
	for interim := range maxInterim {
		if err := u.conn.Reader.Await(); txn.IsTimeout(err) {
			f.logError("first byte timeout")
			f.NoteLimit("first_byte_timeout", "gave up on a backend that did not answer")
			u.closing = txn.CloseTimeout
			return errBadResponse
		} else if err != nil {
			f.logError("HTC eof (-1)")
			u.closing = txn.CloseBadRequest
			if interim == 0 {
				return errClosedBeforeResponse
			}
			return errBadResponse
		}
		u.expectMore()
		n, err := u.conn.Reader.ReadResponse(&f.Beresp.Head, f.Arena, limits)
		u.traffic.RespHeader += int64(n)
		if err != nil {
			f.logBadResponse(err)
			return errBadResponse
		}
		if status := f.Beresp.Status; status >= http.StatusOK || status == http.StatusSwitchingProtocols {
			return nil
		}
		u.expectFirstByte()
	}
	f.logError("too many interim responses")
	return errBadResponse
}

// chargeHead charges the buffer of a large head. If there is no room, the heads that
// have been arriving for longest give way. A burst of responses is over in a moment,
// and may meanwhile take four times the share.
func (f *fetch) chargeHead(size int) {
	budget, growth := f.Env.Memory, int64(size)-f.headMemory.Size()
	if budget != nil && growth > 0 {
		budget.CutStalled(memory.Heads, growth, memory.Patience)
		budget.CutStalled(memory.Heads, growth-3*budget.Share(memory.Heads), 0)
	}
	f.headMemory.Set(int64(size))
	conn := f.upstream.conn.Conn
	f.headMemory.Stall(func() { conn.Close() })
}

func (f *fetch) endHead() {
	f.upstream.conn.Reader.OnResize = nil
	f.headMemory.Release()
}

func (f *fetch) logBadResponse(err error) {
	bad, isProtocol := errors.AsType[*http1.Error](err)
	if isProtocol {
		f.NoteOversized(bad.Kind, txn.ResponseLimits)
	}
	switch {
	case txn.IsTimeout(err):
		f.logError("timeout")
		f.noteStalled()
		f.upstream.closing = txn.CloseTimeout
	case !isProtocol:
		f.logError("HTC eof (-1)")
		f.upstream.closing = txn.CloseBadRequest
	case bad.Kind == http1.HeadTooLarge:
		f.logError("overflow")
		f.upstream.closing = txn.CloseOverflow
	default:
		f.LogGarbage(bad)
		f.logError("http format error")
	}
}

// noteConnectLimit notes the limit, if any, for which a fetch got no connection.
func (f *fetch) noteConnectLimit(err error) {
	if errors.Is(err, backend.ErrBusy) {
		f.NoteLimit("max_connections", "refused a fetch because all connections to its backend are in use")
	} else if timeout, ok := errors.AsType[backend.TimeoutError](err); ok {
		f.NoteLimit(timeout.Setting, "gave up on connecting to a backend")
	}
}

// noteSendLimit notes a write that ran out of the longer of the two read timeouts.
func (f *fetch) noteSendLimit(err error) {
	if !errors.Is(err, errBackendWrite) || !txn.IsTimeout(err) {
		return
	}
	parameter := "first_byte_timeout"
	if f.upstream.betweenBytes > f.upstream.firstByte {
		parameter = "between_bytes_timeout"
	}
	f.NoteLimit(parameter, "gave up on a backend that did not read the request")
}

func (f *fetch) noteStalled() {
	f.NoteLimit("between_bytes_timeout", "gave up on a backend that stalled in mid-response")
}

// frameResponse finds out where the body ends, and whether the connection
// outlives it.
func (f *fetch) frameResponse() error {
	u, beresp := &f.upstream, &f.Beresp
	f.connection.Parse(&beresp.Head, txn.CloseResponse, f.Log)
	u.closing.Set(f.connection.Close)
	if f.Bereq.Header.HasToken("Connection", "close") {
		u.closing.Set(txn.CloseRequested)
	}
	if beresp.Status < http.StatusOK {
		f.Stats.Inc(stats.Fetch1xx)
		return fmt.Errorf("unexpected status %d", beresp.Status)
	}
	framing, err := http1.ResponseFraming(f.Bereq.Method, &beresp.Head)
	if err != nil {
		f.Stats.Inc(stats.FetchBad)
		return err
	}
	u.framing = framing
	u.body.Reset(&u.conn.Reader, framing)
	if framing.InDoubt {
		u.closing.Set(txn.CloseBadRequest)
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
		u.closing.Set(txn.CloseEndOfBody)
	}
	f.Stats.Inc(counter)
	return nil
}

// sendRequest writes bereq and its body.
func (f *fetch) sendRequest() error {
	var (
		body   io.Reader
		length int64
	)
	switch upload := f.job.Upload; {
	case f.DropBody:
	case f.cachedBody != nil:
		content := f.cachedBody.Body()
		defer content.Close()
		body = &content
		length, _ = f.cachedBody.Len()
	case upload == nil:
	case upload.Untouched():
		body, length, f.bodyConsumed = upload, upload.Length(), true
		if patience := f.upstream.firstByte; !f.Pass && patience > 0 {
			// Others may wait for this fetch, and one slow client must not hold them for ever.
			upload.SetDeadline(time.Now().Add(patience))
		}
	default:
		f.Log.Text(txlog.VCLError, "Uncached req.body can only be consumed once.")
		f.bodyConsumed = true
		return errors.New("req.body was already read")
	}

	bereq := &f.Bereq
	if body != nil && f.BodyFilters != "" {
		// Another attempt starts from the same body, and so must from the same head.
		var unfiltered http1.Head
		bereq.Save(&unfiltered)
		defer bereq.Restore(&unfiltered)
		filtered, err := FilterBody(&f.Task, f.BodyFilters, bereq, body)
		if err != nil {
			f.bodyConsumed = true // A second try would fail alike.
			f.Log.Text(txlog.Error, err.Error())
			f.failure = "bereq.filters: " + err.Error()
			return errors.New("Failure to push processors")
		}
		defer filtered.Close()
		body = filtered
		if filtered.Recoded {
			length = -1
		}
	}

	// The framing fields must describe what is sent, whatever VCL did to them.
	bereq.UnsetHeader("Transfer-Encoding")
	switch {
	case length < 0:
		bereq.UnsetHeader("Content-Length")
		bereq.AddHeader("Transfer-Encoding", "chunked")
	case length > 0, f.Params.Profile.AnnouncesEmptyBodies && expectsBody(bereq.Method):
		bereq.ForceHeader("Content-Length", f.Arena.Int(length))
	case bereq.ContentLength() != 0:
		bereq.UnsetHeader("Content-Length")
	}

	u := &f.upstream
	f.wire = http1.AppendRequest(f.wire[:0], &bereq.Head)
	if err := u.write(f.wire, f.Now); err != nil {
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
	buf := filter.NewBuffer(f.Env.Memory, -1)
	defer buf.Release()
	for {
		data, err := buf.Read(body)
		atEnd := errors.Is(err, io.EOF)
		if err != nil && !atEnd {
			return fmt.Errorf("req.body read error: %w", err)
		}
		piece := data
		if chunked {
			piece = f.wire[:0]
			if len(data) > 0 {
				piece = append(append(http1.AppendChunkSize(piece, len(data)), data...), http1.ChunkEnd...)
			}
			if atEnd {
				piece = append(piece, http1.LastChunk...)
			}
			f.wire = piece
		}
		u.traffic.ReqBody += int64(len(piece))
		if err := u.write(piece, f.Clock()); err != nil || atEnd {
			return err
		}
	}
}
