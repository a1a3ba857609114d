package proxy

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"cached/internal/fetch"
	"cached/internal/filter"
	"cached/internal/listen"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/wire/direct"
	"cached/internal/wire/http1"
)

// statePipe hands the connection to a backend, and relays bytes both ways
// until it ends.
func statePipe(r *Request) state {
	r.Stats.Inc(stats.SPipe)
	job := r.job()
	backend := r.proxy.fetcher.NewPipe(&job)
	defer backend.Close()
	if r.upload.wantsContinue {
		backend.State().Bereq.AddHeader("Expect", "100-continue")
		r.upload.wantsContinue = false
	}

	r.Fetch = backend.State()
	defer func() { r.Fetch = nil }()
	action := r.Call(txn.SubPipe)
	if action != txn.ActionPipe {
		return r.followAction(action)
	}
	if r.Dry != nil {
		r.handling = stats.HandlingPipe
		return nil
	}
	now := time.Now()
	r.Stamp("Process", now)
	backend.Stamp("Process", now)

	if !r.proxy.pipes.Take(r.Params.PipeSessMax) {
		r.Stats.Inc(stats.PipeLimited)
		r.NoteLimit("pipe_sess_max", "refused to pipe one more connection")
		return stateFailed
	}
	defer r.proxy.pipes.Give()
	r.Stats.Inc(stats.NPipe)
	defer r.Stats.Add(stats.NPipe, -1)

	if !backend.Connect(&r.Context) {
		r.Log.MarkFailed()
		r.fetchFailure = backend.Failure()
		r.Closing = txn.CloseSendFailed // without a reply, as Varnish's test r01730 expects
		return nil
	}
	r.handling, r.Closing = stats.HandlingPipe, txn.ClosePiped
	r.pipe(backend)
	return nil
}

func (r *Request) pipe(backend fetch.Pipe) {
	conn, reader, headBytes := backend.SendRequest()
	r.Stamp("Pipe", r.Clock())
	var in, out int64
	if conn != nil {
		client, _ := r.transport.Hijack() // pipeOrPass has seen that it works
		r.upload.state = bodyTaken
		var timedOut bool
		limits := pipeLimits{idle: r.Params.PipeTimeout, total: backend.State().TaskDeadline.Or(r.Params.PipeTaskDeadline)}
		in, out, timedOut = r.proxy.relay(limits, pipeEnd{client, client, nil}, pipeEnd{conn, reader, direct.Socket(conn)})
		if timedOut && r.Params.Profile.LogsPipeTimeouts {
			r.Closing = txn.CloseTimeout
		}
	}
	r.Stamp("PipeSess", r.Clock())

	r.Sent.Body = out
	r.Log.Record(txlog.PipeAcct).Int(r.Received.Header).Int(headBytes).Int(in).Int(out).End()
	r.Stats.Add(stats.SPipeHdrbytes, r.Received.Header)
	r.Stats.Add(stats.SPipeIn, in)
	r.Stats.Add(stats.SPipeOut, out)
	backend.Disconnect(in, out)
}

// pipeEnd is a connection, and the reader that has its unread bytes.
type pipeEnd struct {
	conn   net.Conn
	reader io.Reader
	socket io.Reader // of a backend, from [direct.Socket]
}

// spliceFrom has the kernel copy a download for as long as both ends keep up, if it can.
// That takes a buffer, for what the client turns out to have no room for.
func (to pipeEnd) spliceFrom(from pipeEnd, buf []byte) (int, error) {
	client, toClient := to.conn.(direct.Splicer)
	backend, fromBackend := from.reader.(*http1.Reader)
	if buf == nil || !toClient || !fromBackend || len(backend.Buffered()) > 0 {
		return 0, nil
	}
	moved, rest := client.TrySplice(from.socket, buf)
	if len(rest) == 0 {
		return moved, nil
	}
	n, err := to.conn.Write(rest)
	return moved + n, err
}

// pipeLimits are how long nothing may move in a pipe, and how long it may last. Zero is no limit.
type pipeLimits struct{ idle, total time.Duration }

// relay copies both ways until both have ended, one fails, the proxy cuts it, or a
// limit is reached. It returns the bytes that each end sent.
func (p *Proxy) relay(limits pipeLimits, a, b pipeEnd) (fromA, fromB int64, timedOut bool) {
	var end time.Time
	if limits.total > 0 {
		end = time.Now().Add(limits.total)
	}
	setDeadlines := func(t time.Time) {
		_ = a.conn.SetDeadline(t)
		_ = b.conn.SetDeadline(t)
	}
	var cut, late atomic.Bool
	cutBoth := func() {
		cut.Store(true)
		setDeadlines(time.Unix(1, 0))
	}
	// Traffic either way keeps both directions alive.
	extend := func() {
		deadline := end
		if quiet := time.Now().Add(limits.idle); limits.idle > 0 && (end.IsZero() || quiet.Before(end)) {
			deadline = quiet
		}
		setDeadlines(deadline)
		if cut.Load() {
			cutBoth()
		}
	}
	forward := func(to, from pipeEnd, total *int64) {
		defer p.env.OnPanic.Contain("a pipe")
		var err error
		halfClosed := false
		defer func() {
			if txn.IsTimeout(err) && !cut.Load() {
				late.Store(true)
			}
			if !halfClosed {
				cutBoth()
			}
		}()
		buf := filter.NewBuffer(p.env.Memory, -1)
		defer buf.Release()
		for {
			var piece []byte
			piece, err = buf.Read(from.reader)
			if len(piece) > 0 {
				extend()
				if _, writeErr := to.conn.Write(piece); writeErr != nil {
					err = writeErr
					return
				}
				*total += int64(len(piece))
			}
			if err != nil {
				halfClosed = errors.Is(err, io.EOF) && listen.CloseWrite(to.conn)
				return
			}
			var spliced int
			spliced, err = to.spliceFrom(from, buf.Spare())
			*total += int64(spliced)
			if err != nil {
				return
			}
		}
	}

	extend()
	defer context.AfterFunc(p.env.Alive, cutBoth)()
	var other sync.WaitGroup
	other.Go(func() { forward(b, a, &fromA) })
	forward(a, b, &fromB)
	other.Wait()
	return fromA, fromB, late.Load()
}
