package proxy

import "cached/cache"

// declined is what vcl_hit has turned down with return (miss), or with its older
// name, fetch. It only grows, so a request looks up at most three times.
type declined uint8

const (
	declinedNothing declined = iota
	declinedStale
	declinedFresh
)

// narrow keeps a lookup from finding what was turned down.
func (d declined) narrow(q *cache.Query) {
	switch d {
	case declinedStale:
		q.MaxGrace = 0
	case declinedFresh:
		q.AlwaysMiss = true
	case declinedNothing:
	}
}

// declineHit gets the request a newer object than the one that it found.
func (r *Request) declineHit() state {
	if r.Fill != nil {
		// The fetch that would have run in the background runs now, and may revalidate r.stale.
		r.content.Close()
		r.Object, r.content, r.Hits, r.reason = nil, cache.Reader{}, 0, cache.Expired
		return stateMiss
	}
	r.dropObject()
	if r.inGrace && r.declined == declinedNothing {
		// Another request is fetching. Varnish passes here, which sends the whole crowd to the backend.
		r.declined = declinedStale
	} else {
		r.declined = declinedFresh
	}
	return stateLookup
}
