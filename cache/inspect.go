package cache

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"cached/ban"
)

// What is here only looks. It applies no ban, and changes no object and no counter, unless it finds a record damaged.

// Forecast is what a lookup would find.
type Forecast struct {
	Outcome Outcome
	Reason  Reason
	// Object is a copy of the object to serve, of the marker, or of the stale object
	// that a fetch would revalidate. Its body cannot be read.
	Object *Object
	// Busy says that a fetch which may suit the query is under way.
	Busy bool
	// Variants counts the objects that are for other requests. Differing names the
	// headers in which the closest of them differs.
	Variants  int
	Differing []string

	// Invalidation is the serial number of the latest invalidation to remove an object
	// of the key or to make it stale, or zero.
	Invalidation uint32
	// Removed is when the key lost an object that has not been replaced, or zero.
	Removed time.Time
}

// Peek works out what Lookup would find now.
func (c *Cache) Peek(q *Query) Forecast {
	s, hash := c.shardOf(&q.Key)
	config := c.config.Load()
	var f Forecast
	var remembered removal
	s.mu.Lock()
	objects := s.linked(hash, "")
	if r := s.removals.find(hash); r != nil {
		remembered = *r
	}
	f.Busy = !q.AlwaysMiss && !q.IgnoreBusy && s.flights[q.Key].fetchFor(q, new(waitState), config) != nil
	s.mu.Unlock()

	var seen candidates
	for _, e := range objects {
		if seen.fresh == nil && !q.AlwaysMiss {
			c.peekAt(e, q, config, &seen, &f)
		}
	}
	seen.recall(&remembered)
	f.Variants, f.Invalidation = seen.mismatches, cmp.Or(seen.gone.serial(), remembered.invalidation.serial())
	if remembered.missing > 0 {
		f.Removed = time.Unix(int64(remembered.at), 0)
	}
	switch marker := seen.marker(); {
	case marker != nil && marker.kind == Pass:
		f.Outcome, f.Reason, f.Object = HitForPass, MarkedPass, marker
	case marker != nil && marker.kind == Uncacheable:
		f.Outcome, f.Reason, f.Object = HitForMiss, MarkedMiss, marker
	case seen.fresh != nil:
		f.Outcome, f.Object = Hit, seen.fresh
	case seen.stale != nil && c.withinGrace(seen.stale, q):
		f.Outcome, f.Object = Grace, seen.stale
	default:
		f.Outcome, f.Reason, f.Object = Miss, seen.reason(q, config), seen.stale
	}
	return f
}

// peekAt is examine for Peek.
func (c *Cache) peekAt(e *core, q *Query, config *Config, seen *candidates, f *Forecast) {
	if e.is(dead | unusable | superseded | condemned) {
		seen.passOver(e)
		return
	}
	if differing := e.selector().differences(q, config); differing != nil {
		seen.mismatches++
		if f.Differing == nil || len(differing) < len(f.Differing) {
			f.Differing = differing
		}
		return
	}
	o := c.objectOf(e)
	if o == nil {
		seen.unreadable = true
		return
	}
	if o.key != q.Key {
		return
	}
	shadow := c.afterBans(o, q.Request, ban.WholeRequest, config)
	if shadow.is(dead) || !shadow.suitsAsRelied(q) {
		seen.banned, seen.gone = true, cmp.Or(seen.gone, shadow.sealed())
	} else {
		seen.add(shadow, q, config)
	}
}

// afterBans returns a copy of o as the pending bans will leave it, for a request
// of which those parts are known.
func (c *Cache) afterBans(o *Object, r ban.Request, known ban.Parts, config *Config) *Object {
	mark := o.mark.Load() // It comes first, so that the copy has all that the bans up to it did.
	shadow := newObject(false)
	shadow.copyHead(o)
	shadow.set(state(o.state.Load()) &^ tiered)
	shadow.fate.Store(o.fate.Load())
	shadow.origin.Store(o.origin.Load())
	shadow.ttl.Store(o.ttl.Load())
	shadow.grace.Store(o.grace.Load())
	shadow.keep.Store(o.keep.Load())
	shadow.hits.Store(o.hits.Load())
	shadow.lastHit.Store(o.lastHit.Load())
	length, _ := o.Len()
	shadow.chunked.Store(&chunkedBody{length: length, extra: o.Extra()})
	if mark == nil || mark == c.bans.Head() {
		return shadow
	}
	subject := shadow.subject(r, known, config)
	v := c.bans.Check(&subject, mark, nil, func(b *ban.Ban) {
		if ttl := b.Added().UnixNano() - shadow.origin.Load(); ttl < shadow.ttl.Load() {
			shadow.ttl.Store(ttl)
			shadow.seal(bannedBy(b))
		}
		shadow.set(softened)
	})
	if v.Match != nil {
		shadow.seal(bannedBy(v.Match))
		shadow.set(dead)
	}
	return shadow
}

// Visit calls visit with a copy of each object that e matches, or of every object if e
// is nil, in no order. The copies' bodies cannot be read. It leaves out what a pending
// ban matches, and counts the objects that only a request could decide.
func (c *Cache) Visit(ctx context.Context, e *ban.Expr, visit func(*Object)) (undecided int64, err error) {
	now, config := time.Now(), c.config.Load()
	if e == nil {
		e = mustParse(everything())
	}
	unread, err := c.visit(ctx, c.candidates(e), func(o *Object) {
		subject := o.storedSubject(config)
		if matches, _ := e.Match(&subject, now); !matches || o.is(superseded|unusable) {
			return
		}
		switch shadow := c.afterBans(o, (*storedRequest)(o), o.hashed, config); {
		case shadow.is(dead):
		case e.Decidable(&subject):
			visit(shadow)
		default:
			undecided++
		}
	})
	return undecided, cmp.Or(err, unreadError(unread))
}

// Matches counts the objects that an invalidation would hit now.
func (c *Cache) Matches(ctx context.Context, n *Invalidation) (count Count, err error) {
	if n.Scope == ByBan {
		count.Undecided, err = c.Visit(ctx, n.Expr, func(*Object) { count.Objects++ })
		return count, err
	}
	// Only an object that has bans to face needs its head.
	var behind []*core
	for _, e := range c.purgedBy(n) {
		if c.markBehind(e, nil) != nil {
			behind = append(behind, e)
		} else {
			count.Objects++
		}
	}
	count.Unread, err = c.visit(ctx, slices.Values(behind), func(o *Object) {
		if !c.isBanned(o, c.config.Load()) {
			count.Objects++
		}
	})
	return count, err
}

// purgedBy returns, once each, the live objects that a purge would hit.
func (c *Cache) purgedBy(n *Invalidation) []*core {
	var objects []*core
	switch n.Scope {
	case ByKey:
		objects = c.variants(c.hashOf(&n.Key), "")
	case ByTags:
		objects = c.tags.find(slices.Collect(splitTags(strings.Join(n.Tags, " "))))
		slices.SortFunc(objects, olderFirst)
	case ByBan:
	}
	return slices.DeleteFunc(slices.Compact(objects), func(e *core) bool { return e.is(dead) })
}

// LikelyHost returns the host of some object with that URL, or else of any object.
func (c *Cache) LikelyHost(url string) (host string) {
	for _, o := range c.objects(c.cores) {
		if o == nil {
			continue
		}
		if o.URL() == url {
			return o.Host()
		}
		host = cmp.Or(host, o.Host())
	}
	return host
}
