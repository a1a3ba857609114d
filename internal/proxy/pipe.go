package proxy

import (
	"context"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"cached/internal/arena"
	"cached/internal/http1"
	"cached/internal/stats"
	"cached/internal/txlog"
	"cached/internal/txn"
)

// statePipe hands the connection to a backend, and relays bytes both ways
// until it ends.
func statePipe(r *request) requestState {
	r.stats.Inc(stats.SPipe)
	f := r.newFetch(fetchForPipe)
	defer func() {
		// vcl_pipe may have given the request strings of bereq's, so they are not reused.
		f.arena = arena.Arena{}
		f.release()
	}()
	f.copyRequest(r, 0)
	f.Bereq.AddHeader("X-Varnish", f.arena.Int(int64(r.XID)))
	f.Bereq.ForceHeader("Connection", "close")
	if r.body.wantsContinue {
		f.Bereq.AddHeader("Expect", "100-continue")
		r.body.wantsContinue = false
	}

	r.ctx.Fetch = &f.Fetch
	defer func() { r.ctx.Fetch = nil }()
	action := r.call(txn.SubPipe)
	if action != txn.ActionPipe {
		return r.divert(action)
	}
	now := time.Now()
	r.stamp("Process", now)
	f.stamp("Process", now)

	if !r.proxy.pipes.Take(r.ctx.Params.PipeSessMax) {
		r.stats.Inc(stats.PipeLimited)
		r.noteLimit("pipe_sess_max", "refused to pipe one more connection")
		return stateFailed
	}
	defer r.proxy.pipes.Give()
	r.stats.Inc(stats.NPipe)
	defer r.stats.Add(stats.NPipe, -1)

	if !f.resolve(&r.ctx) || !f.connect(false) {
		r.closing = closeSendFailed // without a reply, as Varnish's test r01730 expects
		return nil
	}
	r.handling, r.closing = stats.HandlingPipe, closePiped
	r.pipe(f)
	f.disconnect(closePiped)
	return nil
}

func (r *request) pipe(f *fetch) {
	u := &f.upstream
	head := http1.AppendRequest(nil, &f.Bereq.Head)
	err := u.write(head)
	if err == nil && f.cachedBody != nil {
		body := f.cachedBody.Body()
		err = f.sendRequestBody(&body, false)
		body.Close()
	}
	now := time.Now()
	f.stamp("Bereq", now)
	r.stamp("Pipe", now)

	var in, out int64
	if err == nil {
		client := r.http1.conn
		client.incoming, r.body.state = nil, bodyTaken
		in, out = r.proxy.relay(r.ctx.Params.PipeTimeout,
			pipeEnd{client.Conn, &client.reader}, pipeEnd{u.conn.Conn, &u.conn.Reader})
	} else {
		f.log.Text(txlog.FetchError, err.Error())
	}
	r.stamp("PipeSess", time.Now())

	r.sent.body = out
	r.log.Record(txlog.PipeAcct).Int(r.received.header).Int(int64(len(head))).Int(in).Int(out).End()
	r.stats.Add(stats.SPipeHdrbytes, r.received.header)
	r.stats.Add(stats.SPipeIn, in)
	r.stats.Add(stats.SPipeOut, out)
	u.traffic.PipeHeader, u.traffic.PipeOut, u.traffic.PipeIn = int64(len(head)), in, out
}

// pipeEnd is a connection, and the reader that has its unread bytes.
type pipeEnd struct {
	conn   net.Conn
	reader io.Reader
}

// relay copies both ways until both have ended, one fails, the proxy cuts it, or nothing
// moves for the idle time (zero is no limit). It returns the bytes that each end sent.
func (p *Proxy) relay(idle time.Duration, a, b pipeEnd) (fromA, fromB int64) {
	setDeadlines := func(t time.Time) {
		_ = a.conn.SetDeadline(t)
		_ = b.conn.SetDeadline(t)
	}
	var cut atomic.Bool
	cutBoth := func() {
		cut.Store(true)
		setDeadlines(time.Unix(1, 0))
	}
	// Traffic either way keeps both directions alive.
	extend := func() {
		var deadline time.Time
		if idle > 0 {
			deadline = time.Now().Add(idle)
		}
		if setDeadlines(deadline); cut.Load() {
			cutBoth()
		}
	}
	forward := func(to, from pipeEnd, total *int64) {
		defer p.config.OnPanic.Contain("a pipe")
		halfClosed := false
		defer func() {
			if !halfClosed {
				cutBoth()
			}
		}()
		for buf := make([]byte, 16<<10); ; {
			n, err := from.reader.Read(buf)
			if n > 0 {
				extend()
				if _, err := to.conn.Write(buf[:n]); err != nil {
					return
				}
				*total += int64(n)
			}
			if err != nil {
				halfClosed = err == io.EOF && closeWrite(to.conn)
				return
			}
		}
	}

	extend()
	defer context.AfterFunc(p.alive, cutBoth)()
	var other sync.WaitGroup
	other.Go(func() { forward(b, a, &fromA) })
	forward(a, b, &fromB)
	other.Wait()
	return fromA, fromB
}
