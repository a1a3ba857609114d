package proxy

import (
	"errors"
	"fmt"
	"math"
	"time"

	"cached/cache"
	"cached/internal/fetch"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/wire/http1"
)

// Under slice_size, a request for a range looks up the slice in which the range starts, and a whole
// object suits it too. A slice gives the response its head, and so its version. The further slices
// come from requests of their own, one at a time, which start at the lookup and end before vcl_deliver.

// slicing is the state of a request that looks for a slice.
type slicing struct {
	wanted fetch.Span
	// follows says that the request is for a further slice of another's response.
	follows bool
	// chosen says that the next lookup is for wanted, whatever the range.
	chosen bool
	// These are req as it was looked up, before vcl_hit, vcl_miss and vcl_deliver.
	head     http1.Head
	settings txn.Settings
}

var errOtherVersion = errors.New("the body has changed at the origin")

// chooseSlice comes before the lookup.
func (r *Request) chooseSlice() {
	if s := r.slicing; s != nil && (s.follows || s.chosen) {
		s.chosen = false
		return
	}
	r.slicing, r.view.Slice = nil, ""
	value, ok := r.Header.Get("Range")
	if !ok || !r.maySlice() {
		return
	}
	first, _, err := http1.ParseRange(value, endless)
	if err != nil {
		return
	}
	if _, _, err := http1.ParseRange(value, 1); first > 0 && err == nil {
		first = r.startOfSuffix(value) // No other range moves with the length.
	}
	r.startSlicing(first)
}

func (r *Request) maySlice() bool {
	return r.Params.HTTPRangeSupport && r.onlyReads() && r.page == nil && r.upload.state == bodyAbsent
}

func (r *Request) startSlicing(offset int64) {
	r.slicing = &slicing{settings: r.Settings}
	r.Save(&r.slicing.head)
	r.wantSliceAt(offset)
}

// isStoredInSlices reports whether a request for a whole body, which has missed, is better served from
// slices than by a fetch that replaces them. It is not if the origin might send that compressed.
func (r *Request) isStoredInSlices() bool {
	if r.slicing != nil || r.stale != nil || !r.maySlice() {
		return false
	}
	stored := r.Env.Cache.AnySlice(&r.query)
	if stored == nil {
		return false
	}
	vary, _ := stored.Header("Vary", 0)
	return !mentions(vary, "Accept-Encoding")
}

// stateFirstSlice repeats the lookup for the start of the body.
func stateFirstSlice(r *Request) state {
	r.dropObject()
	r.startSlicing(0)
	r.slicing.chosen = true
	return stateLookup
}

// endless is longer than any body, and leaves room to add a slice.
const endless = math.MaxInt64 / 2

// startOfSuffix finds the start of a range that counts from the end. Without a stored
// slice to give the length it returns zero, and the first slice gives it.
func (r *Request) startOfSuffix(value string) int64 {
	stored := r.Env.Cache.AnySlice(&cache.Query{Key: r.Hash, Request: &r.view, IgnoreVary: r.HashIgnoreVary})
	if stored == nil {
		return 0
	}
	part, _ := fetch.PartOf(stored, r.Params)
	first, _, _ := http1.ParseRange(value, part.Length)
	return first
}

func (r *Request) wantSliceAt(offset int64) {
	size := int64(r.Params.SliceSize)
	first := offset - offset%size
	r.slicing.wanted = fetch.Span{First: first, End: first + size}
	r.view.Slice = r.slicing.wanted.Range()
}

func (r *Request) followsSlice() bool { return r.slicing != nil && r.slicing.follows }

// holdsSlice reports whether r.Object is only a part of the body.
func (r *Request) holdsSlice() bool {
	return r.slicing != nil && r.Object != nil && fetch.IsSlice(r.Object)
}

// ownPart describes r.Object, which is a slice.
func (r *Request) ownPart() fetch.Part {
	part, _ := fetch.PartOf(r.Object, r.Params)
	return part
}

// wantedSlice returns the span that a fetch is for, or zero. A client's pass has its own range.
func (r *Request) wantedSlice(mode fetch.Mode) fetch.Span {
	if r.slicing == nil || mode == fetch.ForPass && !r.slicing.follows {
		return fetch.Span{}
	}
	return r.slicing.wanted
}

// stateBeyondEnd follows a fetch for a slice that the body does not have. The
// first one has the length for a 416, and the validators for If-Range.
func stateBeyondEnd(r *Request) state {
	if r.slicing.follows {
		return nil
	}
	r.Restore(&r.slicing.head)
	r.Settings, r.beyondEnd = r.slicing.settings, false
	return stateFirstSlice
}

// describeWholeBody turns the head of a slice into that of the body.
func (r *Request) describeWholeBody() {
	r.Resp.Header.Del(cache.SliceField)
	r.Resp.Header.Set("Content-Length", r.Arena.Int(r.ownPart().Length))
}

