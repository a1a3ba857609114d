package cache

import (
	"errors"
	"fmt"
	"time"

	"cached/ban"
)

// Scope says how a [Notice] picks its objects. The values are stored and sent.
type Scope uint8

// The scopes of a notice.
const (
	ByBan Scope = 1 + iota
	ByKey
	ByTags
)

// Notice is an invalidation as a value, which a journal can keep and another
// cache can apply.
type Notice struct {
	Scope Scope
	// Soft makes the objects stale instead of removing them.
	Soft bool

	Expr *ban.Expr // ByBan
	Key  Key       // ByKey
	Tags []string  // ByTags, as for [Cache.PurgeTags]
	// TTL, Grace and Keep are those of [Cache.SoftPurge].
	TTL, Grace, Keep time.Duration

	// Time is what durations count from, a ban's obj.age and obj.ttl included.
	Time   time.Time
	Source Source
}

// BanEverything returns a notice that covers all that any other could.
func BanEverything(by Source) *Notice {
	return &Notice{Scope: ByBan, Expr: mustParse(everything()), Time: time.Now(), Source: by}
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

// Apply puts in force an invalidation that was issued elsewhere. A ban is added
// to the list, as by [Cache.Ban].
func (c *Cache) Apply(n *Notice) {
	switch {
	case n.Scope != ByBan:
		c.purge(n)
	case n.Soft:
		c.addBan("ban.soft", n)
	default:
		c.addBan("ban", n)
	}
}

func (c *Cache) notify(n *Notice) {
	if notify := c.config.Load().Notify; notify != nil {
		notify(n)
	}
}

// AppendBinary implements [encoding.BinaryAppender], and never fails. The
// encoding is stable, and leaves out Source.Issuer. It ends up on disks, so it
// also leaves out what a ban compares credentials with, and then bans more.
func (n *Notice) AppendBinary(dst []byte) ([]byte, error) {
	dst = appendFlag(append(dst, byte(n.Scope)), n.Soft)
	dst = appendInt(dst, n.Time.UnixNano())
	dst = appendItem(appendItem(dst, n.Source.Who), n.Source.Target)
	var words []string
	switch n.Scope {
	case ByBan:
		words = withoutCredentials(n.Expr.Words())
	case ByTags:
		words = n.Tags
	case ByKey:
		dst = append(dst, n.Key[:]...)
		dst = appendInt(appendInt(appendInt(dst, int64(n.TTL)), int64(n.Grace)), int64(n.Keep))
	}
	for _, word := range words {
		dst = appendItem(dst, word)
	}
	return dst, nil
}

func (n *Notice) encode() []byte {
	data, _ := n.AppendBinary(nil) // It never fails.
	return data
}

// UnmarshalBinary implements [encoding.BinaryUnmarshaler].
func (n *Notice) UnmarshalBinary(data []byte) (err error) {
	d := decoder{rest: string(data)}
	*n = Notice{Scope: Scope(d.byte()), Soft: d.byte() != 0, Time: time.Unix(0, d.int())}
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
		return errors.New("the notice is cut short")
	case err == nil && d.rest != "":
		return errors.New("the notice has bytes after its end")
	}
	return err
}
