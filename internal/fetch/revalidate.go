package fetch

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"cached/cache"
	"cached/internal/filter"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/param"
	"cached/internal/txn"
	"cached/internal/wire/header"
	"cached/internal/wire/http1"
)

// validators are what a conditional fetch knows a stored response by.
type validators struct{ etag, modified string }

// staleValidators returns those that can prove the stale object unchanged.
func (f *fetch) staleValidators() (v validators) {
	if f.stale == nil || f.stale.Kind() != cache.Cacheable || f.stale.Status() != http.StatusOK {
		return v
	}
	v.etag, _ = f.stale.Header("ETag", 0)
	if f.Fill.StaleSuspect() {
		// Dates and weak tags stay the same over many a change that somebody invalidates a page for.
		if strings.HasPrefix(v.etag, "W/") {
			return validators{}
		}
		return v
	}
	if modified, _ := f.stale.Header("Last-Modified", 0); ProvesUnchanged(modified, f.stale, f.Params) {
		v.modified = modified
	}
	return v
}

// ProvesUnchanged reports whether a Last-Modified date names one version of an
// object. If the object was made in that same second, a later version may share it.
func ProvesUnchanged(lastModified string, object *cache.Object, params *param.Values) bool {
	modified, ok := txn.ParseDate(lastModified, params)
	date, _ := object.Header("Date", 0)
	made, dated := txn.ParseDate(date, params)
	if !dated {
		made = object.Lifetime().Origin
	}
	return ok && made.Sub(modified) >= time.Second
}

// addConditions lets the backend answer 304, if the stale object has a body worth keeping.
func (f *fetch) addConditions() {
	f.validators = f.staleValidators()
	if f.validators == (validators{}) || f.Fill.StaleInvalidated() {
		return
	}
	if length, complete := f.stale.Len(); complete && length == 0 {
		return
	}
	if f.validators.modified != "" {
		f.Bereq.AddHeader("If-Modified-Since", f.validators.modified)
	}
	if f.validators.etag != "" {
		f.Bereq.AddHeader("If-None-Match", f.validators.etag)
	}
}

func (f *fetch) isConditional() bool {
	return f.Bereq.Header.Has("If-None-Match") || f.Bereq.Header.Has("If-Modified-Since")
}

func (f *fetch) dropConditions() {
	f.validators = validators{}
	for _, name := range [...]string{"If-Modified-Since", "If-None-Match"} {
		f.Bereq.UnsetHeader(name)
		f.original.Header.Del(name)
	}
}

// stateBackendRefresh lets VCL say how a 304 renews the stale object.
func stateBackendRefresh(f *fetch) state {
	renewable, asked := f.stale != nil && f.stale.Kind() == cache.Cacheable, f.isConditional()
	if !renewable || !asked {
		f.Log.Text(txlog.Error, "304 response but not conditional fetch")
	}
	if !renewable {
		f.disconnect(txn.CloseBadRequest)
		return stateFetchFailed
	}
	otherVersion := asked && !f.confirmsStale()
	f.Stale, f.StaleIsValid, f.Was304 = f.stale, !f.Fill.StaleInvalidated(), true
	f.StaleCanESI = filter.TrailerOf(f.stale).Program.HasMarkup()
	// The lifetime is worked out again from the final head. These values only show what VCL sets.
	fresh := computeFreshness(&f.Beresp.Head, f.BerespTime, f.Params)
	f.Born, f.TTL, f.Grace, f.Keep = f.BerespTime.Add(-txn.Duration(fresh.age)), fresh.ttl, fresh.grace, fresh.keep
	f.LifetimeSet = 0
	action := f.Call(txn.SubBackendRefresh)
	f.chosen = chosenLifetime{f.LifetimeSet, f.TTL, f.Grace, f.Keep}

	switch {
	case otherVersion && (action == txn.ActionMerge || action == txn.ActionObjStale || action == txn.ActionBeresp):
		f.Log.Text(txlog.Notice, "The 304 is for another version, so the fetch is repeated without conditions")
		f.disconnect(txn.KeepOpen)
		f.dropConditions()
		f.Was304 = false
		return stateExchange
	case action == txn.ActionMerge:
		f.mergeStale()
	case action == txn.ActionObjStale:
		f.Beresp.Start(f.Log, txlog.FamilyBeresp)
		f.copyStale(func(string) bool { return true })
	case action == txn.ActionBeresp:
		f.describeStaleBody()
	default:
		return f.rejectResponse(action)
	}
	return stateResponded
}

// chosenLifetime is the parts of a lifetime that VCL has set.
type chosenLifetime struct {
	parts            txn.LifetimeParts
	ttl, grace, keep float64
}

