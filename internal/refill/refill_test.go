package refill

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"cached/cache"
)

// A site has a queue, and brings back each page that is fetched, unless its URL says otherwise.
type site struct {
	*Queue
	mu      sync.Mutex
	fetched []string
}

func newSite(limit int64) *site {
	s := new(site)
	s.Queue = New(Config{
		Limit: limit, Rate: func() float64 { return 1 },
		IsFresh: func(r *cache.Replay) bool {
			return r.URL == "/visited" || r.URL != "/broken" && slices.Contains(s.log(), r.URL)
		},
		Fetch: func(r *cache.Replay) {
			if r.URL == "/slow" {
				time.Sleep(time.Hour)
				return
			}
			s.mu.Lock()
			defer s.mu.Unlock()
			s.fetched = append(s.fetched, r.URL)
		},
	})
	return s
}

func (s *site) log() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.fetched)
}

func (s *site) add(hold uint64, hits map[string]int64) int64 {
	j := s.Begin("test", "tag.purge a")
	for url, n := range hits {
		j.Add(cache.Replay{URL: url}, n)
	}
	return j.Start(hold)
}

// runFor returns before the fetches under way have ended.
func (s *site) runFor(d time.Duration) {
	ctx, cancel := context.WithCancel(context.Background())
	go s.Run(ctx)
	time.Sleep(d)
	cancel()
	synctest.Wait()
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func TestJobsShareOneOrderAndOneRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(1 << 20)
		s.add(0, map[string]int64{"/5": 5, "/visited": 4, "/1": 1, "/?token=secret": 9})
		s.add(0, map[string]int64{"/7": 7, "/broken": 3, "/2": 2})
		s.add(42, map[string]int64{"/held": 100})
		s.runFor(2500 * time.Millisecond)
		equal(t, "fetched", strings.Join(s.log(), " "), "/7 /5 /broken")
		s.Release(42)
		s.runFor(time.Minute)
		equal(t, "fetched", strings.Join(s.log()[3:], " "), "/held /2 /1")
		totals, size := s.Stats()
		equal(t, "totals", totals, Counts{Total: 8, Fetched: 5, Visited: 1, Failed: 1, Skipped: 1})
		equal(t, "size", size, 0)
	})
}

func TestFullQueueKeepsTheMostPopular(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit, pages = 20_000, 1000
		s, hits := newSite(limit), make(map[string]int64)
		for i := range int64(pages) {
			hits[fmt.Sprint("/", i)] = i
		}
		kept := s.add(0, hits)
		if totals, size := s.Stats(); size > limit || size < limit/2 || totals.Skipped != pages-kept {
			t.Errorf("%d pages take %d bytes; %+v", kept, size, totals)
		}
		s.runFor(time.Hour)
		for i, url := range s.log()[:kept/2] {
			equal(t, "URL", url, fmt.Sprint("/", pages-1-i))
		}
	})
}

func TestEndedJobsAreBounded(t *testing.T) {
	s := newSite(1 << 20)
	for range KeptJobs + 10 {
		s.add(0, map[string]int64{"/": 1})
	}
	s.add(7, map[string]int64{"/": 1})
	s.add(0, nil)
	equal(t, "stopped", s.Stop(), KeptJobs+11)
	equal(t, "listed", len(s.Jobs()), KeptJobs)
	_, size := s.Stats()
	equal(t, "size", size, 0)
}

func TestNextRunGoesOnFromASnapshot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(1 << 20)
		s.add(0, map[string]int64{"/stopped": 1})
		s.Stop()
		s.add(0, map[string]int64{"/first": 9, "/slow": 8, "/caf\xe9": 2})
		s.add(1, map[string]int64{"/released": 1})
		s.add(2, map[string]int64{"/held": 1})
		s.runFor(1500 * time.Millisecond)
		snapshot := s.Snapshot()
		equal(t, "a second snapshot", len(s.Snapshot()), 0)

		next := newSite(1 << 20)
		if err := next.Restore(snapshot, func(hold uint64) bool { return hold == 2 }); err != nil {
			t.Fatal(err)
		}
		totals, _ := next.Stats()
		equal(t, "left, with the fetch that was under way", totals.Left, 4)
		next.runFor(2 * time.Hour)
		equal(t, "fetched", strings.Join(next.log(), " "), "/caf\xe9 /released")
		var jobs []string
		for _, j := range next.Jobs() {
			jobs = append(jobs, fmt.Sprint(j.State, j.Counts))
		}
		equal(t, "jobs", strings.Join(jobs, ", "), "held{1 1 0 0 0 0}, done{3 0 2 0 1 0}, done{1 0 1 0 0 0}, stopped{1 0 0 0 0 1}")
		totals, _ = s.Stats()
		equal(t, "the interrupted page is ready again", len(s.ready) == 2 && totals.Failed == 0, true)
		equal(t, "damage is refused", next.Restore(snapshot[:len(snapshot)/2], nil) != nil, true)
	})
}
