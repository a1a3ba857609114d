package cache

import (
	"cmp"
	"context"
	"errors"
	"time"

	"cached/ban"
	"cached/memory"
)

// Query describes a lookup. The cache keeps nothing of it.
type Query struct {
	Key     Key
	Request ban.Request
	// Now is when the request arrived.
	Now time.Time
	// MaxTTL, if positive, and MaxGrace, unless negative, cap those of the object.
	MaxTTL, MaxGrace time.Duration

	AlwaysMiss, IgnoreBusy, IgnoreVary bool
	// HashedURL and HashedHost say that the request's URL and Host header went
	// into the key as they are, which lets bans on them drain in the background.
	HashedURL, HashedHost bool

	// Observer may be nil.
	Observer Observer
}

// Observer hears of what a lookup does on the side.
type Observer interface {
	// Banned reports an object that the lookup found banned and removed.
	Banned(xid uint32)
	// WhileWaiting is called before each wait for another request's fetch or for the
	// tier, and its result after it. It must not block.
	WhileWaiting() (done func())
}

// Outcome is how a lookup ended.
type Outcome uint8

// The outcomes of a lookup.
const (
	Miss       Outcome = iota
	Hit                // a fresh object
	Grace              // a stale object within its grace
	HitForMiss         // an Uncacheable marker
	HitForPass         // a Pass marker
	NoRoom             // an object in the tier, whose body cannot be read at the moment
)

// Result is what a lookup found. The caller must close Body and Fill.
type Result struct {
	Outcome Outcome
	// Reason is set unless the outcome is Hit or Grace.
	Reason Reason
	// Object is the object to serve, or the marker.
	Object *Object
	// Hits counts the object's hits, this one included.
	Hits int64
	// Body is open on Hit and Grace.
	Body Reader
	// Fill is set on Miss and HitForMiss, and on Grace when the caller is the one
	// to fetch in the background.
	Fill *Fill
	// Stale is the expired object that Fill may revalidate.
	Stale *Object
	// Waited reports that the lookup waited for another request's fetch.
	Waited bool
	// Variants counts the objects passed over because Vary did not match.
	Variants int
}

// candidates is what one pass over a key's objects saw.
type candidates struct {
	fresh, stale *Object
	selector     selector // of the newest variant, to predict what a fetch will vary on
	mismatches   int
	// gone is the fate of an object that suited the query, but was removed.
	gone fate
	// Some object was removed by a ban, or was too old for the query alone.
	banned, tooOld bool
	// unreadable says that the tier did not give the head of an object that suited the query.
	unreadable bool
}

// Lookup finds the newest object that suits q. If there is none to serve and a
// suitable fetch is under way, it waits for that, but not for more than two in a
// row. It fails only when ctx ends or the cache is closed during such a wait.
func (c *Cache) Lookup(ctx context.Context, q *Query) (Result, error) {
	s, hash := c.shardOf(&q.Key)
	var r Result
	var removed Reason // why an earlier round removed the object, if it did
	var imported bool
	for turn := (waitState{patience: maxWaits}); ; {
		config := c.config.Load()
		version, t := s.version.Load(), s.stableTable()
		var seen candidates
		if !q.AlwaysMiss {
			c.scan(s, t, hash, q, config, &seen)
		}
		r.Variants = seen.mismatches
		if seen.fresh != nil && seen.fresh.kind != Uncacheable {
			if s.table.Load() != t {
				continue // a resize may have hidden a newer variant
			}
			if err := r.useFresh(seen.fresh, q); err == nil {
				return r, nil
			}
			c.kill(seen.fresh.core)
			removed = Unreadable
			continue
		}
		if seen.banned {
			removed = Banned
		}
		if seen.unreadable {
			removed = Unreadable
		}
		if from := c.importing.Load(); from != nil && !imported {
			from.hurry(q.Key)
			imported = true
			continue
		}

		s.mu.Lock()
		if s.version.Load() != version && !q.AlwaysMiss {
			s.mu.Unlock()
			continue
		}
		seen.recall(s.removals.find(hash))
		w := c.chooseFetcher(s, q, &turn, config, &seen, &r)
		s.mu.Unlock()

		if w == nil {
			if !c.addStale(s, q, config, seen.stale, &r) {
				continue
			}
			if r.Outcome == Miss {
				r.Reason = cmp.Or(removed, seen.reason(q, config))
			}
			return r, nil
		}
		r.Waited = true
		if served, err := c.await(ctx, s, w, &r); served || err != nil {
			return r, err
		}
		turn = w.waitState
	}
}

// useFresh makes the result from a fresh object or a Pass marker. It fails if the body is lost.
func (r *Result) useFresh(o *Object, q *Query) error {
	if o.kind == Pass {
		r.Outcome, r.Reason, r.Object = HitForPass, MarkedPass, o
		return nil
	}
	err := r.serve(Hit, o, q)
	if errors.Is(err, memory.ErrNoRoom) {
		r.Outcome, r.Reason = NoRoom, OutOfMemory
		return nil
	}
	return err
}

func (c *Cache) scan(s *shard, t *table, hash uint64, q *Query, config *Config, seen *candidates) {
	var next *core
	for e := t.bucket(hash).Load(); e != nil; e = next {
		next = e.next.Load() // before examine, which may unlink e
		if e.hash == hash {
			c.examine(s, e, q, config, seen)
			if seen.fresh != nil {
				return
			}
		}
	}
	if s.indexed.Load() > 0 {
		c.scanIndex(s, hash, q, config, seen)
	}
}

