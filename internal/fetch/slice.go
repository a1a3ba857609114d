package fetch

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"cached/cache"
	"cached/internal/filter"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/wire/http1"
)

// A slice is fetched with a Range field of our own. To VCL and the cache it is a 200 with a
// short body, so that the rules and the bans for the whole apply to it. Where slices could not
// be joined safely, the fetch is repeated for the whole body.

// sliceFetch is the state of a fetch that was started for a slice.
type sliceFetch struct {
	wanted Span
	// asked is the Range field, until that is given up.
	asked string
	// got is what the response holds, or zero unless that came as a 206.
	got Part
}

// isPartial reports whether the response lacks some of the body.
func (s *sliceFetch) isPartial() bool { return s.got.End-s.got.First < s.got.Length }

// askForSlice comes before vcl_backend_fetch, which may unset the field to get the whole body.
func (f *fetch) askForSlice(wanted Span) {
	if f.stale != nil && f.stale.Status() == http.StatusOK && !IsSlice(f.stale) {
		return // A whole body is renewed whole.
	}
	f.slice = &sliceFetch{wanted: wanted, asked: wanted.Range()}
	f.view.Slice = f.slice.asked
	f.Bereq.SetHeader("Range", f.slice.asked)
}

// stateSliceResponded turns a 206 into the 200 that VCL sees, if it is the slice.
func stateSliceResponded(f *fetch) state {
	s, beresp := f.slice, &f.Beresp
	s.got = Part{}
	if s.asked != "" && f.Bereq.Header.Value("Range") != s.asked {
		s.asked = "" // VCL has its own plans.
		f.original.Header.Del("Range")
	}
	switch {
	case beresp.Status == http.StatusNotModified && !f.Pass:
		return stateBackendRefresh
	case s.asked == "":
	case beresp.Status == http.StatusRequestedRangeNotSatisfiable && s.wanted.First > 0:
		f.dropOtherSlices(func(stored Version) bool { return stored.Length > s.wanted.First })
		f.dropResponse()
		f.result.BeyondEnd = true
		return nil
	case beresp.Status == http.StatusRequestedRangeNotSatisfiable:
		return f.fetchWhole("the backend refused the range")
	case beresp.Status == http.StatusPartialContent:
		if err := f.readPart(); err != nil {
			return f.fetchWhole(err.Error())
		}
		f.dropOtherSlices(func(stored Version) bool { return !stored.Same(s.got.Version) })
		beresp.SetStatus(http.StatusOK)
		beresp.UnsetHeader("Content-Range")
		if s.isPartial() {
			// These describe the message, and not the whole body.
			beresp.UnsetHeader("Content-Digest")
			beresp.UnsetHeader("Content-MD5")
		}
	}
	return stateResponded
}

// readPart notes what a 206 holds, or says why that is no use.
func (f *fetch) readPart() error {
	s, fields, framing := f.slice, f.Beresp.Header, f.upstream.framing
	first, last, length, err := http1.ParseContentRange(fields.Value("Content-Range"))
	if err != nil || length < 0 || first != s.wanted.First || last+1 != min(s.wanted.End, length) ||
		f.upstream.bodiless() || framing.Kind == http1.Sized && framing.Length != last+1-first {
		return errors.New("the response is not the range that was asked for")
	}
	version := newVersion(length, strings.Clone(fields.Value("ETag")), fields.Value("Last-Modified"), fields.Value("Date"), f.Params)
	s.got = Part{Span{first, last + 1}, version}
	switch {
	case !s.isPartial():
	case fields.Has("Content-Encoding"):
		return errors.New("the body is encoded")
	case !version.Same(version):
		return errors.New("the response has neither a strong ETag nor a Last-Modified before its Date")
	}
	return nil
}

// needsWholeBody reports whether VCL has asked for a filter on a slice.
func (f *fetch) needsWholeBody() bool {
	names := f.Fetch.Filters.Names
	if !f.Fetch.Filters.IsSet {
		names = f.Filters(&f.Context)
	}
	return f.slice.isPartial() && strings.TrimSpace(names) != ""
}

// fetchWhole drops the response, and asks again without the range.
func (f *fetch) fetchWhole(why string) state {
	f.Log.Text(txlog.Notice, "slice: "+why+", so the whole body is fetched")
	f.dropResponse()
	f.dropConditions()
	f.Bereq.UnsetHeader("Range")
	f.original.Header.Del("Range")
	f.slice.asked, f.slice.got = "", Part{}
	f.DoESI, f.hitForPass, f.Fetch.Filters = false, false, txn.Filters{}
	return stateExchange
}

// dropOtherSlices keeps the stored slices to one version, which makes any of them speak for all.
func (f *fetch) dropOtherSlices(outdated func(stored Version) bool) {
	if f.Pass {
		return
	}
	sibling := f.Env.Cache.AnySlice(&cache.Query{Key: f.Hash, Request: &f.view})
	if sibling == nil {
		return
	}
	if stored, _ := PartOf(sibling, f.Params); outdated(stored.Version) {
		DropSlices(&f.Task, sibling)
	}
}

// DropSlices purges the key of a slice that has turned out to be of an old version. Other
// nodes are not told: theirs may be new, and they find out in the same way.
func DropSlices(t *txn.Task, slice *cache.Object) {
	t.Log.Text(txlog.Notice, "slice: the body has changed at the origin, so its slices are purged")
	purge := &cache.Invalidation{Scope: cache.ByKey, Key: slice.Key(), Time: time.Now(), Source: cache.Source{
		Who: "cached, for a slice of another version", Issuer: t.Fill, Target: slice.Host() + slice.URL(),
	}}
	_ = t.Env.OnDamage.Run("an invalidation", func() { t.Env.Invalidator.Receive(purge) }) // The engine deals with damage.
}

// openSlice makes sure that the body is as long as its Content-Range has said.
func (f *fetch) openSlice() {
	if got := f.slice.got; got != (Part{}) {
		f.source = &exactReader{f.source, got.End - got.First}
	}
	if f.slice.isPartial() {
		f.flags |= filter.Sliced
	}
}

// describeSlice completes the head of the object, and returns vary with what else selects it.
func (f *fetch) describeSlice(vary string) string {
	switch {
	case f.flags&filter.Sliced != 0:
		part := f.slice.got
		if f.Was304 {
			part, _ = PartOf(f.stale, f.Params)
		}
		f.Beresp.UnsetHeader("Content-Range")
		f.Beresp.SetHeader(cache.SliceField, part.encode())
	case !f.Uncacheable && f.TTL > 0 && !f.failed():
		return vary // It speaks for the whole URL, and replaces the slices. One visitor's 403 must not.
	}
	return f.Arena.Concat(vary, ",", cache.SliceField)
}

var errSliceLength = errors.New("the body of a slice is not as long as its Content-Range says")

// exactReader fails unless its source has just so many bytes. It holds back the
// last of them until that is known, so that a client can tell.
type exactReader struct {
	source io.Reader
	left   int64
}

func (r *exactReader) Read(p []byte) (int, error) {
	n, err := r.source.Read(p)
	r.left -= int64(n)
	for r.left == 0 && err == nil {
		var surplus int
		surplus, err = r.source.Read(make([]byte, 1))
		r.left -= int64(surplus)
	}
	if r.left < 0 || r.left > 0 && errors.Is(err, io.EOF) {
		return 0, errSliceLength
	}
	return n, err
}
