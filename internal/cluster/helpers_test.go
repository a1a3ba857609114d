package cluster

import (
	"context"
	"crypto/sha256"
	"io"
	"iter"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"cached/ban"
	"cached/cache"
	"cached/internal/invalidate"
	"cached/internal/test/watch"
	"cached/memory"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// brisk is for tests that wait for timeouts, and hold however many of them occur.
func brisk(c *Config) { c.Heartbeat = 200 * time.Millisecond }

// memoryLedger keeps what was changed before its last sync over a crash.
type memoryLedger struct {
	mu      sync.Mutex
	durable map[string][]byte
	queued  []func()
}

func newLedger() *memoryLedger { return &memoryLedger{durable: make(map[string][]byte)} }

func (l *memoryLedger) queue(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.queued = append(l.queued, change)
}

func (l *memoryLedger) Save(key string, value []byte) {
	value = slices.Clone(value)
	l.queue(func() { l.durable[key] = value })
}

func (l *memoryLedger) Remove(key string) { l.queue(func() { delete(l.durable, key) }) }

func (l *memoryLedger) Saved() iter.Seq2[string, []byte] {
	l.mu.Lock()
	saved := maps.Clone(l.durable)
	l.mu.Unlock()
	return func(yield func(string, []byte) bool) {
		for _, key := range slices.Sorted(maps.Keys(saved)) {
			if !yield(key, saved[key]) {
				return
			}
		}
	}
}

// ack makes the queued changes durable, or forgets them.
func (l *memoryLedger) ack(keep bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if keep {
		for _, change := range l.queued {
			change()
		}
	}
	l.queued = nil
}

// edge is a cache with a node. Its objects and its ledger outlast the node, as
// they would on a disk.
type edge struct {
	t           *testing.T
	config      Config
	cache       *cache.Cache
	store       *cache.Store
	ledger      *memoryLedger
	links       []*link // its own, one to each server
	logs        watch.Transcript
	busy        sync.Mutex // held to keep it from applying anything
	used        atomic.Bool
	invalidator invalidate.Invalidator
	*Node
}

// newEdge returns an edge that is not running.
func newEdge(t *testing.T, name string, brokers []*broker, changes ...func(*Config)) *edge {
	e := &edge{t: t, ledger: newLedger()}
	e.cache = cache.New(cache.DefaultConfig())
	e.invalidator.Cache = e.cache
	e.invalidator.Publish = func(n *cache.Invalidation) {
		e.Publish(n)
		e.ledger.ack(true)
	}
	e.store = e.cache.AddStore("main", memory.New(64<<20))
	e.config = Config{
		Node: name, Ledger: e.ledger, Logger: slog.New(slog.NewTextHandler(&e.logs, nil)),
		Empty: func() bool { return !e.used.Load() },
		Apply: func(n *cache.Invalidation) {
			e.busy.Lock()
			defer e.busy.Unlock()
			e.invalidator.Receive(n)
		},
	}
	for _, b := range brokers {
		l := newLink(t, b.front.Addr().String())
		e.links, e.config.URLs = append(e.links, l), append(e.config.URLs, l.Addr().String())
	}
	for _, change := range changes {
		change(&e.config)
	}
	t.Cleanup(func() {
		if e.Node != nil {
			e.kill()
		}
		e.cache.Close()
		if t.Failed() {
			t.Logf("the log of %s:\n%s", name, &e.logs)
		}
	})
	return e
}

// join returns an edge that has caught up.
func (b *broker) join(name string, changes ...func(*Config)) *edge {
	return newEdge(b.t, name, []*broker{b}, changes...).start().ready()
}

func (e *edge) start() *edge {
	var err error
	e.Node, err = Start(e.config)
	must(e.t, err)
	return e
}

func (e *edge) isReady() bool {
	select {
	case <-e.CaughtUp():
		return true
	default:
		return false
	}
}

func (e *edge) ready() *edge {
	e.t.Helper()
	watch.Until(e.t, e.config.Node+" has caught up", e.isReady)
	return e
}

func (e *edge) stop() {
	must(e.t, e.Close(context.Background()))
	e.ledger.ack(true)
}

// kill ends the node without a word to anyone, and without its latest changes to the ledger.
func (e *edge) kill() {
	e.setLinks(cut)
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	_ = e.Close(ctx) // reports what a crash would not
	e.ledger.ack(false)
	e.setLinks(open)
}

func (e *edge) setLinks(state linkState) {
	for _, l := range e.links {
		l.set(state)
	}
}

// syncWith returns once so many nodes have applied. On a busy machine one Sync can
// rightly take a peer for dead.
func (e *edge) syncWith(nodes int) {
	e.t.Helper()
	watch.Until(e.t, "all nodes have applied", func() bool { return e.sync().Applied == nodes })
}

// sync fails the test unless Sync succeeds.
func (e *edge) sync() SyncResult {
	e.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), watch.Patience)
	defer cancel()
	result, err := e.Sync(ctx)
	must(e.t, err)
	return result
}

