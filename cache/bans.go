package cache

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"cached/ban"
	"cached/internal/wire/header"
)

// maxSamples is how many URLs a preview shows.
const maxSamples = 10

func (c *Cache) addBan(n *Invalidation) *ban.Ban {
	e, config := n.Expr, c.config.Load()
	b := c.tiering.Load().recordBan(n, func() *ban.Ban {
		return c.bans.Add(e, n.Time, ban.Options{Soft: n.Soft, Exempt: n.Source.exempt(), Supersede: config.BanDups, Serial: n.Source.Serial})
	})
	if n.Soft && config.Refresh {
		c.lurker.hurry(b)
	}
	c.chargeBans()
	// As in Varnish, req bans on an empty cache stay listed for a while.
	if !e.TestsRequest() || c.objectCount() > 0 {
		c.bans.Nudge()
	}
	return b
}

// Bans yields the ban list, newest first, and then wakes the lurker. It holds no
// lock while it yields.
func (c *Cache) Bans() iter.Seq[ban.Entry] {
	return func(yield func(ban.Entry) bool) {
		defer c.bans.Nudge()
		c.bans.Newest()(yield)
	}
}

// Count is the outcome of a ban that was applied, or tried, at once.
type Count struct {
	// Objects is the number of matches. Those that an earlier ban had already
	// matched are left out.
	Objects int64
	// Undecided is the number of objects that only a request can decide.
	Undecided int64
	// OverLimit is how many of the matches are so only because a pattern exceeded its limits.
	OverLimit int64
	// Unread is the number of objects whose heads the tier did not give in time.
	Unread int64
	// Refills is how many objects the owner of the cache is to fetch again.
	Refills int64
}

// Note explains Undecided, OverLimit and Unread, and is empty if all are zero.
func (n Count) Note() string {
	var notes []string
	if n.OverLimit > 0 {
		notes = append(notes, fmt.Sprintf("%d counted as matching only because a pattern exceeded its limits", n.OverLimit))
	}
	if n.Undecided > 0 {
		notes = append(notes, fmt.Sprintf("%d more could not be counted: the ban depends on a part of the request that is not stored with them, "+
			"so it is tested when they are next requested", n.Undecided))
	}
	if n.Unread > 0 {
		notes = append(notes, fmt.Sprintf("%d more could not be counted: the disk store does not answer, so they are tested later", n.Unread))
	}
	return strings.Join(notes, "; ")
}

// Sweep checks every stored object against a ban that Apply has added. Hits go on
// meanwhile. If ctx ends first the ban stays in force, and the count so far comes
// with the error.
func (c *Cache) Sweep(ctx context.Context, n *Invalidation, applied Receipt) (Count, error) {
	e, soft, b, config := n.Expr, n.Soft, applied.ban, c.config.Load()
	var count Count
	before := c.objectCount()
	var err error
	count.Unread, err = c.visit(ctx, c.stillToFace(b, c.candidates(e), config), func(o *Object) {
		v := c.applyBans(o, nil, config)
		c.countLurked(o.core, v)
		if v.Err != nil && (v.killed && v.Match == b || soft && o.is(softened)) {
			count.OverLimit++
		}
		subject := o.storedSubject(config)
		if mark := o.mark.Load(); mark != nil && mark.Seq() < b.Seq() && !e.Decidable(&subject) {
			if possible, _ := e.Match(&subject, b.Added()); possible {
				count.Undecided++
			}
		}
	})
	c.noteEmptied(before)
	c.lurker.hurry(b)
	c.bans.Nudge()
	count.Objects = b.Removed()
	return count, err
}

// candidates yields, once each, at least the live objects that e can match.
func (c *Cache) candidates(e *ban.Expr) iter.Seq[*core] {
	if tagged, ok := c.tags.candidates(e); ok {
		slices.SortFunc(tagged, func(a, b *core) int { return int(a.slot) - int(b.slot) })
		return slices.Values(slices.Compact(tagged))
	}
	return c.cores
}

// visit calls visit with each live object, and counts those whose heads could not be read.
func (c *Cache) visit(ctx context.Context, cores iter.Seq[*core], visit func(*Object)) (unread int64, err error) {
	for e, o := range c.objects(cores) {
		select {
		case <-ctx.Done():
			return unread, ctx.Err()
		case <-c.life.Done():
			return unread, ErrClosed
		default:
		}
		if o == nil {
			unread++
		} else if !e.is(dead) {
			visit(o)
		}
	}
	return unread, nil
}

// Preview is what a ban would do.
type Preview struct {
	Count
	// Bytes is the size of the matches' heads and bodies.
	Bytes int64
	// Samples holds the host and URL of a few matches.
	Samples []string
	// Indexed is false if every object would have to be tested against the ban.
	Indexed bool
	// Warnings point out likely mistakes.
	Warnings []string
}

// TestBan works out what a ban of e would remove now, and changes nothing.
func (c *Cache) TestBan(ctx context.Context, e *ban.Expr) (Preview, error) {
	p := Preview{Indexed: e.Indexed()}
	now, config := time.Now(), c.config.Load()
	var err error
	p.Unread, err = c.visit(ctx, c.candidates(e), func(o *Object) {
		subject := o.storedSubject(config)
		switch matches, overLimit := e.Match(&subject, now); {
		case !matches || c.isBanned(o, config):
		case !e.Decidable(&subject):
			p.Undecided++
		default:
			length, _ := o.Len()
			p.Objects++
			if overLimit {
				p.OverLimit++
			}
			p.Bytes += int64(len(o.head)) + length
			if len(p.Samples) < maxSamples {
				if sample := o.Host() + o.URL(); !slices.Contains(p.Samples, sample) {
					p.Samples = append(p.Samples, sample)
				}
			}
		}
	})
	slices.Sort(p.Samples)
	p.Warnings = c.warnings(e)
	return p, err
}

func (c *Cache) warnings(e *ban.Expr) []string {
	warnings, unseen := e.Warnings(), e.ObjectHeaders()
	for _, o := range c.objects(c.cores) {
		if o == nil {
			return warnings // It may have them all.
		}
		unseen = slices.DeleteFunc(unseen, func(name string) bool {
			_, ok := o.Header(name, 0)
			return ok
		})
		if len(unseen) == 0 {
			break
		}
	}
	for _, name := range unseen {
		warnings = append(warnings, "no stored object has the header "+name)
	}
	return warnings
}

// Find returns the objects that were fetched for a host and URL, newest first,
// without those that a pending ban matches. It visits every object, because keys are
// made by the caller.
func (c *Cache) Find(ctx context.Context, host, url string) ([]*Object, error) {
	var found []*Object
	config := c.config.Load()
	unread, err := c.visit(ctx, c.cores, func(o *Object) {
		if o.URL() == url && header.EqualFold(o.Host(), host) {
			// A soft ban must show in the lifetime, so pending bans are applied.
			c.countLurked(o.core, c.applyBans(o, nil, config))
			if !o.is(dead) {
				found = append(found, o)
			}
		}
	})
	slices.SortFunc(found, func(a, b *Object) int { return cmp.Compare(b.id, a.id) })
	return found, cmp.Or(err, unreadError(unread))
}

// Tags returns the tags of o, under the current [Config].TagHeaders.
func (c *Cache) Tags(o *Object) []string {
	return slices.Collect(o.tags(c.config.Load().TagHeaders))
}

// TagsOfBan returns tags of which every match of e has one, or nil if e is not made of whole tags.
func (c *Cache) TagsOfBan(e *ban.Expr) []string { return e.Tags(c.config.Load().TagHeaders) }
