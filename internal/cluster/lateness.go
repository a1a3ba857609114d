package cluster

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"cached/ban"
	"cached/cache"
)

const (
	// skew is how far the NATS servers' clocks may be from each other.
	skew = time.Second
	// unbounded is a lateness that is unknown, or too great to reckon with.
	unbounded = 365 * 24 * time.Hour
)

// streamClock is a reading of the stream's clock, taken at some moment between
// two local ones. Through it nodes tell how late an invalidation is, whatever their own
// clocks say. It decides nothing about order.
type streamClock struct{ reading, asked, answered time.Time }

// earliest returns the least that the stream's clock can have shown at t.
func (c streamClock) earliest(t time.Time) time.Time { return c.reading.Add(t.Sub(c.answered)) }

// lateness returns the most that can have passed since a message was issued.
func (c streamClock) lateness(issued int64, now time.Time) time.Duration {
	late := c.reading.Add(now.Sub(c.asked)).Sub(time.Unix(0, issued))
	if issued == 0 || late < -skew {
		return unbounded
	}
	return min(max(late, 0), unbounded)
}

// localize returns invalidations in local time that together cover all that n would
// have, had it come without delay. It was issued at most late before now.
func localize(n cache.Invalidation, now time.Time, late time.Duration) []*cache.Invalidation {
	n.Time = now
	issue := window{before: late + skew}
	n.Soft = n.Soft && late < unbounded
	if n.Soft {
		// What a soft invalidation leaves of TTL and grace has been running out meanwhile.
		n.Time, issue = now.Add(-late), window{before: skew, after: late}
	}
	if n.Scope != cache.ByBan {
		return []*cache.Invalidation{&n}
	}
	words := n.Expr.Words()
	var invalidations []*cache.Invalidation
	for _, widened := range issue.widen(words) {
		next := n
		if !slices.Equal(widened, words) {
			var err error
			next.Expr, err = ban.Parse(widened)
			if err != nil {
				// No condition is left, or there are too many.
				next.Expr = cache.BanEverything(n.Source).Expr
			}
		}
		invalidations = append(invalidations, &next)
	}
	return invalidations
}

// window says how long before or after an invalidation's local time it may have been issued.
type window struct{ before, after time.Duration }

// widen returns one or two bans that together match whatever the given one does
// at any moment of the window.
func (w window) widen(words []string) [][]string {
	// A hit since the issue hides how long an object had been idle. The second ban
	// is for such objects, and goes by their age, which is no less.
	var plain, ifHit []string
	for c := range slices.Chunk(words, 4) {
		field, operator := c[0], c[1]
		var kept []string
		switch {
		case field == "obj.age":
			kept = loosen(field, operator, c[2], w.after, w.before)
		case field == "obj.ttl":
			kept = loosen(field, operator, c[2], w.before, w.after)
		case field != "obj.last_hit":
			kept = []string{"&&", field, operator, c[2]}
		case operator[0] == '>':
			plain = append(plain, loosen(field, operator, c[2], w.after, w.before)...)
			ifHit = append(ifHit, loosen("obj.age", operator, c[2], w.after, w.before)...)
			ifHit = append(ifHit, loosen(field, "<=", "0s", w.after, w.before)...)
			continue
		default:
			kept = loosen(field, strings.Replace(operator, "==", "<=", 1), c[2], w.after, w.before)
		}
		plain, ifHit = append(plain, kept...), append(ifHit, kept...)
	}
	bans := slices.CompactFunc([][]string{plain, ifHit}, slices.Equal)
	for i, words := range bans {
		bans[i] = words[min(1, len(words)):]
	}
	return bans
}

// loosen returns conditions, each after "&&", that hold whenever the given one
// held of a value that has since fallen or risen by at most so much.
func loosen(field, operator, argument string, fall, rise time.Duration) (words []string) {
	bound := func(operator string, by time.Duration) {
		if by.Abs() >= unbounded {
			return
		}
		moved := argument
		if by != 0 {
			// One more millisecond makes up for rounding.
			ms := (banDuration(argument) + by).Milliseconds() + int64(by/by.Abs())
			moved = strconv.FormatInt(ms, 10) + "ms"
		}
		words = append(words, "&&", field, operator, moved)
	}
	switch operator {
	case ">", ">=":
		bound(operator, -fall)
	case "<", "<=":
		bound(operator, rise)
	case "==":
		bound(">=", -fall)
		bound("<=", rise)
	}
	return words
}

// banDuration reads a duration as [ban.Expr.Words] writes it.
func banDuration(s string) time.Duration {
	if d, err := time.ParseDuration(s); err == nil {
		return d
	}
	number, _ := strconv.Atoi(s[:len(s)-1])
	days := map[byte]int{'d': 1, 'w': 7, 'y': 365}[s[len(s)-1]]
	return time.Duration(number*days) * 24 * time.Hour
}
