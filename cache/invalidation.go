package cache

import (
	"errors"
	"fmt"
	"time"

	"cached/ban"
)

// Scope says how an [Invalidation] picks its objects. The values are stored and sent.
type Scope uint8

// The scopes of an invalidation.
const (
	ByBan Scope = 1 + iota
	ByKey
	ByTags
)

// Invalidation is a ban or a purge as a value, which a journal can keep and another
// cache can apply.
type Invalidation struct {
	Scope Scope
	// Soft makes the objects stale instead of removing them.
	Soft bool

	Expr *ban.Expr // ByBan
	Key  Key       // ByKey
	Tags []string  // ByTags. Each may hold several, between commas or white space.
	// A soft purge by key ends freshness after at most TTL, and sets Grace and Keep
	// unless they are negative.
	TTL, Grace, Keep time.Duration

	// Time is what durations count from, a ban's obj.age and obj.ttl included.
	Time   time.Time
	Source Source
	// FollowUp means nothing to the cache, and is not encoded.
	FollowUp FollowUp
}

// FollowUp is what the owner of a cache does after an invalidation. Its JSON form is sent and stored.
type FollowUp struct {
	// Hold, unless zero, has the invalidation repeated after that time, which removes what was fetched meanwhile.
	Hold time.Duration `json:"hold,omitempty"`
	// HoldID tells one hold from all others in a cluster. Without a Hold, it marks the repetition.
	HoldID uint64 `json:"hold_id,omitempty,string"`
	// Refill has the objects that the invalidation removes fetched again.
	Refill bool `json:"refill,omitempty"`
}

// BanEverything returns an invalidation that covers all that any other could.
func BanEverything(by Source) *Invalidation {
	return &Invalidation{Scope: ByBan, Expr: mustParse(everything()), Time: time.Now(), Source: by}
}

// everything returns a condition that is always true.
func everything() []string { return []string{"obj.status", "!=", "0"} }

func mustParse(words []string) *ban.Expr {
	e, err := ban.Parse(words)
	if err != nil {
		panic(err)
	}
	return e
}

// Apply puts an invalidation in force against every object that is stored or being
// fetched. A purge takes effect at once. A ban is added to the list, and each
// object is checked against it before it is next served.
func (c *Cache) Apply(n *Invalidation) Receipt {
	elsewhere := c.importing.Load().invalidate(n)
	if n.Scope == ByBan {
		return Receipt{ban: c.addBan(n)}
	}
	var stored int64
	if n.Scope == ByTags {
		stored = c.objectCount()
	}
	removed := elsewhere + int64(c.purge(n))
	c.counts.purges.Add(1)
	c.counts.purged.Add(removed)
	return Receipt{removed: removed, stored: stored}
}

// Receipt tells what an invalidation has done.
type Receipt struct {
	ban             *ban.Ban
	removed, stored int64
}

// Of returns how many objects there were before a purge of tags.
func (r Receipt) Of() int64 { return r.stored }

// Removed counts the distinct objects that have been removed or made stale so far.
// A soft purge of tags counts only those that were fresh.
func (r Receipt) Removed() int64 {
	if r.ban != nil {
		return r.ban.Removed()
	}
	return r.removed
}

// AppendBinary implements [encoding.BinaryAppender], and never fails. The
// encoding is stable, and leaves out Source.Issuer. It ends up on disks, so it
// also leaves out what a ban compares credentials with, and then bans more.
func (n *Invalidation) AppendBinary(dst []byte) ([]byte, error) {
	return n.appendWith(dst, withoutCredentials), nil
}

// appendWith passes the words of a ban through filter.
func (n *Invalidation) appendWith(dst []byte, filter func(words []string) []string) []byte {
	dst = appendFlag(append(dst, byte(n.Scope)), n.Soft)
	dst = appendInt(dst, n.Time.UnixNano())
	dst = appendItem(appendItem(dst, n.Source.Who), n.Source.Target)
	var words []string
	switch n.Scope {
	case ByBan:
		words = filter(n.Expr.Words())
	case ByTags:
		words = n.Tags
	case ByKey:
		dst = append(dst, n.Key[:]...)
		dst = appendInt(appendInt(appendInt(dst, int64(n.TTL)), int64(n.Grace)), int64(n.Keep))
	}
	for _, word := range words {
		dst = appendItem(dst, word)
	}
	return dst
}

func (n *Invalidation) encode() []byte {
	data, _ := n.AppendBinary(nil) // It never fails.
	return data
}

// UnmarshalBinary implements [encoding.BinaryUnmarshaler].
func (n *Invalidation) UnmarshalBinary(data []byte) (err error) {
	d := decoder{rest: string(data)}
	*n = Invalidation{Scope: Scope(d.byte()), Soft: d.byte() != 0, Time: time.Unix(0, d.int())}
	n.Source = Source{Who: d.item(), Target: d.item()}
	switch n.Scope {
	case ByBan:
		n.Expr, err = ban.Parse(d.items())
	case ByTags:
		n.Tags = d.items()
	case ByKey:
		copy(n.Key[:], d.bytes(len(n.Key)))
		n.TTL, n.Grace, n.Keep = time.Duration(d.int()), time.Duration(d.int()), time.Duration(d.int())
	default:
		err = fmt.Errorf("unknown scope %d", n.Scope)
	}
	switch {
	case d.short:
		return errors.New("the invalidation is cut short")
	case err == nil && d.rest != "":
		return errors.New("the invalidation has bytes after its end")
	}
	return err
}
