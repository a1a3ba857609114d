package proxy

import "cached/cache"

// The reasons for a pass that a lookup does not find.
const (
	passedInRecv cache.Reason = "pass-in-recv"
	passedInHit  cache.Reason = "pass-in-hit"
	passedInMiss cache.Reason = "pass-in-miss"
	cannotPipe   cache.Reason = "cannot-pipe"
	bypassed     cache.Reason = "cluster-pass"
)

// pass lets go of whatever a lookup found, and goes on to vcl_pass.
func (r *Request) pass(why cache.Reason) state {
	r.dropObject()
	r.reason = why
	if why == passedInHit || why == passedInMiss {
		r.decided = r.Return.By
	}
	return statePass
}
