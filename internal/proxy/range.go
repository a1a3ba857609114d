package proxy

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"strings"

	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/wire/http1"
)

// planRange turns the response into a 206 or a 416, where the request and what
// is known of the body allow. Otherwise the whole body is sent.
func (r *Request) planRange(plan *delivery) {
	value, ok := r.Header.Get("Range")
	if !ok || !r.onlyReads() || !r.rangeStillValid() {
		return
	}
	total := plan.length
	first, last, err := http1.ParseRange(value, total)
	switch open := r.Params.Profile.RangesWithoutLength; {
	case open && errors.Is(err, http1.ErrLengthUnknown):
		// The body may end before the range does, so the part has no length either.
		r.Resp.SetHeader("Content-Range", fmt.Sprintf("bytes %d-%d/*", first, last))
		r.overrideStatus(http.StatusPartialContent)
		plan.ranged, plan.offset, plan.span = true, first, min(last-first, math.MaxInt64-1)+1
		return
	case errors.Is(err, http1.ErrRangeIgnored), open && total == 0 && errors.Is(err, http1.ErrBeyondBody):
		return
	}
	if err != nil {
		r.Log.Printf(txlog.Debug, "RANGE_FAIL %v", err)
		if total >= 0 {
			r.Resp.SetHeader("Content-Range", fmt.Sprintf("bytes */%d", total))
		}
		r.overrideStatus(http.StatusRequestedRangeNotSatisfiable)
		plan.length = 0
		return
	}
	r.Resp.SetHeader("Content-Range", fmt.Sprintf("bytes %d-%d/%d", first, last, total))
	r.overrideStatus(http.StatusPartialContent)
	plan.ranged, plan.offset, plan.span, plan.length = true, first, last-first+1, last-first+1
}

// rangeStillValid evaluates If-Range.
func (r *Request) rangeStillValid() bool {
	validator, ok := r.Header.Get("If-Range")
	if !ok {
		return true
	}
	if strings.HasPrefix(validator, `"`) || strings.HasPrefix(validator, "W/") {
		return http1.ETagsMatch(validator, r.Resp.Header.Value("ETag"), true)
	}
	since, sinceOK := txn.ParseDate(validator, r.Params)
	modified, modifiedOK := txn.ParseDate(r.Resp.Header.Value("Last-Modified"), r.Params)
	date, dateOK := txn.ParseDate(r.Resp.Header.Value("Date"), r.Params)
	// A date from the future says nothing about when the body last changed.
	return sinceOK && modifiedOK && dateOK && modified.Equal(since) && modified.Sub(date) <= r.Params.ClockSkew
}