// wantedOfSlice returns the bytes of a slice that the request's range covers, counted from
// the slice's start. Without such a range, it is all of them.
func (r *Request) wantedOfSlice(slice *cache.Object) fetch.Span {
	part, _ := fetch.PartOf(slice, r.Params)
	first, last, err := http1.ParseRange(r.Header.Value("Range"), part.Length)
	if err != nil || !part.Holds(first) {
		first, last = part.First, part.End-1
	}
	return fetch.Span{First: first - part.First, End: min(last+1, part.End) - part.First}
}

// sendSlices sends a body of which r.Object is one slice.
func (r *Request) sendSlices(plan *delivery, sink BodySink) error {
	if plan.gunzip {
		return errors.New("slices cannot be unpacked")
	}
	own := r.ownPart()
	left := fetch.Span{End: own.Length}
	if plan.ranged {
		left = fetch.Span{First: plan.offset, End: plan.offset + plan.span}
	}
	if own.Holds(left.First) {
		if err := r.sendPart(own, &left, sink); err != nil {
			return err
		}
	}
	r.content.Close()
	for left.First < left.End {
		// The next slice may take a while.
		if err := sink.Flush(); err != nil {
			return err
		}
		if err := r.sendNextSlice(own.Version, &left, sink); err != nil {
			r.Log.Printf(txlog.Error, "slice: the response ends at byte %d: %v", left.First, err)
			if errors.Is(err, errOtherVersion) {
				r.dropOutdatedSlice()
			}
			return err
		}
	}
	return nil
}

// dropOutdatedSlice keeps the client's next try from starting with r.Object again. The
// fetch of the new version has seen to that, unless both were on their way at once.
func (r *Request) dropOutdatedSlice() {
	if found := r.Env.Cache.Peek(&r.query).Object; found != nil && found.ID() == r.Object.ID() {
		fetch.DropSlices(&r.Task, r.Object)
	}
}

// sendPart sends what r.Object has of the bytes that are left, and takes it off them.
func (r *Request) sendPart(part fetch.Part, left *fetch.Span, sink BodySink) error {
	end := min(left.End, part.End)
	plan := delivery{ranged: true, offset: left.First - part.First, span: end - left.First, length: end - left.First}
	if err := r.sendBody(&plan, sink); err != nil {
		return err
	}
	left.First = end
	return nil
}

// sendNextSlice sends the first of the bytes that are left. A stored object of another
// version may be the older one, so the origin has the last word.
func (r *Request) sendNextSlice(version fetch.Version, left *fetch.Span, sink BodySink) error {
	send := func(forced bool) (wasHit bool, err error) {
		next := r.newSliceRequest(left.First)
		defer next.Release()
		next.HashAlwaysMiss = next.HashAlwaysMiss || forced
		for step := stateLookup; step != nil; {
			step = step(next)
		}
		switch {
		case next.beyondEnd:
			return false, errOtherVersion
		case next.Object == nil || next.Hash != r.Hash:
			return false, errors.New("VCL or the backend gave no slice")
		}
		part, ok := fetch.PartOf(next.Object, next.Params)
		switch status := next.Object.Status(); {
		case ok && part.Same(version) && part.Holds(left.First):
			return false, next.sendPart(part, left, sink)
		case ok:
			return next.isHit, errOtherVersion
		default:
			return next.isHit, fmt.Errorf("the answer for the next slice has status %d and is no part of the body", status)
		}
	}
	wasHit, err := send(false)
	if wasHit {
		_, err = send(true)
	}
	return err
}

// newSliceRequest returns a copy of the request as it was at its lookup, but for the slice at an offset.
func (r *Request) newSliceRequest(offset int64) *Request {
	next := r.proxy.NewRequest(r.Session, sliceTransport{client: r.transport}, time.Now())
	next.Params, next.VCL = r.Params, r.VCL.Retain()
	next.CutOff, next.Abandoned, next.connection, next.secure = r.CutOff, r.Abandoned, r.connection, r.secure
	next.Transport, next.Timeouts, next.Time, next.Restarts = r.Transport, r.Timeouts, next.Started, r.Restarts
	next.Settings, next.Hash, next.HashInput = r.slicing.settings, r.Hash, append(next.HashInput, r.HashInput...)
	next.BorrowState(&r.Context)
	next.logAsSubrequest(r, 1)

	next.slicing = &slicing{follows: true}
	next.wantSliceAt(offset)
	next.Restore(&r.slicing.head)
	for _, name := range [...]string{"If-Match", "If-Modified-Since", "If-None-Match", "If-Range", "If-Unmodified-Since"} {
		next.Header.Del(name)
	}
	next.Header.Set("Range", next.view.Slice)
	next.Save(&next.Original)
	next.LogAll()
	return next
}

// sliceTransport is that of a request for a further slice, which sends nothing by itself.
type sliceTransport struct {
	discard
	client Transport
}

func (t sliceTransport) WhileWaiting() (done func()) { return t.client.WhileWaiting() }
