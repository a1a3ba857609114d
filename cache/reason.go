package cache

// Reason says why a request was not answered from the cache. The text is that of logs.
type Reason string

// The reasons that a lookup finds.
const (
	Absent       Reason = "absent"        // never stored, or purged or evicted since
	Expired      Reason = "expired"       // past its TTL and grace
	Banned       Reason = "banned"        // removed by this lookup, or invalidated softly and past its grace
	VaryMismatch Reason = "vary-mismatch" // stored only for requests with other headers
	Forced       Reason = "always-miss"   // the query asked for a fetch
	Distrusted   Reason = "cut-off"       // invalidations may have been lost, so the object is revalidated
	Unreadable   Reason = "unreadable"    // its body could not be read from disk
	OutOfMemory  Reason = "no-memory"     // there is no room to read its body from disk
	MarkedMiss   Reason = "hit-for-miss"  // the last response was not stored
	MarkedPass   Reason = "hit-for-pass"  // VCL said to pass it for a while
)

// reason explains a lookup that found nothing to serve.
func (seen *candidates) reason(q *Query, config *Config) Reason {
	switch {
	case q.AlwaysMiss:
		return Forced
	case seen.banned, seen.stale != nil && seen.stale.is(softened):
		return Banned
	case seen.stale != nil && config.distrusts():
		return Distrusted
	case seen.stale != nil, seen.tooOld:
		return Expired
	case seen.mismatches > 0:
		return VaryMismatch
	}
	return Absent
}
