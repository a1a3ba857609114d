package server

import (
	"errors"
	"net"
	"syscall"
	"time"

	"cached/internal/observe/txlog"
	"cached/internal/proxy"
	"cached/internal/txn"
	"cached/internal/wire/http1"
)

// coalesceLimit is the size up to which pieces of a response are copied
// together. Larger ones go out from where they are, in one vectored write.
const coalesceLimit = 8 << 10

// A piece of streamedPiece bytes or more is not copied to join a mere maxFraming
// bytes of chunk framing. That keeps the buffer small while a response streams.
const (
	streamedPiece = 2 << 10
	maxFraming    = 16
)

// http1Writer sends one response over HTTP/1.
type http1Writer struct {
	conn    *http1Conn
	request *proxy.Request
	buf     []byte
	// A body without a length is either chunked or ends with the connection.
	chunked, untilClose bool
	// The slice that net.Buffers consumes lives here so as not to be allocated.
	vector  [2][]byte
	pending net.Buffers
	// giveUp is when the whole response must be out. It is zero for no limit.
	giveUp time.Time
	// waited says that the request's clock may be out of date.
	waited bool
	err    error
}

// release returns w to its pool, so that an idle connection holds no buffer.
func (w *http1Writer) release() {
	pool, buf := &w.conn.server.writers, w.buf[:0]
	if cap(buf) > 4*coalesceLimit {
		buf = nil
	}
	*w = http1Writer{buf: buf}
	pool.Put(w)
}

func (w *http1Writer) Hijack() (net.Conn, error) {
	return &hijackedConn{Conn: w.conn.Conn, source: w.conn, unsent: w.request.BodyToCome()}, nil
}

func (w *http1Writer) WhileWaiting() (done func()) {
	w.conn.reader.Park()
	return func() {}
}

// start gives a response its time to get out.
func (w *http1Writer) start(now time.Time) {
	r := w.request
	w.waited, w.giveUp = false, time.Time{}
	if timeout := r.Timeouts.Send.Or(r.Params.SendTimeout); timeout > 0 {
		w.giveUp = now.Add(timeout)
	}
}

func (w *http1Writer) SendStatus(code int) {
	r := w.request
	w.start(time.Now())
	w.waited = true
	w.buf = http1.AppendResponse(w.buf, &http1.Head{Proto: "HTTP/1.1", Status: code, Reason: http1.StatusText(code)})
	r.Sent.Header += int64(len(w.buf))
	_ = w.Flush() // the failure is recorded in r.Closing
}

func (w *http1Writer) SendHead(hasBody bool) proxy.BodySink {
	r := w.request
	w.start(r.Now)
	resp := &r.Resp
	unsized := hasBody && !resp.Header.Has("Content-Length")
	w.chunked = unsized && r.Original.Proto == "HTTP/1.1" && r.Proto == "HTTP/1.1"
	w.untilClose = unsized && !w.chunked
	if w.untilClose {
		r.Closing.Set(txn.CloseEndOfBody)
		// From here on, so that a panic, a shutdown or a kill cuts the body visibly too.
		w.conn.resetOnClose(true)
	}
	if w.conn.isLastResponse() {
		r.Closing.Set(txn.CloseResponse)
	}
	switch {
	case r.Closing != txn.KeepOpen:
		resp.ForceHeader("Connection", "close")
	case resp.Header.HasToken("Connection", "close"):
		r.Closing = txn.CloseResponse
	case !resp.Header.Has("Connection"):
		resp.AddHeader("Connection", "keep-alive")
	}
	// Only this writer knows how the body is framed, whatever VCL has set.
	resp.UnsetHeader("Transfer-Encoding")
	if w.chunked {
		resp.AddHeader("Transfer-Encoding", "chunked")
	}
	w.buf = http1.AppendResponse(w.buf, &resp.Head)
	r.Sent.Header += int64(len(w.buf))
	if r.Params.Debug.FlushHead {
		_ = w.Flush() // the failure is kept in w.err
	}
	return w
}

