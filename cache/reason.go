package cache

import "cmp"

// Reason says why a request was not answered from the cache. The text is that of logs.
type Reason string

// The reasons that a lookup finds.
const (
	Absent       Reason = "absent"        // never stored, or gone for longer than the cache remembers
	Expired      Reason = "expired"       // past its TTL and grace
	Banned       Reason = "banned"        // removed by a ban, or made stale by one and past its grace
	Purged       Reason = "purged"        // the same for a purge of its key or of a tag
	Evicted      Reason = "evicted"       // removed to make room
	VaryMismatch Reason = "vary-mismatch" // stored only for requests with other headers
	Forced       Reason = "always-miss"   // the query asked for a fetch
	Distrusted   Reason = "cut-off"       // invalidations may have been lost, so the object is revalidated
	Unreadable   Reason = "unreadable"    // it could not be read from disk
	OutOfMemory  Reason = "no-memory"     // there is no room to read its body from disk
	MarkedMiss   Reason = "hit-for-miss"  // the last response was not stored
	MarkedPass   Reason = "hit-for-pass"  // VCL said to pass it for a while
)

// passOver notes the fate of an object that is on its way out.
func (seen *candidates) passOver(e *core) {
	if e.is(dead) && !e.is(superseded) && e.servable() {
		seen.gone = cmp.Or(seen.gone, e.sealed())
	}
}

// recall settles what took away the object that a lookup lacks.
func (seen *candidates) recall(r *removal) {
	if seen.stale != nil {
		seen.gone = seen.stale.sealed()
	} else if seen.gone == 0 {
		seen.gone = r.latest()
	}
}

// reason explains a lookup that found nothing to serve.
func (seen *candidates) reason(q *Query, config *Config) Reason {
	switch {
	case q.AlwaysMiss:
		return Forced
	case seen.unreadable:
		return Unreadable
	case seen.gone.invalidated():
		return seen.gone.reason()
	case seen.banned, seen.stale != nil && seen.stale.is(softened):
		return Banned
	case seen.stale != nil && config.distrusts():
		return Distrusted
	case seen.stale != nil, seen.tooOld:
		return Expired
	case seen.mismatches > 0:
		return VaryMismatch
	}
	return cmp.Or(seen.gone.reason(), Absent)
}