func (c *Cache) scanIndex(s *shard, hash uint64, q *Query, config *Config, seen *candidates) {
	indexed := make([]*core, 0, 8)
	s.mu.Lock()
	if index := s.indexes[hash]; index != nil {
		indexed = index.appendCandidates(indexed, q)
		seen.mismatches += index.size - len(indexed)
		if seen.selector == "" {
			seen.selector = index.sample()
		}
	}
	s.mu.Unlock()
	for _, e := range indexed {
		c.examine(s, e, q, config, seen)
		if seen.fresh != nil {
			return
		}
	}
}

// examine adds an object to what was seen.
func (c *Cache) examine(s *shard, e *core, q *Query, config *Config, seen *candidates) {
	if e.is(dead | unusable | superseded | condemned) {
		seen.passOver(e)
		return
	}
	o := e.object.Load()
	selector := o.selector()
	if seen.selector == "" {
		seen.selector = selector
	}
	// Vary comes first, or a request for one variant would clear another of a ban on its headers.
	if selector != "" && !selector.accepts(q, config) {
		if seen.mismatches < config.BanAnyVariant {
			c.killIfBanned(s, e, q, config)
		}
		seen.mismatches++
		return
	}
	if o.core == nil {
		o = c.recoverHead(e, q.Observer)
		if o == nil || e.is(dead|superseded|condemned) { // Much can happen during a read.
			seen.passOver(e)
			seen.unreadable = seen.unreadable || o == nil && !e.is(superseded) && !e.sealed().invalidated()
			return
		}
	}
	if o.key != q.Key {
		return
	}
	if !c.checkBans(s, o, q, config) {
		seen.banned = true
		return
	}
	seen.add(o, q, config)
}

// add takes an object that suits q, and has survived the bans.
func (seen *candidates) add(o *Object, q *Query, config *Config) {
	now, distrusted := q.Now.UnixNano(), o.kind == Cacheable && config.distrusts()
	switch {
	case q.expiry(o) > now && !o.is(softened) && !distrusted:
		seen.fresh = o
	case o.kind == Pass || o.freshAt(now) && !distrusted:
		seen.tooOld = o.kind != Pass // An object that is too old only for q.MaxTTL is not a stale candidate.
	case seen.stale == nil || o.origin.Load() > seen.stale.origin.Load():
		seen.stale = o
	}
}

func (q *Query) expiry(o *Object) int64 {
	ttl := o.ttl.Load()
	if q.MaxTTL > 0 {
		ttl = min(ttl, int64(q.MaxTTL))
	}
	return later(o.origin.Load(), ttl)
}

func (c *Cache) withinGrace(o *Object, q *Query) bool {
	if c.config.Load().distrusts() {
		return false
	}
	grace := o.grace.Load()
	if q.MaxGrace >= 0 {
		grace = min(grace, int64(q.MaxGrace))
	}
	return grace > 0 && later(q.expiry(o), grace) >= q.Now.UnixNano()
}

// chooseFetcher decides who fetches when there is no fresh object: the caller, which
// gets a fill, or somebody else, for whom it may have to wait. It needs s.mu.
func (c *Cache) chooseFetcher(s *shard, q *Query, t *waitState, config *Config, seen *candidates, r *Result) *waiter {
	if marker := seen.marker(); marker != nil {
		seen.stale = nil
		r.Outcome, r.Reason, r.Object = HitForMiss, MarkedMiss, marker
		r.Fill = c.newFill(s, q, seen.selector)
		r.Fill.marker = marker
		return nil
	}
	var underWay *Fill
	if !q.AlwaysMiss && !q.IgnoreBusy {
		underWay = s.flights[q.Key].fetchFor(q, t, config)
	}
	switch {
	case underWay != nil && seen.stale != nil && c.withinGrace(seen.stale, q):
	case underWay != nil && (underWay == t.awaits || t.patience > 0):
		return c.newWaiter(s, q, *t, underWay)
	default:
		r.Fill = c.newFill(s, q, seen.selector)
		r.Fill.owedTo = seen.gone
	}
	return nil
}

// marker returns the hit-for-miss marker of a lookup that has nothing fresh to serve, or nil.
func (seen *candidates) marker() *Object {
	if seen.fresh == nil && seen.stale != nil && seen.stale.kind == Uncacheable {
		return seen.stale
	}
	return seen.fresh
}

// addStale adds the stale object to a result, and reports false if that leaves
// it with nothing to serve and nothing to fetch.
func (c *Cache) addStale(s *shard, q *Query, config *Config, stale *Object, r *Result) bool {
	// The fill is checked against the bans after its pin. One that came between the scan
	// and the pin would be missed by both, and a 304 would revive the object.
	if stale == nil || stale.is(condemned) || !c.checkBans(s, stale, q, config) {
		return r.Fill != nil
	}
	var err error
	if r.Fill != nil {
		err = r.Fill.reserveBody(stale, q.Observer)
	}
	if err == nil && c.withinGrace(stale, q) {
		err = r.serve(Grace, stale, q)
	}
	switch {
	case err == nil:
		r.Stale = stale
		if r.Fill != nil {
			r.Fill.stale = stale
		}
	case !errors.Is(err, memory.ErrNoRoom):
		c.kill(stale.core)
	case r.Fill == nil:
		r.Outcome, r.Reason = NoRoom, OutOfMemory
		return true
	}
	return r.Fill != nil || r.Object != nil
}

// serve fails as [tiering.promote] does, and with errLost if o is being removed.
func (r *Result) serve(outcome Outcome, o *Object, q *Query) error {
	// A body that comes back from the tier clears the bit, and has to earn it again.
	if !o.is(visited) {
		o.set(visited)
	}
	body, err := o.openFor(q.Observer)
	if err != nil {
		return err
	}
	o.lastHit.Store(q.Now.UnixNano())
	r.Outcome, r.Object, r.Hits, r.Body = outcome, o, o.hits.Add(1), body
	return nil
}