func (w *http1Writer) Write(p []byte) (int, error) {
	if w.err != nil || len(p) == 0 {
		return 0, w.err
	}
	if w.chunked {
		w.buf = http1.AppendChunkSize(w.buf, len(p))
	}
	if len(w.buf)+len(p) <= coalesceLimit && (len(p) < streamedPiece || len(w.buf) > maxFraming) {
		w.buf = append(w.buf, p...)
	} else if err := w.sendPiece(p); err != nil {
		return 0, err
	}
	if w.chunked {
		w.buf = append(w.buf, http1.ChunkEnd...)
	}
	w.request.Sent.Body += int64(len(p))
	return len(p), nil
}

// Flush comes before a wait for more of the body, for which a large head's buffer is not kept.
func (w *http1Writer) Flush() error {
	err := w.flush()
	w.shrink()
	return err
}

func (w *http1Writer) shrink() {
	if cap(w.buf) > 2*coalesceLimit && len(w.buf) <= maxFraming {
		w.buf = append([]byte(nil), w.buf...) // A clone of nothing would keep the array.
	}
}

func (w *http1Writer) flush() error {
	if w.err != nil || len(w.buf) == 0 {
		return w.err
	}
	return w.send(nil)
}

func (w *http1Writer) Finish(whole bool) error {
	if whole && w.chunked {
		w.buf = append(w.buf, http1.LastChunk...)
	}
	err := w.flush()
	if !whole && err == nil {
		w.request.Closing = txn.CloseSendFailed
	}
	if w.untilClose && whole && err == nil {
		w.conn.resetOnClose(false)
	}
	return err
}

// sendPiece may wait long for a slow client, and so first lets go of the read buffer.
func (w *http1Writer) sendPiece(p []byte) error {
	w.conn.reader.Park()
	w.shrink()
	return w.send(p)
}

// send writes the buffer and then p. A client that takes nothing for
// idle_send_timeout is given another turn until send_timeout is used up.
func (w *http1Writer) send(p []byte) error {
	r := w.request
	w.vector = [2][]byte{w.buf, p}
	w.pending, w.buf = w.vector[:], w.buf[:0]
	for {
		now := r.Now
		if w.waited {
			now = time.Now()
		}
		w.waited = true
		timeout := r.Timeouts.IdleSend.Or(r.Params.IdleSendTimeout)
		if w.conn.TLS != nil && !w.giveUp.IsZero() {
			timeout = 0 // a TLS stream does not survive a timeout
		}
		if left := w.giveUp.Sub(now); !w.giveUp.IsZero() && (timeout <= 0 || left < timeout) {
			timeout = left
			if left <= 0 {
				r.Log.Text(txlog.Debug, "Hit total send timeout; not retrying")
				return w.fail(errSendTimeout)
			}
		}
		if deadline, changed := w.conn.writeDeadline.Renew(now, timeout); changed {
			_ = w.conn.Conn.SetWriteDeadline(deadline) // a dead connection fails the write too
		}
		w.conn.activity.awaitClient()
		err := w.writePending()
		w.conn.activity.resume()
		switch {
		case err == nil:
			return nil
		case !txn.IsTimeout(err) || w.conn.TLS != nil:
			return w.fail(err)
		}
		r.Log.Text(txlog.Debug, "Hit idle send timeout; retrying")
	}
}

func (w *http1Writer) writePending() error {
	if len(w.pending) == 2 && len(w.pending[1]) == 0 {
		n, err := w.conn.socket.Write(w.pending[0])
		w.pending[0] = w.pending[0][n:]
		return err
	}
	_, err := w.pending.WriteTo(w.conn.Conn)
	return err
}

var errSendTimeout = errors.New("send_timeout passed")

func (w *http1Writer) fail(err error) error {
	w.err = err
	w.request.Log.Printf(txlog.Debug, "Write error, %v", err)
	w.request.Closing = txn.CloseSendFailed
	if errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET) {
		w.request.Closing = txn.CloseRemote
	}
	return err
}