// flush waits until the outbox is in the stream.
func (e *edge) flush() {
	e.t.Helper()
	watch.Until(e.t, e.config.Node+" has an empty outbox", func() bool { return e.Stats().Outbox == 0 })
}

func (e *edge) awaitProblem(text string) {
	e.t.Helper()
	watch.Until(e.t, e.config.Node+" reports "+text, func() bool { return strings.Contains(e.Status().Problem, text) })
}

type path string

func (p path) URL() string                     { return string(p) }
func (path) Header(string, int) (string, bool) { return "", false }

func keyOf(url string) cache.Key { return sha256.Sum256([]byte(url)) }

func (e *edge) lookUp(url string) cache.Result {
	query := cache.Query{Key: keyOf(url), Request: path(url), Now: time.Now(), MaxGrace: -1, HashedURL: true}
	result, err := e.cache.Lookup(context.Background(), &query)
	must(e.t, err)
	result.Body.Close()
	return result
}

// fill stores objects whose one tag is their URL.
func (e *edge) fill(urls ...string) *edge {
	e.used.Store(true)
	for _, url := range urls {
		fill := e.lookUp(url).Fill
		if fill == nil {
			continue
		}
		_, err := fill.Begin(&cache.Response{
			Status: 200, Header: maps.All(map[string]string{"Cache-Tags": url}), Length: -1,
			Lifetime: cache.Lifetime{Origin: time.Now(), TTL: time.Hour, Grace: time.Hour}, Store: e.store,
		})
		must(e.t, err)
		_, err = io.WriteString(fill, url)
		must(e.t, err)
		must(e.t, fill.Finish(nil))
		fill.Close()
	}
	return e
}

func (e *edge) outcome(url string) cache.Outcome {
	result := e.lookUp(url)
	if result.Fill != nil {
		result.Fill.Close()
	}
	return result.Outcome
}

func (e *edge) expect(want cache.Outcome, urls ...string) {
	e.t.Helper()
	for _, url := range urls {
		if got := e.outcome(url); got != want {
			e.t.Errorf("%s on %s has outcome %d, want %d", url, e.config.Node, got, want)
		}
	}
}

func (e *edge) awaitMiss(url string) {
	e.t.Helper()
	watch.Until(e.t, url+" is gone from "+e.config.Node, func() bool { return e.outcome(url) == cache.Miss })
}

var admin = cache.Source{Who: "admin"}

func expr(text string) *ban.Expr {
	e, err := ban.ParseString(text)
	if err != nil {
		panic(err)
	}
	return e
}

func (e *edge) do(op invalidate.Op) {
	if _, err := e.invalidator.Begin(admin).Do(context.Background(), op); err != nil {
		e.t.Error(err)
	}
}

func (e *edge) ban(url string) { e.do(invalidate.Op{Kind: invalidate.Ban, Text: "req.url == " + url}) }

// banOf returns a message from a node that does not exist.
func banOf(id uint64, url string) []byte {
	invalidation := &cache.Invalidation{Scope: cache.ByBan, Expr: expr("req.url == " + url), Source: admin}
	return (&message{identity: identity{run: 7, id: id}, origin: "ghost", invalidation: invalidation}).encode()
}

// bansBy counts the invalidations in the cache's history that came from who.
func (e *edge) bansBy(who string) (count int) {
	for _, entry := range e.invalidator.History() {
		if entry.Who == who {
			count++
		}
	}
	return count
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
