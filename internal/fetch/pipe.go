package fetch

import (
	"io"
	"net"
	"time"

	"cached/internal/backend"
	"cached/internal/base/arena"
	"cached/internal/txn"
	"cached/internal/wire/http1"
)

// Pipe is the backend's side of a piped request. It must be closed.
type Pipe struct{ f *fetch }

// NewPipe makes the bereq that vcl_pipe starts from.
func (fr *Fetcher) NewPipe(job *Job) Pipe {
	job.Mode = forPipe
	f := fr.newFetch(job)
	f.copyRequest(0)
	f.Bereq.AddHeader("X-Varnish", f.Arena.Int(int64(job.Request.XID)))
	f.Bereq.ForceHeader("Connection", "close")
	return Pipe{f}
}

// State returns the bereq variables.
func (p Pipe) State() *txn.Fetch { return &p.f.Fetch }

// Stamp logs a timestamp for the backend's side.
func (p Pipe) Stamp(label string, now time.Time) { p.f.Stamp(label, now) }

// Connect reports whether the backend that vcl_pipe chose in ctx could be reached.
func (p Pipe) Connect(ctx *txn.Context) bool {
	connected := p.f.resolve(ctx) && p.f.forwardOnce(ctx) && p.f.connect(backend.Dial{})
	if connected {
		p.f.upstream.conn.Piped()
	}
	return connected
}

// Failure says why Connect has failed.
func (p Pipe) Failure() string { return p.f.failure }

// SendRequest sends bereq and any cached body, and returns the connection with a
// reader of what comes back. They are nil if that failed.
func (p Pipe) SendRequest() (conn net.Conn, reader io.Reader, headBytes int64) {
	f, u := p.f, &p.f.upstream
	head := http1.AppendRequest(nil, &f.Bereq.Head)
	u.traffic.PipeHeader = int64(len(head))
	err := u.write(head, f.Now)
	if err == nil && f.cachedBody != nil {
		body := f.cachedBody.Body()
		err = f.sendRequestBody(&body, false)
		body.Close()
	}
	f.Stamp("Bereq", f.Clock())
	if err != nil {
		f.logError(err.Error())
		return nil, nil, u.traffic.PipeHeader
	}
	return u.conn.Conn, &u.conn.Reader, u.traffic.PipeHeader
}

// Disconnect counts the bytes that were relayed to and from the backend.
func (p Pipe) Disconnect(to, from int64) {
	p.f.upstream.traffic.PipeOut, p.f.upstream.traffic.PipeIn = to, from
	p.f.disconnect(txn.ClosePiped)
}

// Close ends the transaction.
func (p Pipe) Close() {
	// vcl_pipe may have given the request strings of bereq's, so they are not reused.
	*p.f.Arena = arena.Arena{}
	p.f.release()
}
