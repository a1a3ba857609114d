package cache

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"
	"unsafe"

	"cached/internal/wire/header"
)

// Replay is a request that fetches an object again.
type Replay struct {
	URL string
	// Fields has the names and values of Host and of the headers that the object
	// varies on.
	Fields [][2]string
	// Key and Flags are the object's.
	Key   Key
	Flags uint8
}

// Replayable reports whether o is a page that was fetched without credentials.
func (o *Object) Replayable() bool { return o.servable() && !o.is(personal|failure) }

// Replay returns a request for o, which shares no memory with it.
func (o *Object) Replay() Replay {
	r := Replay{URL: strings.Clone(o.URL()), Key: o.key, Flags: o.flags}
	if o.is(hasHost) {
		r.Fields = append(r.Fields, [2]string{"Host", strings.Clone(o.Host())})
	}
	for name, value := range o.Varies() {
		if !header.EqualFold(name, "Host") {
			r.Fields = append(r.Fields, [2]string{strings.Clone(name), strings.Clone(value)})
		}
	}
	return r
}

// Size returns about how much memory r takes.
func (r *Replay) Size() int64 {
	size := int(unsafe.Sizeof(*r)) + len(r.URL)
	for _, field := range r.Fields {
		size += int(unsafe.Sizeof(field)) + len(field[0]) + len(field[1])
	}
	return int64(size)
}

// replayedRequest shows a Replay to a lookup.
type replayedRequest struct{ replay *Replay }

func (r replayedRequest) URL() string { return r.replay.URL }

func (r replayedRequest) Header(name string, n int) (string, bool) {
	for _, field := range r.replay.Fields {
		if header.EqualFold(field[0], name) {
			if n == 0 {
				return field[1], true
			}
			n--
		}
	}
	return "", false
}

// Fresh returns a copy of the fresh object that answers r, or nil. Like [Cache.Peek], it changes nothing.
func (c *Cache) Fresh(r *Replay) *Object {
	found := c.Peek(&Query{Key: r.Key, Request: replayedRequest{r}, Now: time.Now(), MaxGrace: -1})
	if found.Outcome != Hit {
		return nil
	}
	return found.Object
}

// OpenOriginal returns a reader on the body of the object that a copy was made of, if the cache
// still has it. That does not count as a hit.
func (c *Cache) OpenOriginal(copied *Object) (Reader, bool) {
	o := c.objectWithID(copied.hash, copied.selector(), copied.id)
	if o == nil {
		return Reader{}, false
	}
	body, err := o.open()
	return body, err == nil
}

// AwaitBody reads a body of o to its end, and drops it. It stops early if the cache does not keep o.
func (o *Object) AwaitBody(body *Reader) {
	for o.servable() && !o.is(dead) {
		if _, err := body.Next(); err != nil {
			return
		}
	}
}

// VisitMatches calls visit for each object that an invalidation is known to hit now, in no
// order, and changes nothing. visit may read only the head.
func (c *Cache) VisitMatches(ctx context.Context, n *Invalidation, visit func(*Object)) error {
	if n.Scope == ByBan {
		_, err := c.Visit(ctx, n.Expr, visit)
		return err
	}
	unread, err := c.visit(ctx, slices.Values(c.purgedBy(n)), func(o *Object) {
		if !o.is(superseded) && !c.isBanned(o, c.config.Load()) {
			visit(o)
		}
	})
	return cmp.Or(err, unreadError(unread))
}
