package fetch

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"cached/cache"
	"cached/internal/backend"
	"cached/internal/listen"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/param"
	"cached/internal/txn"
	"cached/memory"
)

// brokenVCL gives each response a filter that panics when the body has ended.
type brokenVCL struct{ txn.VCL }

type brokenFilter struct{ io.Reader }

func (brokenFilter) Close() { panic("a bug") }

func (v brokenVCL) Retain() txn.VCL { return v }
func (brokenVCL) Release()          {}
func (brokenVCL) Name() string      { return "broken" }

func (brokenVCL) Call(sub txn.Sub, ctx *txn.Context) txn.Action {
	if sub == txn.SubBackendFetch {
		return txn.ActionFetch
	}
	f := ctx.Host.(*fetch)
	f.filters = append(f.filters, brokenFilter{})
	return txn.ActionDeliver
}

func TestPanicInStreamingFetchCutsItsReaders(t *testing.T) {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.(http.Flusher).Flush() }))
	defer origin.Close()
	objects := cache.New(cache.Config{})
	defer objects.Close()
	store, reports := objects.AddStore("s0", memory.New(1<<20)), make(chan string, 2)
	env := &txn.Env{
		Cache: objects, Stores: []*cache.Store{store}, Transient: store, Params: param.NewTable(), Stats: stats.NewRegistry(),
		Log: txlog.New(), Alive: t.Context(), OnPanic: func(report string) { reports <- report },
	}
	// With one connection, a fetch that keeps its own after a panic fails the next.
	b := backend.New(backend.Config{Host: origin.Listener.Addr().String(), MaxConnections: 1},
		backend.Env{Params: env.Params, Stats: env.Stats, Pools: new(backend.Pools)})
	b.Warm()
	defer b.Close()

	session, parent := &txn.Session{Peer: new(listen.Peer)}, new(txn.Task)
	session.Open(env)
	parent.Begin(env, parent, session, time.Now())
	parent.VCL = brokenVCL{}
	request := new(txn.Request)
	request.URL, request.Backend = "/", &txn.Origin{Backend: b}
	for range 2 {
		fetcher, query := New(env), &cache.Query{Request: &txn.RequestView{Message: &request.Message}, Now: time.Now()}
		found, err := objects.Lookup(t.Context(), query)
		if err != nil {
			t.Fatal(err)
		}
		result := fetcher.Run(&Job{Mode: ForCache, Parent: parent, Request: request, Query: query, Fill: found.Fill})
		if _, err := io.ReadAll(&result.Body); !errors.Is(err, cache.ErrAbandoned) {
			t.Errorf("the reader got %v", err)
		}
		result.Body.Close()
		fetcher.Wait()
		if report := <-reports; !strings.Contains(report, "a bug") {
			t.Errorf("the report is %s", report)
		}
	}
}
