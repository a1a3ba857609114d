package fetch

import (
	"net/http"
	"strings"
	"time"

	"cached/cache"
	"cached/internal/filter"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/param"
	"cached/internal/txn"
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

// stateNotModified takes a 304 for the stale object, unless it describes another version.
func stateNotModified(f *fetch) state {
	if f.validators == (validators{}) {
		f.Log.Text(txlog.Error, "304 response but not conditional fetch")
		f.disconnect(txn.CloseBadRequest)
		return stateFetchFailed
	}
	if f.confirmsStale() {
		f.mergeStale()
		return stateResponded
	}
	f.Log.Text(txlog.Notice, "The 304 is for another version, so the fetch is repeated without conditions")
	f.disconnect(txn.KeepOpen)
	f.validators = validators{}
	for _, name := range [...]string{"If-Modified-Since", "If-None-Match"} {
		f.Bereq.UnsetHeader(name)
		f.original.Header.Del(name)
	}
	return stateExchange
}

func (f *fetch) confirmsStale() bool {
	if etag, ok := f.Beresp.Header.Get("ETag"); ok && f.validators.etag != "" {
		return http1.ETagsMatch(etag, f.validators.etag, false)
	}
	given, isGiven := txn.ParseDate(f.Beresp.Header.Value("Last-Modified"), f.Params)
	known, isKnown := txn.ParseDate(f.validators.modified, f.Params)
	return !isGiven || !isKnown || given.Equal(known)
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
	beresp.SetProto(f.stale.Proto())
	beresp.SetStatusLine(f.stale.Status(), f.stale.Reason())
	fresh := beresp.Header
	for name, value := range f.stale.Fields() {
		if !fresh.Has(name) {
			beresp.AddHeader(name, value)
		}
	}
	if filter.FlagsOf(f.stale)&filter.Gzipped != 0 {
		f.varyOnEncoding()
	}
	f.Was304 = true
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
	body := f.stale.Body()
	f.filters = append(f.filters, &body)
	f.source, f.flags, f.trailer = f.filters[0], filter.FlagsOf(f.stale), filter.TrailerOf(f.stale)
	f.DoStream = false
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
