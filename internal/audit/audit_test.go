package audit

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"cached/cache"
	"cached/memory"
)

type request string

func (r request) URL() string                     { return string(r) }
func (request) Header(string, int) (string, bool) { return "", false }

// A site is a cache whose pages all say "old", in front of an origin.
type site struct {
	*Auditor
	t      *testing.T
	store  *cache.Store
	origin func(url string) io.Reader

	mu      sync.Mutex
	fetches map[string]int
}

func newSite(t *testing.T, origin func(url string) io.Reader, urls ...string) *site {
	c, budget := cache.New(cache.DefaultConfig()), memory.New(0)
	t.Cleanup(c.Close)
	s := &site{t: t, store: c.AddStore("main", budget), origin: origin, fetches: make(map[string]int)}
	s.Auditor = New(Config{Cache: c, Memory: budget, Fetch: func(r *cache.Replay, stored *cache.Object, read func(*cache.Object, io.Reader)) bool {
		s.mu.Lock()
		s.fetches[r.URL]++
		s.mu.Unlock()
		read(stored, s.origin(r.URL))
		return true
	}})
	for _, url := range urls {
		s.put(url, 24*time.Hour)
	}
	return s
}

func (s *site) must(err error) {
	if err != nil {
		s.t.Helper()
		s.t.Fatal(err)
	}
}

func (s *site) put(url string, ttl time.Duration) {
	found, err := s.config.Cache.Lookup(s.t.Context(), &cache.Query{Key: sha256.Sum256([]byte(url)), Request: request(url), Now: time.Now(), HashedURL: true})
	s.must(err)
	defer found.Fill.Close()
	_, err = found.Fill.Begin(&cache.Response{Status: 200, Length: -1, Store: s.store, Lifetime: cache.Lifetime{Origin: time.Now(), TTL: ttl, Grace: time.Hour}})
	s.must(err)
	_, err = io.WriteString(found.Fill, "old")
	s.must(err)
	s.must(found.Fill.Finish(nil))
}

func (s *site) runFor(d time.Duration) Counts {
	ctx, cancel := context.WithTimeout(s.t.Context(), d)
	defer cancel()
	s.Run(ctx)
	return s.Findings(0).Counts
}

func pages(n int) (urls []string) {
	for i := range n {
		urls = append(urls, fmt.Sprint("/", i))
	}
	return urls
}

func saying(text string) func(string) io.Reader {
	return func(string) io.Reader { return strings.NewReader(text) }
}

func TestPagesThatAreLeftOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, func(url string) io.Reader {
			if url == "/large" {
				return bytes.NewReader(make([]byte, MaxBody+1))
			}
			return strings.NewReader(time.Now().Format(time.TimeOnly))
		}, "/clock", "/large", "/"+strings.Repeat("x", maxReplay))
		s.put("/expired", time.Second)
		time.Sleep(time.Minute)
		s.must(s.Start(Plan{Rate: MaxRate, Sample: 10}))
		if got, want := s.runFor(time.Minute), (Counts{Eligible: 3, Sampled: 3, Volatile: 1, Skipped: 2}); got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	})
}

func TestSecondFetchesCountTowardsTheRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, saying("new"), pages(100)...)
		s.must(s.Start(Plan{Rate: 2, Sample: 30}))
		s.runFor(10*time.Second - time.Millisecond)
		if got := s.Stats(); got.Fetches != 20 || !got.Running || got.StaleShare != 0 {
			t.Errorf("after 10 s: %+v", got)
		}
		counts := s.runFor(time.Minute)
		if got := s.Stats(); counts != (Counts{Eligible: 100, Sampled: 30, Stale: 30}) || got.Fetches != 60 || got.Running || got.StaleShare != 1 {
			t.Errorf("at the end: %+v, %+v", counts, got)
		}
	})
}

func TestEveryObjectHasItsChance(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, saying("old"), pages(20)...)
		for range 200 {
			s.must(s.Start(Plan{Rate: 100, Sample: 5}))
			s.runFor(time.Second)
		}
		for _, url := range pages(20) {
			if n := s.fetches[url]; n < 15 || n > 90 { // The mean is 50, and chance stays within six deviations of 6.
				t.Errorf("%s was in %d samples", url, n)
			}
		}
	})
}

func TestInterruptedFetchIsMadeAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, func(string) io.Reader {
			time.Sleep(time.Minute)
			return strings.NewReader("old")
		}, "/slow")
		s.must(s.Start(Plan{Rate: 1, Sample: 1}))
		if first, second := s.runFor(time.Second), s.runFor(time.Hour); first.Checked() != 0 || second.Unchanged != 1 {
			t.Errorf("first %+v, then %+v", first, second)
		}
	})
}

func TestNextRunGoesOnFromASnapshot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, saying("new"), pages(10)...)
		s.must(s.Start(Plan{Rate: 1, Sample: 10}))
		before := s.runFor(7500 * time.Millisecond)
		snapshot := s.Snapshot()
		s.Auditor = New(s.config)
		s.must(s.Restore(snapshot))
		if after := s.runFor(time.Minute); before.Stale == 0 || before.Stale == 10 || after.Stale != 10 || len(s.Findings(MaxPages).Evidence.Pages) != 10 {
			t.Errorf("before %+v, after %+v", before, after)
		}
		if err := s.Restore(snapshot[:len(snapshot)/2]); err == nil {
			t.Error("half a snapshot was taken")
		}
	})
}
