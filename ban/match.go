package ban

import (
	"cmp"
	"fmt"
	"strings"
	"time"
)

// Subject is what a ban is tested against.
type Subject struct {
	Object  Object
	Request Request
	// Known says which parts of Request can be trusted. A ban that reads any
	// other part cannot be decided.
	Known Parts
	// ID exempts the object from the bans that name it in [Options].Exempt.
	ID uint64
	// Lead is how much earlier than its times say the object may have been made.
	// A condition on a duration holds if it does for either time.
	Lead time.Duration
	// Compat selects Varnish's rules: only the first line of a repeated header
	// counts, and any req field needs the whole request.
	Compat bool
}

// Decidable reports whether enough of the request is known to test s against e.
func (e *Expr) Decidable(s *Subject) bool {
	return needs(e.Reads(), e.TestsRequest(), s.Compat)&^s.Known == 0
}

// needs returns the parts of a request without which a ban cannot be decided.
func needs(reads Parts, testsRequest, compat bool) Parts {
	if compat && testsRequest {
		return WholeRequest
	}
	return reads
}

// Match reports whether a ban of e, added at the given time, matches s.
// Conditions on unknown parts of the request are taken to hold. So is a pattern
// that exceeds its limits, because a needless fetch is better than a stale page;
// overLimit says that this happened.
func (e *Expr) Match(s *Subject, added time.Time) (matched, overLimit bool) {
	matched, _, err := e.evaluate(s, added)
	return matched, err != nil
}

// evaluate is Match, but also counts the conditions it tested and names a
// pattern that exceeded its limits.
func (e *Expr) evaluate(s *Subject, added time.Time) (matched bool, tests int, err error) {
	for i := range e.conditions {
		c := &e.conditions[i]
		holds, limit := c.holds(s, added)
		if limit != nil {
			holds, err = true, fmt.Errorf("%.200s: %w", c, limit)
		}
		if !holds {
			return false, i + 1, err
		}
	}
	return true, len(e.conditions), err
}

func (c *condition) holds(s *Subject, added time.Time) (bool, error) {
	switch {
	case c.always, s.Known != WholeRequest && c.reads()&^s.Known != 0:
		return true, nil
	case c.field.isDuration():
		times := s.Object.Times()
		return c.compare(times, added) || s.Lead > 0 && c.compare(times, added.Add(s.Lead)), nil
	case c.operator == notEqual:
		value, present := c.line(s, 0)
		return !present || value != c.argument, nil
	case c.operator == notMatches:
		value, present := c.line(s, 0)
		if !present {
			return false, nil
		}
		matched, err := c.pattern.Match(value)
		return !matched, err
	}
	for n := 0; ; n++ {
		value, present := c.line(s, n)
		if !present {
			return false, nil
		}
		if c.operator == equal {
			if value == c.argument {
				return true, nil
			}
		} else if matched, err := c.pattern.Match(value); matched || err != nil {
			return matched, err
		}
	}
}

// line returns the nth value of a text field.
func (o operand) line(s *Subject, n int) (string, bool) {
	if n > 0 && (s.Compat || !o.field.isHeader()) {
		return "", false
	}
	switch o.field {
	case reqURL:
		return s.Request.URL(), true
	case reqHeader:
		return o.canonical(s.Request.Header(o.header, n))
	case objHeader:
		return o.canonical(s.Object.Header(o.header, n))
	default:
		i := uint(s.Object.Status()) % 1000 * 3
		return statusDigits[i : i+3], true
	}
}

// statusDigits is "000001...999", which gives a status as text without allocating.
var statusDigits = func() string {
	var digits strings.Builder
	for status := range 1000 {
		fmt.Fprintf(&digits, "%03d", status)
	}
	return digits.String()
}()

func (c *condition) compare(t Times, added time.Time) bool {
	var value time.Duration
	switch c.field {
	case objTTL:
		value = t.TTL - age(t.Origin, added)
	case objAge:
		value = age(t.Origin, added)
	case objLastHit:
		value = age(t.LastHit, added)
	case objGrace:
		value = t.Grace
	default:
		value = t.Keep
	}
	switch order := cmp.Compare(value, c.duration); c.operator {
	case equal:
		return order == 0
	case notEqual:
		return order != 0
	case greater:
		return order > 0
	case greaterOrEqual:
		return order >= 0
	case less:
		return order < 0
	default:
		return order <= 0
	}
}

// age is the time from an event to a ban. A ban meets only objects whose fetch
// began before it, so one that seems younger, by a late response or another
// node's clock, counts as just born.
func age(event, added time.Time) time.Duration {
	if event.After(added) {
		return time.Nanosecond
	}
	return added.Sub(event)
}

// Verdict is the outcome of [List.Check].
type Verdict struct {
	// Match is the oldest hard ban that matches, or nil.
	Match *Ban
	// Mark is the newest ban that the subject's mark may move to when there is no
	// match: the end of the range, or the last ban before one that was undecided.
	Mark *Ban
	// Relied is the parts of the request that the decided bans read, and Missed
	// the unknown parts that left others undecided.
	Relied, Missed Parts
	// Bans and Conditions count what was evaluated.
	Bans, Conditions int
	// Err names a pattern that exceeded its limits, and so counted as a match.
	Err error
}

// Check tests s against the pending bans newer than mark, up to and including
// through, or the head if through is nil.
//
// Bans are applied oldest first, and soften is called for each soft one that
// matches, so that later conditions on obj.ttl see its effect.
func (l *List) Check(s *Subject, mark, through *Ban, soften func(*Ban)) Verdict {
	q := l.searches.Get().(*search)
	v := l.nominate(s, q, mark, through)
	for _, c := range q.inOrder() {
		if !c.ban.appliesTo(s) {
			continue
		}
		matched, tests, err := c.expr.evaluate(s, c.ban.Added())
		v.Bans++
		v.Conditions += tests
		if err != nil {
			v.Err = err
		}
		if !matched {
			continue
		}
		if !c.ban.soft {
			v.Match = c.ban
			break
		}
		soften(c.ban)
	}
	q.reset()
	l.searches.Put(q)
	return v
}

func (l *List) nominate(s *Subject, q *search, mark, through *Ban) Verdict {
	defer l.lock.readLock(s.ID).RUnlock()
	// The bans that the subject had yet to face are gone, wherever through lies.
	if l.collapsed != nil && mark.seq < l.collapsed.seq {
		return Verdict{Match: l.collapsed, Mark: mark}
	}
	// The head is read under the lock. Otherwise a duplicate could arrive above
	// it and complete a ban below it, and the check would see neither.
	if through == nil {
		through = l.Head()
	}
	q.span = span{mark.seq, through.seq}
	v := Verdict{Mark: through}
	if s.Known != WholeRequest {
		for i := range l.byRequest {
			b := l.byRequest[i].first(q.span)
			if b == nil {
				continue
			}
			missed := b.missing(s)
			if missed == 0 {
				v.Relied |= b.reads
				continue
			}
			v.Missed |= missed
			if b.seq <= v.Mark.seq {
				v.Mark = mark
				if b.older != nil {
					v.Mark = b.older
				}
			}
		}
	}
	l.index.nominate(s, q)
	return v
}
