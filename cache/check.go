package cache

import (
	"time"

	"cached/ban"
)

// banView shows an object to the ban package.
type banView Object

func (v *banView) Status() int { return int(v.status) }

func (v *banView) Header(name string, n int) (string, bool) { return (*Object)(v).Header(name, n) }

func (v *banView) Times() ban.Times { return v.times() }

func (e *core) times() ban.Times {
	l := e.lifetime()
	return ban.Times{Origin: l.Origin, LastHit: time.Unix(0, e.lastHit.Load()), TTL: l.TTL, Grace: l.Grace, Keep: l.Keep}
}

// storedRequest is what an object remembers of its request: the URL and the host.
type storedRequest Object

func (r *storedRequest) URL() string { return (*Object)(r).URL() }

// Header is asked for nothing but Host, since nothing else is declared known.
func (r *storedRequest) Header(_ string, n int) (string, bool) {
	o := (*Object)(r)
	return o.Host(), n == 0 && o.is(hasHost)
}

func (o *Object) subject(r ban.Request, known ban.Parts, config *Config) ban.Subject {
	return ban.Subject{Object: (*banView)(o), Request: r, Known: known, ID: o.id, Compat: config.BanCompat}
}

// storedSubject stands in for a request with the parts that went into the key.
func (o *Object) storedSubject(config *Config) ban.Subject {
	return o.subject((*storedRequest)(o), o.hashed, config)
}

// checkBans reports whether o has survived every ban, as far as q is concerned.
func (c *Cache) checkBans(s *shard, o *Object, q *Query, config *Config) bool {
	if mark := o.mark.Load(); mark != c.bans.Head() && mark != nil {
		subject := o.subject(q.Request, ban.WholeRequest, config)
		v := c.check(o, &subject, mark, nil)
		s.checks.tested.Add(1)
		if v.Conditions > 0 {
			s.checks.tests.Add(int64(v.Conditions))
		}
		if v.killed {
			s.checks.killed.Add(1)
			if q.Observer != nil {
				q.Observer.Banned(o.xid)
			}
		}
	}
	// The state is read after the check. The lurker changes it and then completes
	// the ban, so a check that no longer finds the ban finds its effect here.
	if !o.is(dead | reliedOnURL | reliedOnHost) {
		return true
	}
	if !o.suitsAsRelied(q) {
		c.kill(o.core)
	}
	return !o.is(dead)
}

// killIfBanned tests a variant that does not suit q. Such a request can condemn it, but not clear it.
func (c *Cache) killIfBanned(s *shard, e *core, q *Query, config *Config) {
	mark := e.mark.Load()
	if mark == nil || mark == c.bans.Head() {
		return
	}
	o := c.recoverHead(e, q.Observer)
	if o == nil {
		return
	}
	subject := o.subject(q.Request, ban.WholeRequest, config)
	s.checks.tested.Add(1)
	match := c.bans.Check(&subject, mark, nil, func(*ban.Ban) {}).Match
	if match == nil {
		return
	}
	killed := c.killFor(e, bannedBy(match))
	if killed {
		match.CountRemoval()
		s.checks.killed.Add(1)
		if q.Observer != nil {
			q.Observer.Banned(o.xid)
		}
	}
}

// suitsAsRelied reports whether q has the URL and the host on whose strength o survived bans.
func (o *Object) suitsAsRelied(q *Query) bool {
	host, present := q.Request.Header("Host", 0)
	return (!o.is(reliedOnURL) || q.Request.URL() == o.URL()) && (!o.is(reliedOnHost) || host == o.Host() && present == o.is(hasHost))
}

type verdict struct {
	ban.Verdict
	killed bool // by this check
	unread bool // there was none, for want of the head
}

// applyBans applies to o the bans up to through, or all if that is nil, that can be
// decided without a request.
func (c *Cache) applyBans(o *Object, through *ban.Ban, config *Config) verdict {
	mark := c.markBehind(o.core, through)
	if mark == nil {
		return verdict{}
	}
	subject := o.storedSubject(config)
	return c.applyBansAs(o, &subject, mark, through, config)
}

// markBehind returns an object's mark, or nil if no ban up to through is newer.
func (c *Cache) markBehind(e *core, through *ban.Ban) *ban.Ban {
	mark := e.mark.Load()
	if mark == nil || mark == c.bans.Head() || through != nil && mark.Seq() >= through.Seq() {
		return nil
	}
	return mark
}

func (c *Cache) applyBansAs(o *Object, subject *ban.Subject, mark, through *ban.Ban, config *Config) verdict {
	v := c.check(o, subject, mark, through)
	c.noteUndecided(v, config)
	return v
}

func (c *Cache) noteUndecided(v verdict, config *Config) {
	if v.Match == nil && v.Missed != 0 {
		c.lurker.noteStuck(v.Mark, v.Missed, config)
	}
}

// check applies the bans after mark to o, and moves the mark if o survives.
func (c *Cache) check(o *Object, subject *ban.Subject, mark, through *ban.Ban) verdict {
	return c.enforce(o.core, mark, c.bans.Check(subject, mark, through, func(b *ban.Ban) {
		if c.soften(o.core, staleFrom(b.Added(), bannedBy(b))) {
			b.CountRemoval()
		}
	}))
}

// enforce acts on the outcome of a check that began at mark.
func (c *Cache) enforce(e *core, mark *ban.Ban, outcome ban.Verdict) verdict {
	v := verdict{Verdict: outcome}
	if v.Err != nil {
		c.report(Event{Kind: PatternLimit, XID: e.xid, Err: v.Err})
	}
	if v.Match != nil {
		v.killed = c.killFor(e, bannedBy(v.Match))
		if v.killed {
			v.Match.CountRemoval()
		}
		return v
	}
	if v.Relied&ban.URL != 0 {
		e.set(reliedOnURL)
	}
	if v.Relied&ban.Host != 0 {
		e.set(reliedOnHost)
	}
	if v.Mark.Seq() > mark.Seq() && v.Mark.Hold() {
		c.bans.Release(e.advance(v.Mark))
	}
	return v
}

// advance moves the mark forward to b, and returns the ban that it no longer
// refers to: b itself if the mark was there already, or the object is gone.
func (e *core) advance(b *ban.Ban) *ban.Ban {
	for {
		mark := e.mark.Load()
		if mark == nil || mark.Seq() >= b.Seq() {
			return b
		}
		if e.mark.CompareAndSwap(mark, b) {
			return mark
		}
	}
}

// isBanned reports, without changing anything, whether a pending ban is known to match o.
func (c *Cache) isBanned(o *Object, config *Config) bool {
	mark := o.mark.Load()
	if mark == nil || mark == c.bans.Head() {
		return o.is(dead)
	}
	subject := o.storedSubject(config)
	return c.bans.Check(&subject, mark, nil, func(*ban.Ban) {}).Match != nil
}
