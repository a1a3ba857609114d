package proxy

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"cached/internal/http1"
	"cached/internal/txlog"
)

// planRange turns the response into a 206 or a 416, where the request and what
// is known of the body allow. Otherwise the whole body is sent.
func (r *request) planRange(plan *delivery) {
	value, ok := r.Header.Get("Range")
	if !ok || !r.onlyReads() || !r.rangeStillValid() {
		return
	}
	total := plan.length
	first, last, err := http1.ParseRange(value, total)
	if errors.Is(err, http1.ErrRangeIgnored) {
		return
	}
	if err != nil {
		r.log.Printf(txlog.Debug, "RANGE_FAIL %v", err)
		if total >= 0 {
			r.Resp.SetHeader("Content-Range", fmt.Sprintf("bytes */%d", total))
		}
		r.overrideStatus(http.StatusRequestedRangeNotSatisfiable)
		plan.length = 0
		return
	}
	r.Resp.SetHeader("Content-Range", fmt.Sprintf("bytes %d-%d/%d", first, last, total))
	r.overrideStatus(http.StatusPartialContent)
	plan.ranged, plan.offset, plan.length = true, first, last-first+1
}

// rangeStillValid evaluates If-Range.
func (r *request) rangeStillValid() bool {
	validator, ok := r.Header.Get("If-Range")
	if !ok {
		return true
	}
	if strings.HasPrefix(validator, `"`) || strings.HasPrefix(validator, "W/") {
		return etagsMatch(validator, r.Resp.Header.Value("ETag"), true)
	}
	since, sinceOK := parseDate(validator, r.ctx.Params)
	modified, modifiedOK := parseDate(r.Resp.Header.Value("Last-Modified"), r.ctx.Params)
	date, dateOK := parseDate(r.Resp.Header.Value("Date"), r.ctx.Params)
	// A date from the future says nothing about when the body last changed.
	return sinceOK && modifiedOK && dateOK && modified.Equal(since) && modified.Sub(date) <= r.ctx.Params.ClockSkew
}

// rangeWriter passes on one stretch of what is written to it, and then reports
// errRangeSent so that the rest is not read.
type rangeWriter struct {
	out        io.Writer
	skip, left int64
}

func (w *rangeWriter) Write(p []byte) (int, error) {
	skipped := min(w.skip, int64(len(p)))
	part := p[skipped:]
	part = part[:min(w.left, int64(len(part)))]
	w.skip -= skipped
	w.left -= int64(len(part))
	if _, err := w.out.Write(part); err != nil {
		return 0, err
	}
	if w.left == 0 {
		return len(p), errRangeSent
	}
	return len(p), nil
}
