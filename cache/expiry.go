package cache

import (
	"container/heap"
	"sync"
	"time"

	"cached/internal/base/wake"
)

// maxSleep bounds the harm of a step in the wall clock, which deadlines follow.
const maxSleep = 10 * time.Second

// expiryQueue is the reaper's work: objects by the end of their life, and
// purged objects that are yet to be reclaimed.
type expiryQueue struct {
	wake chan struct{}

	mu      sync.Mutex
	objects byDeadline
	purged  [][]*core
}

type byDeadline []*core

func (h byDeadline) Len() int           { return len(h) }
func (h byDeadline) Less(i, j int) bool { return h[i].deadline < h[j].deadline }

func (h byDeadline) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].queued, h[j].queued = int32(i+1), int32(j+1)
}

func (h *byDeadline) Push(x any) {
	e := x.(*core)
	*h = append(*h, e)
	e.queued = int32(len(*h))
}

func (h *byDeadline) Pop() any {
	last := len(*h) - 1
	e := (*h)[last]
	e.queued, (*h)[last], *h = 0, nil, (*h)[:last]
	if last > 1024 && last < cap(*h)/4 {
		*h = append(make(byDeadline, 0, 2*last), *h...)
	}
	return e
}

func (q *expiryQueue) nudge() { wake.Nudge(q.wake) }

// schedule tells events, unless that is nil.
func (c *Cache) schedule(e *core, events func(Event)) {
	q := &c.expiry
	q.mu.Lock()
	e.deadline = e.end()
	heap.Push(&q.objects, e)
	first := q.objects[0]
	deadline, earliest := e.deadline, first.deadline
	q.mu.Unlock()

	if events != nil {
		now := time.Now().UnixNano()
		events(Event{Kind: Scheduled, XID: e.xid, Left: time.Duration(deadline - now)})
		events(Event{Kind: NextExpiry, XID: first.xid, Left: time.Duration(earliest - now)})
	}
	if first == e {
		q.nudge()
	}
}

// reschedule follows a change of an object's lifetime.
func (q *expiryQueue) reschedule(e *core) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if e.queued == 0 {
		return
	}
	e.deadline = e.end()
	heap.Fix(&q.objects, int(e.queued-1))
	if e.queued == 1 {
		q.nudge()
	}
}

func (q *expiryQueue) remove(e *core) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if e.queued != 0 {
		heap.Remove(&q.objects, int(e.queued-1))
	}
}

// popDue returns an object whose life is over, or else how long until there is one.
func (q *expiryQueue) popDue(now int64) (*core, time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.objects) == 0 {
		return nil, maxSleep
	}
	if left := q.objects[0].deadline - now; left > 0 {
		return nil, min(time.Duration(left), maxSleep)
	}
	return heap.Pop(&q.objects).(*core), 0
}

// reclaimLater leaves hidden objects to the reaper, so that a large purge can return at once.
func (q *expiryQueue) reclaimLater(objects []*core) {
	q.mu.Lock()
	q.purged = append(q.purged, objects)
	q.mu.Unlock()
	q.nudge()
}

func (q *expiryQueue) takePurged() [][]*core {
	q.mu.Lock()
	defer q.mu.Unlock()
	purged := q.purged
	q.purged = nil
	return purged
}

// reap removes objects as they expire and tidies up after purges, until Close.
func (c *Cache) reap() {
	timer := time.NewTimer(maxSleep)
	defer timer.Stop()
	for {
		for _, objects := range c.expiry.takePurged() {
			c.reclaimPurged(objects)
		}
		now := time.Now().UnixNano()
		e, pause := c.expiry.popDue(now)
		for ; e != nil; e, pause = c.expiry.popDue(now) {
			if c.killFor(e, byExpiry) {
				c.counts.expired.Add(1)
				c.report(e.removal(Removed))
			}
		}
		timer.Reset(pause - time.Since(time.Unix(0, now)))
		c.tags.compact()
		select {
		case <-timer.C:
		case <-c.expiry.wake:
		case <-c.life.Done():
			return
		}
	}
}

func (c *Cache) reclaimPurged(objects []*core) {
	for _, e := range objects {
		c.reclaim(e)
		c.counts.reclaimed.Add(1)
		c.report(Event{Kind: Reclaimed, XID: e.xid, Hits: e.hits.Load()})
	}
}

func (e *core) removal(kind EventKind) Event {
	return Event{Kind: kind, XID: e.xid, Hits: e.hits.Load(), Left: time.Duration(later(e.origin.Load(), e.ttl.Load()) - time.Now().UnixNano())}
}

// Age makes every object older by d, as if that much time had passed.
func (c *Cache) Age(d time.Duration) {
	// The bans so far are about the objects as they were.
	for e := range c.applyBansTo(c.cores, nil, noDeadline, c.config.Load()) {
		e.origin.Add(-int64(d))
		e.lastHit.Add(-int64(d))
		if e.end() <= time.Now().UnixNano() {
			c.killFor(e, byExpiry)
		} else {
			c.expiry.reschedule(e)
		}
	}
}
