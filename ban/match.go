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
