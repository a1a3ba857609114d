package server

import (
	"context"
	"net/http"
	"time"
)

// watchReset charges the connection if its client resets the stream before stop is called, and
// closes it if that is one too many.
func (c *http2Conn) watchReset(stream *http.Request) (stop func() bool) {
	started := time.Now()
	return context.AfterFunc(stream.Context(), func() {
		if c.over.Load() {
			return // The end of the connection ends all its streams.
		}
		allowed := c.source.Resets.Spend(time.Since(started))
		if !allowed {
			c.resetTooOften.Store(true)
			_ = c.source.raw.Close()
		}
	})
}
