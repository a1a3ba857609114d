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
	purged  [][]*Object
}

type byDeadline []*Object

func (h byDeadline) Len() int           { return len(h) }
func (h byDeadline) Less(i, j int) bool { return h[i].deadline < h[j].deadline }

func (h byDeadline) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].queued, h[j].queued = int32(i+1), int32(j+1)
}

func (h *byDeadline) Push(x any) {
	o := x.(*Object)
	*h = append(*h, o)
	o.queued = int32(len(*h))
}

func (h *byDeadline) Pop() any {
	last := len(*h) - 1
	o := (*h)[last]
	o.queued, (*h)[last], *h = 0, nil, (*h)[:last]
	if last > 1024 && last < cap(*h)/4 {
		*h = append(make(byDeadline, 0, 2*last), *h...)
	}
	return o
}

func (q *expiryQueue) nudge() { wake.Nudge(q.wake) }

// schedule tells events, unless that is nil.
func (c *Cache) schedule(o *Object, events func(Event)) {
	q := &c.expiry
	q.mu.Lock()
	o.deadline = o.end()
	heap.Push(&q.objects, o)
	first := q.objects[0]
	deadline, earliest := o.deadline, first.deadline
	q.mu.Unlock()

	if events != nil {
		now := time.Now().UnixNano()
		events(Event{Kind: Scheduled, XID: o.xid, Left: time.Duration(deadline - now)})
		events(Event{Kind: NextExpiry, XID: first.xid, Left: time.Duration(earliest - now)})
	}
	if first == o {
		q.nudge()
	}
}

// reschedule follows a change of o's lifetime.
func (q *expiryQueue) reschedule(o *Object) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if o.queued == 0 {
		return
	}
	o.deadline = o.end()
	heap.Fix(&q.objects, int(o.queued-1))
	if o.queued == 1 {
		q.nudge()
	}
}

func (q *expiryQueue) remove(o *Object) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if o.queued != 0 {
		heap.Remove(&q.objects, int(o.queued-1))
	}
}

// popDue returns an object whose life is over, or else how long until there is one.
func (q *expiryQueue) popDue(now int64) (*Object, time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.objects) == 0 {
		return nil, maxSleep
	}
	if left := q.objects[0].deadline - now; left > 0 {
		return nil, min(time.Duration(left), maxSleep)
	}
	return heap.Pop(&q.objects).(*Object), 0
}

// reclaimLater leaves hidden objects to the reaper, so that a large purge can return at once.
func (q *expiryQueue) reclaimLater(objects []*Object) {
	q.mu.Lock()
	q.purged = append(q.purged, objects)
	q.mu.Unlock()
	q.nudge()
}

func (q *expiryQueue) takePurged() [][]*Object {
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
		o, pause := c.expiry.popDue(now)
		for ; o != nil; o, pause = c.expiry.popDue(now) {
			if c.killFor(o, byExpiry) {
				c.counts.expired.Add(1)
				c.report(o.removal(Removed))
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

func (c *Cache) reclaimPurged(objects []*Object) {
	for _, o := range objects {
		c.reclaim(o)
		c.counts.reclaimed.Add(1)
		c.report(Event{Kind: Reclaimed, XID: o.xid, Hits: o.Hits()})
	}
}

func (o *Object) removal(kind EventKind) Event {
	return Event{Kind: kind, XID: o.xid, Hits: o.Hits(), Left: time.Duration(later(o.origin.Load(), o.ttl.Load()) - time.Now().UnixNano())}
}

// Age makes every object older by d, as if that much time had passed.
func (c *Cache) Age(d time.Duration) {
	config := c.config.Load()
	for o := range c.each {
		c.applyBans(o, nil, config) // They are about the object as it was.
		o.origin.Add(-int64(d))
		o.lastHit.Add(-int64(d))
		if o.end() <= time.Now().UnixNano() {
			c.killFor(o, byExpiry)
		} else {
			c.expiry.reschedule(o)
		}
	}
}
