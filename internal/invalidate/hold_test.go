package invalidate

import (
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"cached/cache"
	"cached/internal/refill"
	"cached/memory"
)

// visitor is a request whose cookie is its URL.
type visitor string

func (v visitor) URL() string { return string(v) }
func (v visitor) Header(name string, n int) (string, bool) {
	return string(v), strings.EqualFold(name, "Cookie") && n == 0
}

// A holder is an invalidator that ends its holds, on a fake clock.
type holder struct {
	*Invalidator
	t     *testing.T
	store *cache.Store
}

func newHolder(t *testing.T, ledger Ledger, limit int64) *holder {
	h := &holder{Invalidator: newInvalidator(t), t: t}
	h.store = h.Cache.AddStore("main", memory.New(0))
	h.KeepHoldsIn(ledger, limit)
	go h.RunHolds(t.Context())
	synctest.Wait()
	return h
}

func (h *holder) do(op Op) {
	if _, err := h.Begin(cache.Source{Who: "test"}).Do(h.t.Context(), op); err != nil {
		h.t.Fatal(err)
	}
}

func purgeOf(tag string, hold time.Duration) Op {
	return Op{Kind: TagPurge, Words: []string{tag}, Hold: hold}
}

// visit returns those of the pages that were misses, and stores them with their URL for a tag.
func (h *holder) visit(urls ...string) string {
	var misses []string
	for _, url := range urls {
		found, _ := h.Cache.Lookup(h.t.Context(), &cache.Query{Key: sha256.Sum256([]byte(url)), Request: visitor(url), Now: time.Now()})
		found.Body.Close()
		if found.Fill == nil {
			continue
		}
		_, err := found.Fill.Begin(&cache.Response{
			Status: 200, Header: maps.All(map[string]string{"xkey": url}), Store: h.store, Lifetime: cache.Lifetime{Origin: time.Now(), TTL: 100 * time.Hour},
		})
		if err != nil || found.Fill.Finish(nil) != nil {
			h.t.Fatal("cannot store", url, err)
		}
		found.Fill.Close()
		misses = append(misses, url)
	}
	return strings.Join(misses, " ")
}

// expectAfter lets time pass, and checks which of /a, /b and /c are then missing.
func (h *holder) expectAfter(d time.Duration, misses string) {
	h.t.Helper()
	time.Sleep(d)
	synctest.Wait()
	if got := h.visit("/a", "/b", "/c"); got != misses {
		h.t.Errorf("the misses are %q, want %q", got, misses)
	}
}

func TestEachHoldEndsOnTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ledger := make(mapLedger)
		h := newHolder(t, ledger, 0)
		h.do(purgeOf("/a", time.Minute))
		h.do(purgeOf("/a", 3*time.Second))
		h.do(Op{Kind: Ban, Text: "req.http.Cookie == /b", Hold: 5 * time.Second})
		if saved := fmt.Sprintf("%s", ledger); strings.Contains(saved, "== /b") || len(ledger) != 3 {
			t.Errorf("the ledger has %s", saved)
		}
		h.expectAfter(0, "/a /b /c")
		h.expectAfter(3*time.Second-1, "")
		h.expectAfter(1, "/a")
		h.expectAfter(2*time.Second, "/b")
		h.expectAfter(55*time.Second, "/a")
		h.expectAfter(2*MaxHold, "")
		if got := h.HoldStats(); got != (HoldStats{Begun: 3}) || len(ledger) != 0 {
			t.Errorf("%+v, and %d in the ledger", got, len(ledger))
		}
	})
}

func TestHoldsWithoutRoomEndSoonAfterTheirTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newHolder(t, make(mapLedger), holdOverhead*3/2)
		h.do(purgeOf("/a", MaxHold))
		h.do(purgeOf("/b", time.Hour))
		h.do(purgeOf("/b", 2*time.Second))
		h.do(purgeOf("/c", 3*time.Second))
		if got := h.HoldStats(); got.Pending != 3 || got.Collapsed != 3 {
			t.Errorf("got %+v", got)
		}
		h.expectAfter(0, "/a /b /c")
		h.expectAfter(3*time.Second, "")
		h.do(purgeOf("/b", 3*time.Second)) // puts off none of the others
		h.expectAfter(0, "/b")
		h.expectAfter(time.Second, "/a /b /c")
		h.expectAfter(4*time.Second, "/a /b /c")
		h.expectAfter(59*time.Minute, "")
		h.expectAfter(time.Hour, "/a /b /c")

		for length := MaxHold; length > 0; length -= 1 + length/100 {
			h.do(purgeOf("/b", length))
		}
		if got := h.HoldStats(); got.Pending > 64 {
			t.Errorf("holds of all lengths have left %d", got.Pending)
		}
	})
}

func TestHoldsOfAnEarlierRun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ledger := make(mapLedger)
		earlier := newHolder(t, ledger, 0)
		earlier.do(purgeOf("/a", time.Second))
		earlier.do(purgeOf("/b", time.Minute))
		ledger = maps.Clone(ledger)
		synctest.Wait()
		time.Sleep(10 * time.Second)

		h := newHolder(t, make(mapLedger), 0)
		h.expectAfter(0, "/a /b /c")
		h.KeepHoldsIn(ledger, 0)
		h.expectAfter(0, "/a")
		h.expectAfter(50*time.Second, "/b")
		h.KeepHoldsIn(mapLedger{holdPrefix + "1": []byte("{damaged")}, 0)
		h.expectAfter(0, "/a /b /c")
	})
}

func TestOtherNodesEndAHoldOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sent := make(chan *cache.Invalidation, 2)
		sender := newHolder(t, make(mapLedger), 0)
		sender.Publish = func(n *cache.Invalidation) { sent <- n }
		prompt, late, absent := newHolder(t, make(mapLedger), 0), newHolder(t, make(mapLedger), 0), newHolder(t, make(mapLedger), 0)
		prompt.Publish = func(*cache.Invalidation) { t.Error("a node has passed on another's hold") }
		sender.do(purgeOf("/a", 3*time.Second))
		first := <-sent
		prompt.Receive(first)
		prompt.expectAfter(2*time.Second, "/a /b /c")
		late.Receive(first)
		late.expectAfter(0, "/a /b /c")
		absent.expectAfter(0, "/a /b /c")

		prompt.expectAfter(time.Second, "/a")
		repetition := <-sent
		for node, misses := range map[*holder]string{prompt: "", late: "/a", absent: "/a"} {
			node.Receive(repetition)
			node.expectAfter(0, misses)
		}
		late.expectAfter(time.Minute, "")
	})
}

func TestInvalidationAppliesIfTheSearchForItsRefillIsCutShort(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newHolder(t, make(mapLedger), 0)
		h.Refills = refill.New(refill.Config{Limit: 1 << 20})
		h.expectAfter(0, "/a /b /c")
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		count, err := h.Begin(cache.Source{}).Do(ended, Op{Kind: TagPurge, Words: []string{"/a"}, Refill: true})
		if jobs := h.Refills.Jobs(); err != nil || count.Objects != 1 || len(jobs) != 1 || !jobs[0].Partial {
			t.Errorf("got %+v, %v and the jobs %+v", count, err, jobs)
		}
		h.expectAfter(0, "/a")
	})
}
