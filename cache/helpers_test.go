package cache

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"cached/ban"
	"cached/internal/wire/header"
	"cached/memory"
)

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/dlclark/regexp2/v2.runClock"))
}

type request struct {
	url    string
	fields header.List
}

func (r *request) URL() string                              { return r.url }
func (r *request) Header(name string, n int) (string, bool) { return r.fields.Line(name, n) }

func list(pairs ...string) (l header.List) {
	for i := 0; i < len(pairs); i += 2 {
		l.Add(pairs[i], pairs[i+1])
	}
	return l
}

func keyOf(s string) Key { return sha256.Sum256([]byte(s)) }

// get returns a query for a URL of example.com, hashed the usual way.
func get(url string, fields ...string) *Query {
	return &Query{
		Key: keyOf(url), Request: &request{url, append(list("Host", "example.com"), list(fields...)...)},
		Now: time.Now(), MaxGrace: -1, HashedURL: true, HashedHost: true,
	}
}

// rig is a cache with one store.
type rig struct {
	*Cache
	t     testing.TB
	store *Store
}

func newRig(t testing.TB) *rig {
	c := New(DefaultConfig())
	t.Cleanup(c.Close)
	return &rig{c, t, c.AddStore("s0", memory.New(0))}
}

// simulate runs a test on a fake clock.
func simulate(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) { test(t, newRig(t)) })
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (r *rig) configure(change func(*Config)) {
	config := *r.config.Load()
	change(&config)
	r.Configure(config)
}

// response is fresh for an hour, with an hour of grace and an hour of keep.
func (r *rig) response(fields ...string) *Response {
	return &Response{
		Proto: "HTTP/1.1", Status: 200, Reason: "OK", Store: r.store, Length: -1,
		Lifetime: Lifetime{time.Now(), time.Hour, time.Hour, time.Hour},
		Header: func(yield func(string, string) bool) {
			for _, field := range list(fields...) {
				if !yield(field.Name, field.Value) {
					return
				}
			}
		},
	}
}

func (r *rig) must(err error) {
	if err != nil {
		r.t.Helper()
		r.t.Fatal(err)
	}
}

// lookup leaves the result open.
func (r *rig) lookup(q *Query, want Outcome) Result {
	r.t.Helper()
	result, err := r.Lookup(r.t.Context(), q)
	if err != nil || result.Outcome != want {
		r.t.Fatalf("lookup of %s: outcome %d, error %v; want outcome %d", q.Request.URL(), result.Outcome, err, want)
	}
	return result
}

// expect returns the body, if there is one, and abandons any fill.
func (r *rig) expect(q *Query, want Outcome) string {
	r.t.Helper()
	result := r.lookup(q, want)
	if result.Fill != nil {
		result.Fill.Close()
	}
	return r.read(result.Body)
}

func (r *rig) read(body Reader) string {
	r.t.Helper()
	defer body.Close()
	text, err := io.ReadAll(&body)
	r.must(err)
	return string(text)
}

func (r *rig) begin(f *Fill, response *Response) *Object {
	r.t.Helper()
	o, err := f.Begin(response)
	r.must(err)
	return o
}

func (r *rig) complete(f *Fill, response *Response, body string) *Object {
	r.t.Helper()
	defer f.Close()
	response.Length = int64(len(body))
	o := r.begin(f, response)
	client := f.Reader()
	defer client.Close()
	_, err := io.WriteString(f, body)
	r.must(err)
	r.must(f.Finish(nil))
	return o
}

// put stores an object whose body is its URL.
func (r *rig) put(url string, fields ...string) *Object {
	r.t.Helper()
	return r.complete(r.lookup(get(url), Miss).Fill, r.response(fields...), url)
}

func (r *rig) find(host, url string) []*Object {
	r.t.Helper()
	found, err := r.Find(r.t.Context(), host, url)
	r.must(err)
	return found
}

// wait starts a lookup and returns once it is blocked. It needs the fake clock.
func (r *rig) wait(q *Query) <-chan Result {
	done := make(chan Result, 1)
	go func() {
		result, err := r.Lookup(r.t.Context(), q)
		if err != nil {
			r.t.Error(err)
		}
		done <- result
	}()
	synctest.Wait()
	return done
}

func (r *rig) expr(s string) *ban.Expr {
	r.t.Helper()
	e, err := ban.ParseString(s)
	r.must(err)
	return e
}

func (r *rig) ban(s string) { r.Ban(r.expr(s), Source{Who: "test"}) }

// softBan adds a soft ban and leaves it to lookups and the lurker.
func (r *rig) softBan(e *ban.Expr, by Source) {
	r.addBan(&Invalidation{Scope: ByBan, Expr: e, Soft: true, Time: time.Now(), Source: by})
}

func (r *rig) pending() int64 {
	s := r.Stats().Bans
	return s.Listed - s.Completed
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func (r *rig) nextReplay() string {
	replay, ok := r.NextReplay()
	return fmt.Sprintln(replay.URL, replay.Fields, ok)
}

// These issue each kind of invalidation.

func (c *Cache) issue(n Invalidation) int {
	n.Time = time.Now()
	return int(c.Apply(&n).Removed())
}

func (c *Cache) Ban(e *ban.Expr, by Source) { c.issue(Invalidation{Scope: ByBan, Expr: e, Source: by}) }

func (c *Cache) BanNow(ctx context.Context, e *ban.Expr, soft bool, by Source) (Count, error) {
	n := &Invalidation{Scope: ByBan, Expr: e, Soft: soft, Time: time.Now(), Source: by}
	return c.Sweep(ctx, n, c.Apply(n))
}

func (c *Cache) Purge(key Key, by Source) int {
	return c.issue(Invalidation{Scope: ByKey, Key: key, Source: by})
}

func (c *Cache) SoftPurge(key Key, ttl, grace, keep time.Duration, by Source) int {
	return c.issue(Invalidation{Scope: ByKey, Key: key, Soft: true, TTL: ttl, Grace: grace, Keep: keep, Source: by})
}

func (c *Cache) PurgeTags(tags []string, soft bool, by Source) int {
	return c.issue(Invalidation{Scope: ByTags, Tags: tags, Soft: soft, Source: by})
}

// parseRecord returns the object of a record, or nil.
func parseRecord(record []byte) (o *Object, through uint64) {
	o = newObject(false)
	through, _, ok := o.parseRecord(record)
	if !ok {
		o = nil
	}
	return o, through
}
