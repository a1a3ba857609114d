package engine

import (
	"context"

	"cached/internal/listen"
	"cached/internal/proxy"
	"cached/internal/wire/http1"
)

// Explain is [proxy.Proxy.Explain]. It runs VCL, so a stop waits for it as for a request.
func (e *Engine) Explain(ctx context.Context, head *http1.Head, peer *listen.Peer) (proxy.Explanation, error) {
	if running := e.explaining.TryRLock(); !running {
		return proxy.Explanation{}, ErrStopped
	}
	defer e.explaining.RUnlock()
	return e.Proxy.Explain(ctx, head, peer), nil
}
