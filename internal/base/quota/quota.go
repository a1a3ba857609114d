// Package quota counts things of which there may be only so many at once, such
// as connections.
//
// Unlike a semaphore it never waits and takes no lock, and its limit comes with
// each call, so that a parameter can change it at any time.
package quota

import "sync/atomic"

// A Quota is safe for concurrent use. The zero value has nothing taken.
type Quota struct {
	taken atomic.Int64
}

// Take counts one more, unless that would pass the limit. Zero is no limit.
func (q *Quota) Take(limit int) bool {
	for {
		n := q.taken.Load()
		if limit > 0 && n >= int64(limit) {
			return false
		}
		if q.taken.CompareAndSwap(n, n+1) {
			return true
		}
	}
}

// Taken returns how many are taken now.
func (q *Quota) Taken() int64 { return q.taken.Load() }

// Give undoes one successful Take.
func (q *Quota) Give() { q.taken.Add(-1) }
