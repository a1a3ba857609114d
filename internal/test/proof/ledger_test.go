package proof

import (
	"bytes"
	"fmt"
	"maps"
	"sync"
	"testing"
	"time"
)

// limit rules out a page's versions up to one, and says why.
type limit struct {
	version int64
	cause   string
}

func (l *limit) raise(to limit) {
	if to.version > l.version {
		*l = to
	}
}

// limits is what has been promised about a page.
type limits struct {
	gone  limit // may not be served
	stale limit // may be served only in grace
	// replaced rules out the versions that had been delivered when the origin was at
	// its number. An older fetch that was still under way may rightly finish later.
	replaced limit
}

// promise is an acknowledged invalidation.
type promise struct {
	pages []page
	soft  bool
	limit limit
}

// sighting is the first delivery of a version.
type sighting struct {
	at     time.Time
	origin int64 // the origin's latest version then
}

// ledger knows what one cache may serve.
type ledger struct {
	site *site

	mu     sync.Mutex
	limits map[page]limits
	seen   map[int64]sighting
}

func newLedger(s *site) *ledger {
	return &ledger{site: s, limits: map[page]limits{}, seen: map[int64]sighting{}}
}

func (l *ledger) add(promises ...promise) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, promised := range promises {
		for _, p := range promised.pages {
			is := l.limits[p]
			if promised.soft {
				is.stale.raise(promised.limit)
			} else {
				is.gone.raise(promised.limit)
			}
			l.limits[p] = is
		}
	}
}

// replace notes that the cache has stored that version.
func (l *ledger) replace(p page, version int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	is := l.limits[p]
	is.replaced.raise(limit{version, fmt.Sprint("version ", version)})
	l.limits[p] = is
}

// draft returns a copy, on which promises can be tried before they are due.
func (l *ledger) draft() *ledger {
	l.mu.Lock()
	defer l.mu.Unlock()
	return &ledger{site: l.site, limits: maps.Clone(l.limits), seen: maps.Clone(l.seen)}
}

// response is a page as a cache delivered it.
type response struct {
	version    int64
	hit, fresh bool
	body       []byte
}

// violation is a response that breaks a promise.
type violation struct{ error }

// expect is called before a request is sent, and returns the judge of its response.
func (l *ledger) expect(p page) func(response) error {
	l.mu.Lock()
	is, began := l.limits[p], time.Now()
	l.mu.Unlock()
	return func(r response) error {
		first := l.sight(r.version)
		var fault string
		switch {
		case !bytes.Equal(r.body, p.body(r.version)):
			fault = "damaged"
		case r.version <= is.gone.version:
			fault = "invalidated by " + is.gone.cause
		case r.version <= is.stale.version && r.fresh:
			fault = "fresh after " + is.stale.cause
		case first.origin < is.replaced.version:
			fault = "replaced by " + is.replaced.cause
		// The margin is for the wall clock, which the cache uses, being slewed.
		case p >= l.site.firstBrief && began.Sub(first.at) > briefLife+briefLife/10:
			fault = "expired"
		default:
			return nil
		}
		return violation{fmt.Errorf("served version %d of %s, which is %s", r.version, p.url(), fault)}
	}
}

func (l *ledger) sight(version int64) sighting {
	l.mu.Lock()
	defer l.mu.Unlock()
	first, ok := l.seen[version]
	if !ok {
		first = sighting{time.Now(), l.site.version.Load()}
		l.seen[version] = first
	}
	return first
}

func TestTheLedgerObjects(t *testing.T) {
	const lasting, brief = page(0), page(groupSize)
	ban := promise{pages: []page{lasting}, limit: limit{1, "a ban"}}
	soft := promise{pages: []page{lasting}, soft: true, limit: limit{1, "a soft ban"}}
	for name, c := range map[string]struct {
		page    page
		prepare func(*ledger, *response)
	}{
		"damaged":     {lasting, func(_ *ledger, r *response) { r.body[0]++ }},
		"invalidated": {lasting, func(l *ledger, _ *response) { l.add(ban) }},
		"fresh":       {lasting, func(l *ledger, _ *response) { l.add(soft) }},
		"replaced":    {lasting, func(l *ledger, _ *response) { l.replace(lasting, 2) }},
		"expired":     {brief, func(l *ledger, _ *response) { l.seen[1] = sighting{at: time.Now().Add(-2 * briefLife)} }},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLedger(&site{firstBrief: brief})
			r := response{version: 1, fresh: true, body: c.page.body(1)}
			check(t, l.expect(c.page)(r))
			c.prepare(l, &r)
			if err := l.expect(c.page)(r); !isViolation(err) {
				t.Errorf("got %v, want a violation", err)
			}
		})
	}
}
