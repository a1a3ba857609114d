package proxy

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"time"

	"cached/cache"
	"cached/internal/fetch"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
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

// upload is a request body, which can be read once unless VCL has it cached.
type upload struct {
	request *Request
	state   bodyState
	source  io.Reader
	length  int64 // -1 if it is not known yet
	// filtered, unless nil, is the body behind req.filters.
	filtered *fetch.FilteredBody
	// cached is the body once VCL has had it stored, through fill.
	cached *cache.Object
	fill   *cache.Fill
	// due, unless zero, is when all of it must have arrived.
	due time.Time
	// wantsContinue says that the client waits for "100 Continue".
	wantsContinue bool
	// malformed says that the failure calls for a 400: it was bad data, and not a lost client.
	malformed bool
}

// ExpectBody says that the request has a body, whose length is -1 if unknown.
func (r *Request) ExpectBody(source io.Reader, length int64) {
	r.upload = upload{request: r, state: bodyWaiting, source: source, length: length}
}

// BodyOverdue reports whether a read of the body must fail, because its time is up.
func (r *Request) BodyOverdue(now time.Time) bool {
	return !r.upload.due.IsZero() && now.After(r.upload.due)
}

// BodyUnread reports whether some of the body may still be on the connection.
func (r *Request) BodyUnread() bool {
	state := r.upload.state
	return state == bodyWaiting || state == bodyStarted || state == bodyFailed
}

// BodyToCome returns how many bytes of the body have not been read, or zero if that is unknown.
func (r *Request) BodyToCome() int64 { return max(r.upload.length-r.Received.Body, 0) }

func (u *upload) Length() int64           { return u.length }
func (u *upload) Untouched() bool         { return u.state == bodyWaiting }
func (u *upload) Failed() bool            { return u.state == bodyFailed }
func (u *upload) SetDeadline(t time.Time) { u.due = t }

// sendContinue sends the "100 Continue" that the client asked for.
func (r *Request) sendContinue() {
	if r.upload.wantsContinue {
		r.upload.wantsContinue = false
		r.sendStatus(http.StatusContinue)
	}
}

// filterBody puts req.filters into effect, once.
func (r *Request) filterBody() {
	u := &r.upload
	if u.state != bodyWaiting || r.BodyFiltersFixed {
		return
	}
	r.BodyFiltersFixed = true
	if r.BodyFilters == "" {
		return
	}
	var err error
	u.filtered, err = fetch.FilterBody(&r.Task, r.BodyFilters, &r.Message, rawUpload{r})
	if err != nil {
		r.Log.Text(txlog.VCLError, err.Error())
		r.failBody("req.body filters failed")
		u.malformed = true
		return
	}
	if u.filtered.Recoded {
		u.length = -1
		r.Original.Header.Del("Content-Length") // A rollback cannot undo the filters.
		r.Original.Header.Del("Content-Encoding")
		if encoding, ok := r.Header.Get("Content-Encoding"); ok {
			r.Original.Header.Add("Content-Encoding", encoding)
		}
	}
}

func (u *upload) Read(p []byte) (int, error) {
	if u.filtered == nil {
		return rawUpload{u.request}.Read(p)
	}
	n, err := u.filtered.Read(p)
	if err != nil && !errors.Is(err, io.EOF) && u.state != bodyFailed {
		u.request.failBody(err.Error())
		u.malformed = true
	}
	return n, err
}

// rawUpload reads a request's body as the client sends it.
type rawUpload struct{ request *Request }

func (u rawUpload) Read(p []byte) (int, error) {
	r := u.request
	if r.upload.state == bodyTaken {
		return 0, io.EOF // A filter may ask again.
	}
	r.sendContinue()
	r.upload.state = bodyStarted
	n, err := r.upload.source.Read(p)
	r.Received.Body += int64(n)
	if err == nil {
		return n, nil
	}
	r.upload.state = bodyTaken
	if !errors.Is(err, io.EOF) {
		r.failBody(err.Error())
		r.upload.malformed = errors.Unwrap(err) == nil && !txn.IsTimeout(err)
	}
	r.Stamp("ReqBody", r.Clock())
	return n, err
}

func (r *Request) failBody(why string) {
	r.Log.Text(txlog.FetchError, why)
	r.upload.state, r.Closing = bodyFailed, txn.CloseBadBody
}

// discardBody clears the connection for the next request.
func (r *Request) discardBody() {
	if r.Closing == txn.KeepOpen && (r.upload.state == bodyWaiting || r.upload.state == bodyStarted) {
		_, _ = io.Copy(io.Discard, rawUpload{r}) // a failure is recorded in r.upload
	}
}

// refuseBody ends a request whose body could not be read.
func (r *Request) refuseBody() state {
	if r.upload.malformed || r.Params.Profile.AnswersBrokenUploads {
		r.Refuse(http.StatusBadRequest)
	}
	return nil
}

// CacheRequestBody implements txn.Host.
func (r *Request) CacheRequestBody(ctx *txn.Context, limit int64) int64 {
	body := &r.upload
	switch {
	case ctx.Sub != txn.SubRecv:
		return r.Task.CacheRequestBody(ctx, limit)
	case body.state == bodyCached:
		return body.length
	case r.Restarts > 0:
		r.Log.Text(txlog.VCLError, "req.body must be cached before restarts")
		return -1
	case body.state == bodyAbsent:
		return 0
	case body.state != bodyWaiting:
		return -1
	}

	r.filterBody()
	if body.state == bodyFailed {
		return -1
	}
	length, err := r.storeBody(limit)
	if errors.Is(err, errBodyTooBig) {
		r.NoteLimit("std.cache_req_body", "refused a request body that is larger than VCL will keep")
	}
	if err != nil {
		if body.state != bodyFailed {
			r.failBody(err.Error())
		}
		return -1
	}
	if body.length < 0 {
		text := r.Arena.Int(length)
		r.UnsetHeader("Transfer-Encoding")
		r.SetHeader("Content-Length", text)
		r.Original.Header.Del("Transfer-Encoding")
		r.Original.Header.Set("Content-Length", text)
	}
	body.state, body.length = bodyCached, length
	body.filtered.Close()
	r.Stats.Add(stats.TransitStored, length)
	return length
}

var errBodyTooBig = errors.New("Request body too big to cache") // Log readers match this text.

// storeBody reads the body into req.storage, which is charged for it until the
// request ends.
func (r *Request) storeBody(limit int64) (length int64, err error) {
	if r.upload.length > limit {
		return 0, errBodyTooBig
	}
	r.upload.fill = r.Env.Cache.Private()
	// No length is given: room is taken for what arrives, not for what is announced.
	object, err := r.upload.fill.Begin(&cache.Response{
		Store: cmp.Or(r.Store, r.Env.Transient), Length: -1, Buffered: true,
	})
	if err != nil {
		return 0, err
	}
	if length, err = io.Copy(r.upload.fill, io.LimitReader(&r.upload, max(limit+1, limit))); err != nil {
		return 0, err
	}
	if length > limit {
		return 0, errBodyTooBig
	}
	if err = r.upload.fill.Finish(nil); err == nil {
		r.upload.cached = object
	}
	return length, err
}
