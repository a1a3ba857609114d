package fetch

import (
	"cmp"
	"errors"
	"io"
	"log/slog"
	"regexp"
	"strconv"

	"cached/internal/observe/top"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/wire/http1"
)

// plainErrors has words for those FetchError records whose text is Varnish's shorthand.
var plainErrors = map[string]string{
	"HTC eof (-1)":       "the backend closed the connection before it had answered",
	"first byte timeout": "the backend did not answer within first_byte_timeout",
	"timeout":            "the backend stalled for longer than between_bytes_timeout",
	"overflow":           "the response's head is larger than http_resp_size",
	"http format error":  "the response is not valid HTTP",
}

// socketEnds finds the addresses in an error, whose ports would make each a cause of its own.
var socketEnds = regexp.MustCompile(`\b(read|write) (tcp|unix) \S+: `)

// logError logs why the fetch cannot go on. The first error of an attempt is its cause.
func (f *fetch) logError(text string) {
	f.Log.Text(txlog.FetchError, f.Params.Profile.Reword(text))
	if f.failure == "" {
		f.failure = cmp.Or(plainErrors[text], socketEnds.ReplaceAllString(text, ""))
	}
}

// logBodyError is logError for a body, where Varnish's text is the same for a stall and a cut.
func (f *fetch) logBodyError(err error) {
	switch {
	case f.failure != "":
	case txn.IsTimeout(err):
		f.failure = plainErrors["timeout"]
	case errors.Is(err, io.ErrUnexpectedEOF) && errors.As(err, new(*http1.BodyError)):
		f.failure = "the backend closed the connection before the end of the body"
	}
	f.logError(err.Error())
}

// noteStatus takes a server error from the backend for a failure.
func (f *fetch) noteStatus() {
	if status := f.Beresp.Status; status >= 500 {
		f.Log.MarkFailed()
		f.failure = "the backend answered " + strconv.Itoa(status)
	}
}

// reportFailure tells the daemon's log of an attempt that has failed, once.
func (f *fetch) reportFailure() {
	if f.failure == "" || f.reported {
		return
	}
	f.reported = true
	backend := "none"
	if f.Origin != nil {
		backend = f.Origin.Name()
	} else if f.Backend != nil {
		backend = f.Backend.Name()
	}
	host := f.Bereq.Header.Value("Host")
	f.Env.Warnings.Warn(f.Env.Logger, backend+" "+f.failure, "a fetch failed", slog.String("backend", backend), slog.String("cause", f.failure),
		slog.String("url", string(top.AppendURL(nil, host, f.Bereq.URL))), slog.Any("xid", f.XID))
	if f.Background || f.visible && f.result.Object == nil {
		// No request is there to count it.
		f.Env.Top.Errors.Add(host, f.Bereq.URL, []byte(f.failure), f.Now, f.Now.Sub(f.Started))
	}
}

// blame puts the fetch's time down to the invalidation that made it necessary, if one did.
func (f *fetch) blame() {
	serial := f.Fill.Invalidation()
	if serial == 0 || f.object == nil {
		return
	}
	for _, name := range f.Env.Invalidator.Blame(serial, f.object) {
		f.Env.Top.Tags.Add([]byte(name), f.Now, f.Now.Sub(f.Started))
	}
}