func (c chosenLifetime) apply(f *txn.Fetch) {
	if c.parts&txn.PartTTL != 0 {
		f.TTL = c.ttl
	}
	if c.parts&txn.PartGrace != 0 {
		f.Grace = c.grace
	}
	if c.parts&txn.PartKeep != 0 {
		f.Keep = c.keep
	}
}

// confirmsStale reports whether a 304 may be about the stale object.
func (f *fetch) confirmsStale() bool {
	known := f.validators
	if known == (validators{}) { // The conditions are VCL's own.
		known.etag, _ = f.stale.Header("ETag", 0)
		known.modified, _ = f.stale.Header("Last-Modified", 0)
	}
	if etag, ok := f.Beresp.Header.Get("ETag"); ok && known.etag != "" {
		return http1.ETagsMatch(etag, known.etag, false)
	}
	given, isGiven := txn.ParseDate(f.Beresp.Header.Value("Last-Modified"), f.Params)
	modified, isKnown := txn.ParseDate(known.modified, f.Params)
	return !isGiven || !isKnown || given.Equal(modified)
}

// describeStaleBody keeps the head that VCL made of a 304, but for the fields that belong to
// the stale body. Vary is one of them unless the head has its own, or one variant would serve all.
// So are the tags and groups, or no purge would find the page.
func (f *fetch) describeStaleBody() {
	names := []string{"Content-Length", "Content-Encoding", "ETag", "Last-Modified"}
	for i, name := range names {
		if _, stored := f.stale.Header(name, 0); stored || i < 2 {
			f.Beresp.UnsetHeader(name)
		}
	}
	for _, name := range append([]string{"Vary", "Cache-Groups"}, f.Params.TagHeaders...) {
		if !f.Beresp.Header.Has(name) {
			names = append(names, name)
		}
	}
	f.copyStale(func(name string) bool {
		return slices.ContainsFunc(names, func(wanted string) bool { return header.EqualFold(name, wanted) })
	})
}

// copyStale gives beresp the stale object's status line, and those of its fields that are wanted.
func (f *fetch) copyStale(wanted func(name string) bool) {
	f.Beresp.SetProto(f.stale.Proto())
	f.Beresp.SetStatusLine(f.stale.Status(), f.stale.Reason())
	for name, value := range f.stale.Fields() {
		if wanted(name) {
			f.Beresp.AddHeader(name, value)
		}
	}
	if filter.FlagsOf(f.stale)&filter.Gzipped != 0 {
		f.varyOnEncoding()
	}
}

// mergeStale turns a 304 into the stale object's head, with the fields that
// the 304 brought in place of the old ones.
func (f *fetch) mergeStale() {
	beresp := &f.Beresp
	if filter.FlagsOf(f.stale)&filter.Recoded != 0 {
		beresp.WeakenETag(f.Arena)
	}
	beresp.UnsetHeader("Content-Encoding")
	beresp.UnsetHeader("Content-Length")
	fresh := beresp.Header
	f.copyStale(func(name string) bool { return !fresh.Has(name) })
}

// stateRevalidated makes a new object from the stale one's body.
func stateRevalidated(f *fetch) state {
	f.disconnect(txn.KeepOpen)
	length, complete := f.stale.Len()
	if !complete {
		// Wait for its end, so that its failure does not spread to the new object.
		f.Log.Text(txlog.Notice, "vsl: Conditional fetch wait for streaming object")
		length, complete = awaitEnd(f.stale)
		if !complete {
			f.logError("Template object failed")
			f.Stats.Inc(stats.FetchFailed)
			return nil
		}
	}
	body := f.Fill.StaleBody()
	f.filters = append(f.filters, &body)
	f.source, f.flags, f.trailer = f.filters[0], filter.FlagsOf(f.stale), filter.TrailerOf(f.stale)
	// A body on disk takes long to copy, and the copy may find no room. So a client reads behind it, as
	// behind a fetch. In the background, the stale object serves better until the copy is complete.
	f.DoStream = f.DoStream && body.OnDisk() && !f.Background && f.slice == nil && !f.trailer.Program.HasMarkup()
	if f.DoStream && f.Beresp.ContentLength() != length {
		f.Beresp.SetHeader("Content-Length", strconv.FormatInt(length, 10)) // Clients that stream the object rely on it.
	}
	return f.startBody(length)
}

func awaitEnd(object *cache.Object) (length int64, complete bool) {
	body := object.Body()
	defer body.Close()
	for {
		if _, err := body.Next(); err != nil {
			return object.Len()
		}
	}
}
