package proxy

import (
	"sync/atomic"
	"time"
)

// throttle keeps a message that clients can provoke from flooding the log.
type throttle struct {
	last atomic.Int64
}

// allow reports true at most once per interval.
func (t *throttle) allow(now time.Time, interval time.Duration) bool {
	last := t.last.Load()
	return now.UnixNano()-last >= int64(interval) && t.last.CompareAndSwap(last, now.UnixNano())
}
