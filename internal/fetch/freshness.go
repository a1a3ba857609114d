package fetch

import (
	"cmp"
	"math"
	"net/http"
	"slices"
	"strings"
	"time"

	"cached/internal/observe/txlog"
	"cached/internal/param"
	"cached/internal/txn"
	"cached/internal/wire/header"
	"cached/internal/wire/http1"
)

// freshness is what a response's own headers say of its lifetime, in seconds.
type freshness struct {
	ttl, grace, keep float64
	// The inputs, for the log. Absent ones are zero.
	age, date, expires, maxAge float64
}

// computeFreshness applies RFC 9111 to a response that arrived at now.
func computeFreshness(resp *http1.Head, now time.Time, params *param.Values) freshness {
	fields, _ := governing(resp.Header, params)
	f := freshness{
		ttl: params.DefaultTTL.Seconds(), grace: params.DefaultGrace.Seconds(), keep: params.DefaultKeep.Seconds(),
		age:  deltaSeconds(fields.Value("Age")),
		date: dateSeconds(fields, "Date", params), expires: dateSeconds(fields, "Expires", params),
	}
	switch resp.Status % 1000 {
	case http.StatusOK, http.StatusNonAuthoritativeInfo, http.StatusNoContent, http.StatusMultipleChoices,
		http.StatusMovedPermanently, http.StatusNotModified, http.StatusNotFound, http.StatusGone,
		http.StatusRequestURITooLong:
	case http.StatusFound, http.StatusTemporaryRedirect:
		f.ttl = -1 // cacheable only if they say so
	default:
		f.ttl = -1
		return f
	}

	maxAge, extension, explicit := surrogateMaxAge(fields)
	forUs := explicit
	if !explicit {
		maxAge, explicit = fields.Directive("Cache-Control", "s-maxage")
	}
	if !explicit {
		maxAge, explicit = fields.Directive("Cache-Control", "max-age")
	}
	arrived := txn.Seconds(now)
	switch {
	case explicit && maxAge != "":
		f.maxAge = deltaSeconds(maxAge)
		f.ttl = f.maxAge
	case !fields.Has("Expires"):
	case f.expires == 0 || f.expires < f.date:
		f.ttl = 0 // an Expires that is no date, such as "0", is in the past
	case f.date == 0 || math.Abs(f.date-arrived) < params.ClockSkew.Seconds():
		f.ttl = max(f.expires-arrived, 0)
	default:
		f.ttl = f.expires - f.date // the origin's clock is off, so use its own two readings
	}

	stale := cmp.Or(extension, cacheDirective(fields, "stale-while-revalidate"))
	mustRevalidate := fields.HasToken("Cache-Control", "must-revalidate") || fields.HasToken("Cache-Control", "proxy-revalidate")
	switch {
	case stale != "" && f.ttl >= 0:
		f.grace = deltaSeconds(stale)
	case mustRevalidate && !forUs && !params.GraceChosen:
		f.grace = 0
	}
	// The object must outlast its grace to stand in for an error.
	f.keep = max(f.keep, staleIfError(fields)-f.grace)
	return f
}

// governing returns the fields that a lifetime is read from. If CDN-Cache-Control is in force,
// which it reports, that has become their Cache-Control, and they have no Expires.
func governing(fields header.List, params *param.Values) (_ header.List, targeted bool) {
	directives, targeted := txn.TargetedControl(fields, params)
	if targeted {
		fields = slices.Clone(fields)
		fields.Del("Expires")
		fields.Set("Cache-Control", directives)
	}
	return fields, targeted
}

// surrogateMaxAge reads max-age=60 or max-age=60+30 in Surrogate-Control. One that
// is malformed, or meant for a named surrogate, does not count. The built-in VCL
// has a pattern for the same.
func surrogateMaxAge(fields header.List) (maxAge, extension string, ok bool) {
	for element := range fields.Elements("Surrogate-Control") {
		name, value, _ := strings.Cut(element, "=")
		maxAge, extension, extended := strings.Cut(strings.Trim(header.Trim(value), `"`), "+")
		if header.EqualFold(header.Trim(name), "max-age") && http1.ParseLength(maxAge) >= 0 && (!extended || http1.ParseLength(extension) >= 0) {
			return maxAge, extension, true
		}
	}
	return "", "", false
}

// cacheDirective returns the argument of a directive, from the header that is meant for us first.
func cacheDirective(fields header.List, name string) string {
	argument, ok := fields.Directive("Surrogate-Control", name)
	if !ok {
		argument, _ = fields.Directive("Cache-Control", name)
	}
	return argument
}

// staleIfError returns how long past its TTL a response may stand in for an error.
func staleIfError(fields header.List) float64 {
	return deltaSeconds(cacheDirective(fields, "stale-if-error"))
}

// deltaSeconds reads a count of seconds. One that is malformed counts as zero.
func deltaSeconds(text string) float64 {
	seconds, i := 0.0, 0
	for ; i < len(text) && '0' <= text[i] && text[i] <= '9'; i++ {
		seconds = min(seconds*10+float64(text[i]-'0'), math.MaxUint32)
	}
	if rest := header.Trim(text[i:]); rest != "" && !strings.ContainsAny(rest[:1], ",.") {
		return 0
	}
	return seconds
}

func dateSeconds(fields header.List, name string, params *param.Values) float64 {
	if text, ok := fields.Get(name); ok {
		if t, ok := txn.ParseDate(text, params); ok {
			return float64(t.Unix())
		}
	}
	return 0
}

// setLifetime gives beresp the lifetime that VCL starts from.
func (f *fetch) setLifetime() {
	f.Born = f.BerespTime.Add(-txn.Duration(deltaSeconds(f.Beresp.Header.Value("Age"))))
	if f.Pass {
		f.TTL, f.Grace, f.Keep = -1, 0, 0
		return
	}
	fresh := computeFreshness(&f.Beresp.Head, f.BerespTime, f.Params)
	f.TTL, f.Grace, f.Keep, f.cameExpired = fresh.ttl, fresh.grace, fresh.keep, fresh.ttl <= fresh.age
	f.Log.Record(txlog.TTL).Word("RFC").Fixed(f.TTL, 0).Fixed(f.Grace, 0).Fixed(f.Keep, 0).
		Fixed(txn.Seconds(f.BerespTime), 0).Fixed(txn.Seconds(f.Born), 0).
		Fixed(fresh.date, 0).Fixed(fresh.expires, 0).Fixed(fresh.maxAge, 0).Word(f.Cacheability()).End()
}
