package proxy

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"time"

	"cached/cache"
	"cached/internal/txlog"
	"cached/internal/txn"
)

type bodyState uint8

const (
	bodyAbsent  bodyState = iota
	bodyWaiting           // still on the connection
	bodyStarted           // partly read
	bodyTaken             // read, and not kept
	bodyCached
	bodyFailed
)

// requestBody is a body that can be read once, unless VCL has it cached.
type requestBody struct {
	state  bodyState
	source io.Reader
	length int64 // -1 if it is not known yet
	// cached is the body once VCL has had it stored, through fill.
	cached *cache.Object
	fill   *cache.Fill
	// due, unless zero, is when all of it must have arrived.
	due time.Time
	// wantsContinue says that the client waits for "100 Continue".
	wantsContinue bool
	// malformed says that the failure was bad framing, not a lost client.
	malformed bool
}

func (b *requestBody) expect(source io.Reader, length int64) {
	b.state, b.source, b.length = bodyWaiting, source, length
}

func (b *requestBody) overdue(now time.Time) bool { return !b.due.IsZero() && now.After(b.due) }

// unread reports whether some of the body may still be on the connection.
func (b *requestBody) unread() bool {
	return b.state == bodyWaiting || b.state == bodyStarted || b.state == bodyFailed
}

// inviteBody sends the "100 Continue" that the client asked for.
func (r *request) inviteBody() {
	if r.body.wantsContinue {
		r.body.wantsContinue = false
		r.sendStatus(http.StatusContinue)
	}
}

// bodyReader reads a request's body from its connection, and keeps its state.
type bodyReader struct {
	*request
}

func (r bodyReader) Read(p []byte) (int, error) {
	r.inviteBody()
	r.body.state = bodyStarted
	n, err := r.body.source.Read(p)
	r.received.body += int64(n)
	if err == nil {
		return n, nil
	}
	r.body.state = bodyTaken
	if !errors.Is(err, io.EOF) {
		r.failBody(err.Error())
		r.body.malformed = errors.Unwrap(err) == nil && !isTimeout(err)
	}
	r.stamp("ReqBody", time.Now())
	return n, err
}

func (r *request) failBody(why string) {
	r.log.Text(txlog.FetchError, why)
	r.body.state, r.closing = bodyFailed, closeBadBody
}

// discardBody clears the connection for the next request.
func (r *request) discardBody() {
	if r.closing == keepOpen && (r.body.state == bodyWaiting || r.body.state == bodyStarted) {
		_, _ = io.Copy(io.Discard, bodyReader{r}) // a failure is recorded in r.body
	}
}

// refuseBody ends a request whose body could not be read.
func (r *request) refuseBody() requestState {
	if r.body.malformed {
		r.refuse(http.StatusBadRequest)
	}
	return nil
}

// CacheRequestBody implements txn.Host.
func (r *request) CacheRequestBody(ctx *txn.Context, limit int64) int64 {
	body := &r.body
	switch {
	case ctx.Sub != txn.SubRecv:
		return r.host.CacheRequestBody(ctx, limit)
	case body.state == bodyCached:
		return body.length
	case r.Restarts > 0:
		r.log.Text(txlog.VCLError, "req.body must be cached before restarts")
		return -1
	case body.state == bodyAbsent:
		return 0
	case body.state != bodyWaiting:
		return -1
	}

	length, err := r.storeBody(limit)
	if errors.Is(err, errBodyTooBig) {
		r.noteLimit("std.cache_req_body", "refused a request body that is larger than VCL will keep")
	}
	if err != nil {
		if body.state != bodyFailed {
			r.failBody(err.Error())
		}
		return -1
	}
	if body.length < 0 {
		text := r.arena.Int(length)
		r.UnsetHeader("Transfer-Encoding")
		r.SetHeader("Content-Length", text)
		r.original.Header.Del("Transfer-Encoding")
		r.original.Header.Set("Content-Length", text)
	}
	body.state, body.length = bodyCached, length
	return length
}

var errBodyTooBig = errors.New("Request body too big to cache") //nolint:staticcheck // log readers match this text

// storeBody reads the body into req.storage, which is charged for it until the
// request ends.
func (r *request) storeBody(limit int64) (length int64, err error) {
	if r.body.length > limit {
		return 0, errBodyTooBig
	}
	r.body.fill = r.Cache().Private()
	// No length is given: room is taken for what arrives, not for what is announced.
	object, err := r.body.fill.Begin(&cache.Response{
		Store: cmp.Or(r.Store, r.proxy.config.Transient), Length: -1, Buffered: true,
	})
	if err != nil {
		return 0, err
	}
	if length, err = io.Copy(r.body.fill, io.LimitReader(bodyReader{r}, max(limit+1, limit))); err != nil {
		return 0, err
	}
	if length > limit {
		return 0, errBodyTooBig
	}
	if err = r.body.fill.Finish(nil); err == nil {
		r.body.cached = object
	}
	return length, err
}
