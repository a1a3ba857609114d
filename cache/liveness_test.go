package cache

import (
	"fmt"
	"io"
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"
	"time"
)

// site is an origin whose pages change, and are invalidated in every way, while
// visitors wait for one another's fetches.
type site struct {
	*rig
	uncacheable, failing float64 // shares of the responses

	mu       sync.Mutex
	random   *rand.Rand
	versions [2]int // at the origin
	removed  [2]int // older versions were removed for good
	outdated [2]int // older versions are at best stale
}

const fetchTime = 400 * time.Millisecond

func (s *site) chance(p float64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.random.Float64() < p
}

func (s *site) read(counters *[2]int, page int) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return counters[page]
}

func pageQuery(page, variant int) *Query {
	return get("/"+strconv.Itoa(page), "Lang", strconv.Itoa(variant))
}

func (s *site) fetch(page int, q *Query, found Result) {
	defer found.Fill.Close()
	version := s.read(&s.versions, page)
	time.Sleep(fetchTime)
	if s.chance(s.failing) {
		return
	}
	response := s.response("xkey", "page"+strconv.Itoa(page))
	response.XID, response.Vary, response.Request = uint32(version), "Lang", q.Request
	if found.Stale != nil && int(found.Stale.XID()) == version {
		response.Header, response.Revalidated = list("xkey", "retagged").All(), true
	} else if s.chance(s.uncacheable) {
		response.Kind = Uncacheable
	}
	s.complete(found.Fill, response, "body")
}

func (s *site) visit(page, variant int, background *sync.WaitGroup) {
	q, removed, outdated := pageQuery(page, variant), s.read(&s.removed, page), s.read(&s.outdated, page)
	found, err := s.Lookup(s.t.Context(), q)
	if err != nil {
		s.t.Error(err)
		return
	}
	_, _ = io.Copy(io.Discard, &found.Body) // only its time matters
	found.Body.Close()
	switch found.Outcome {
	case Miss, HitForMiss:
		s.fetch(page, q, found)
	case Grace:
		if outdated = removed; found.Fill != nil {
			background.Go(func() { s.fetch(page, q, found) })
		}
		fallthrough
	default:
		if got := int(found.Object.XID()); got < outdated {
			s.t.Errorf("page %d: outcome %d with version %d, after %d replaced it", page, found.Outcome, got, outdated)
		}
	}
	if took := time.Since(q.Now); took > (maxWaits+1)*fetchTime {
		s.t.Errorf("page %d took %v", page, took)
	}
}

// change makes a new version of a page, and tells the cache in the nth way.
func (s *site) change(page, way int) {
	s.mu.Lock()
	s.versions[page]++
	version := s.versions[page]
	s.mu.Unlock()
	// A 304 takes the page's own tag away, so both are named.
	key, tags := pageQuery(page, 0).Key, []string{"page" + strconv.Itoa(page), "retagged"}
	byTag := s.expr(fmt.Sprintf("obj.http.xkey ~ (^|,)(%s|%s)(,|$)", tags[0], tags[1]))
	soft := way%2 == 1
	switch way {
	case 0:
		s.Purge(key, Source{})
	case 1:
		s.SoftPurge(key, 0, -1, -1, Source{})
	case 2, 3:
		s.PurgeTags(tags, soft, Source{})
	case 4:
		s.Ban(byTag, Source{})
	case 5:
		s.softBan(byTag, Source{})
	case 6:
		s.ban("obj.age > 0s")
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.outdated[page] = version; !soft {
		s.removed[page] = version
	}
}

func TestEveryLookupIsAnswered(t *testing.T) {
	for seed := range uint64(12) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			simulate(t, func(t *testing.T, r *rig) {
				s := &site{
					rig: r, random: rand.New(rand.NewPCG(seed, 1)),
					uncacheable: []float64{0, 0.1, 1}[seed%3], failing: []float64{0, 0.1, 0, 0.9}[seed%4],
				}
				random := rand.New(rand.NewPCG(seed, 2))
				var visitors sync.WaitGroup
				for range 600 {
					time.Sleep(time.Duration(1+random.IntN(20_000)) * time.Microsecond)
					page, variant := random.IntN(2), random.IntN(1+int(seed))
					switch n := random.IntN(100); {
					case n < 3+2*int(seed):
						s.change(page, random.IntN(7))
					case n > 97:
						q := pageQuery(page, variant)
						q.AlwaysMiss = true
						found := r.lookup(q, Miss)
						visitors.Go(func() { s.fetch(page, q, found) })
					default:
						visitors.Go(func() { s.visit(page, variant, &visitors) })
					}
				}
				visitors.Wait()
				equal(t, "fetches at the end", r.Stats().Fetches, 0)
			})
		})
	}
}

func TestRepeatedPurgesStillCoalesce(t *testing.T) {
	simulate(t, func(t *testing.T, r *rig) {
		s := &site{rig: r, random: rand.New(rand.NewPCG(0, 0))}
		var visitors sync.WaitGroup
		for i := range 100 {
			if time.Sleep(11 * time.Millisecond); i%10 == 9 {
				s.change(0, 0)
			}
			visitors.Go(func() { s.visit(0, 0, &visitors) })
		}
		visitors.Wait()
		equal(t, "fetches", r.lastID.Load(), 11)
	})
}
