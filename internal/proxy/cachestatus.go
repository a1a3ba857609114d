package proxy

import (
	"math"
	"net/http"
	"strconv"

	"github.com/dunglas/httpsfv"

	"cached/cache"
	"cached/internal/observe/stats"
)

// cacheStatusName returns the server's identity as a token, or else as a string.
func cacheStatusName(identity string) string {
	for _, item := range [...]httpsfv.Item{httpsfv.NewItem(httpsfv.Token(identity)), httpsfv.NewItem(identity)} {
		if name, err := httpsfv.Marshal(item); err == nil && identity != "" {
			return name
		}
	}
	return "cached"
}

// addCacheStatus says how the request was handled (RFC 9211), after what the caches nearer
// to the origin have said. It leaves out the key, which would help to poison the cache.
func (r *Request) addCacheStatus() {
	forwarded := r.handling != stats.HandlingHit
	if forwarded && !r.isHit && r.originStatus == 0 {
		return // vcl_backend_error made the response.
	}
	life := r.Object.Lifetime()
	stored := !r.Uncacheable && life.TTL > 0

	text := append(r.Arena.Begin(), r.proxy.statusName...)
	switch {
	case forwarded:
		text = append(append(text, "; fwd="...), r.forwardReason()...)
		if r.originStatus != 0 {
			text = strconv.AppendInt(append(text, "; fwd-status="...), int64(r.originStatus), 10)
		}
		if stored && r.originStatus != 0 && r.unstored == nil {
			text = append(text, "; stored"...)
		}
		if r.waited && r.reason != passedInRecv {
			text = append(text, "; collapsed=?0"...)
		}
	case r.waited:
		text = append(text, "; fwd=miss; collapsed"...)
	default:
		text = append(text, "; hit"...)
	}
	if stored {
		left := life.TTL - r.Now.Sub(life.Origin)
		text = strconv.AppendInt(append(text, "; ttl="...), int64(math.Floor(left.Seconds())), 10)
	}
	if forwarded {
		text = append(append(text, "; detail="...), r.reason...)
	}
	r.Resp.AppendHeader(r.Arena, "Cache-Status", r.Arena.End(text))
}

// forwardReason returns the RFC's word for the reason of a miss or a pass.
func (r *Request) forwardReason() string {
	if r.handling == stats.HandlingPass {
		if r.Method != http.MethodGet && r.Method != http.MethodHead {
			return "method"
		}
		return "bypass"
	}
	switch {
	case r.reason == cache.Forced:
		return "request"
	case r.hadStale:
		return "stale"
	case r.slicing != nil:
		return "miss" // Other slices may be stored.
	case r.reason == cache.VaryMismatch:
		return "vary-miss"
	}
	return "uri-miss"
}
