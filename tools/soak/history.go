package main

import (
	"slices"
	"sync"
	"time"
)

// history is what has happened to each page: its versions, the invalidations
// that were acknowledged, and the origin's faults.
type history struct {
	mu    sync.Mutex
	pages [pageCount]pageHistory
	// faultWindow is how long after its end a fault may still reach a client.
	faultWindow time.Duration
}

type pageHistory struct {
	version int
	// floor is the oldest version that may be served, until one of the coming
	// floors takes over.
	floor  floor
	coming []floor

	faults   int // under way
	faultEnd time.Time
}

// A floor rules out the versions below its own, for requests that begin later
// than it.
type floor struct {
	version int
	from    time.Time
	cause   string
}

func (h *history) version(p *page) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.pages[p.id].version
}

// change gives each page its next version. The returned function is for when an
// invalidation of them all has been acknowledged: it rules out the older versions
// from the given time on.
func (h *history) change(pages []*page, cause string) (invalidated func(from time.Time)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	versions := make([]int, len(pages))
	for i, p := range pages {
		h.pages[p.id].version++
		versions[i] = h.pages[p.id].version
	}
	return func(from time.Time) {
		h.mu.Lock()
		defer h.mu.Unlock()
		for i, p := range pages {
			h.pages[p.id].coming = append(h.pages[p.id].coming, floor{versions[i], from, cause})
		}
	}
}

// floors returns the floor of each part of p, for a request that has yet to be sent.
func (h *history) floors(p *page) map[int]floor {
	h.mu.Lock()
	defer h.mu.Unlock()
	now, floors := time.Now(), make(map[int]floor)
	for _, part := range p.parts() {
		past := &h.pages[part.id]
		past.coming = slices.DeleteFunc(past.coming, func(f floor) bool {
			due := !f.from.After(now)
			if due && f.version > past.floor.version {
				past.floor = f
			}
			return due
		})
		floors[part.id] = past.floor
	}
	return floors
}

// beginFault notes that the origin is failing a request for p.
func (h *history) beginFault(p *page) (end func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	past := &h.pages[p.id]
	past.faults++
	return func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		past.faults--
		past.faultEnd = time.Now()
	}
}

// faulted reports whether a fault of one of the pages can have reached a request
// that began at the given time.
func (h *history) faulted(began time.Time, pages ...*page) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.ContainsFunc(pages, func(p *page) bool {
		past := &h.pages[p.id]
		return past.faults > 0 || past.faultEnd.Add(h.faultWindow).After(began)
	})
}
