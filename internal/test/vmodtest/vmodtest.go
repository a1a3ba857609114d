// Package vmodtest runs snippets of VCL on one client transaction and a real
// cache, for the tests of modules.
package vmodtest

import (
	"crypto/sha256"
	"maps"
	"testing"
	"time"

	"cached/cache"
	"cached/internal/backend"
	"cached/internal/base/arena"
	"cached/internal/invalidate"
	"cached/internal/listen"
	"cached/internal/modules"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/param"
	"cached/internal/test/txlogtest"
	"cached/internal/txn"
	"cached/internal/vcl"
	"cached/memory"
	"cached/vmod"
)

// Transaction is a request that tests prepare and then run VCL on. Snippets run in
// the subroutine Sub, which is vcl_recv unless changed.
type Transaction struct {
	txn.Task
	// Init is the body of vcl_init.
	Init string

	t        *testing.T
	module   string
	extra    []func() *vmod.Module
	params   *param.Table
	cache    *cache.Cache
	store    *cache.Store
	recorder txlogtest.Recorder
	finish   []func()
}

// New returns a transaction whose VCL imports the module, which is built in or among extra.
func New(t *testing.T, module string, extra ...func() *vmod.Module) *Transaction {
	x := &Transaction{t: t, module: module, extra: extra, params: param.NewTable(), cache: cache.New(cache.DefaultConfig())}
	t.Cleanup(x.cache.Close)
	t.Cleanup(x.Finish)
	x.store = x.cache.AddStore("s0", memory.New(0))
	env := &txn.Env{Invalidator: &invalidate.Invalidator{Cache: x.cache}, Params: x.params, Server: new(txn.Server), Alive: t.Context(), Memory: memory.New(0)}
	x.Begin(env, &x.Task, &txn.Session{Peer: new(listen.Peer)}, time.Now())
	x.Req = new(txn.Request)
	x.Log.Start(txlog.New(&x.recorder), txlog.ClientID(1))
	x.Req.Start(x.Log, txlog.FamilyReq)
	x.Req.Top = x.Req
	return x
}

// Load returns an initialised VCL that has the statements in the subroutine Sub, or
// why vcl_init failed.
func (x *Transaction) Load(statements string) (*vcl.Program, error) {
	x.t.Helper()
	text := "vcl 4.1; import " + x.module + "; backend b none;\nsub vcl_init {" + x.Init + "}\n" +
		"sub " + x.Sub.String() + " {" + statements + " return (synth(200)); }"
	all, err := modules.With(x.extra...)
	if err != nil {
		x.t.Fatal(err)
	}
	program, err := vcl.Compile(vcl.Source{Name: "test", Text: text}, vcl.Options{Modules: all, AllowUnused: true})
	if err != nil {
		x.t.Fatal(err)
	}
	loading := &txn.Context{Now: x.Now, Arena: new(arena.Arena), Log: x.Log, Params: x.Params, Server: x.Server, Host: &x.Task}
	if err := program.Init(loading, backend.Env{VCL: "test", Params: x.params, Stats: stats.NewRegistry(), Pools: new(backend.Pools)}); err != nil {
		return nil, err
	}
	x.finish = append(x.finish, func() { program.Fini(loading) })
	loading.Arena.Reset()
	return program, nil
}

// Finish finishes the VCLs that have been loaded. Until then, they keep what modules share.
func (x *Transaction) Finish() {
	for _, finish := range x.finish {
		finish()
	}
	x.finish = nil
}

// Run runs statements, and returns the cause of their failure or of vcl_init's, if any.
func (x *Transaction) Run(statements string) (failure string) {
	x.t.Helper()
	program, err := x.Load(statements)
	if err != nil {
		return err.Error()
	}
	program.Call(x.Sub, &x.Context)
	return x.TakeFailure()
}

// Eval runs statements and returns the value of expr after them as text, or
// "fail: " and the cause.
func (x *Transaction) Eval(statements, expr string) string {
	x.t.Helper()
	if failure := x.Run(statements + " set req.http.result = " + expr + ";"); failure != "" {
		return "fail: " + failure
	}
	return x.Req.Header.Value("result")
}

// Expect checks what Eval returns for each expression, in no particular order.
func (x *Transaction) Expect(statements string, results map[string]string) {
	x.t.Helper()
	for expr, want := range results {
		if got := x.Eval(statements, expr); got != want {
			x.t.Errorf("%s %s = %q, want %q", statements, expr, got, want)
		}
	}
}

// ExpectNoAllocations checks that statements neither fail nor allocate, in one transaction after another.
func (x *Transaction) ExpectNoAllocations(statements string) {
	x.t.Helper()
	program, err := x.Load(statements)
	if err != nil {
		x.t.Fatal(err)
	}
	x.Log = nil // The recorder allocates.
	// The result is rounded down, which hides what a sync.Pool loses under the race detector.
	allocations := testing.AllocsPerRun(200, func() {
		x.ClearSlots()
		program.Call(x.Sub, &x.Context)
	})
	if failure := x.TakeFailure(); allocations != 0 || failure != "" {
		x.t.Errorf("%s: %v allocations, and the failure %q", statements, allocations, failure)
	}
}

// Logged returns the texts logged so far under a tag.
func (x *Transaction) Logged(tag txlog.Tag) []string {
	x.Log.Flush()
	return x.recorder.Texts(tag)
}

// request is a ban.Request with no headers.
type request string

func (r request) URL() string { return string(r) }

func (request) Header(string, int) (string, bool) { return "", false }

// Key returns the key that Store and Lookup use for a URL.
func Key(url string) cache.Key { return sha256.Sum256([]byte(url)) }

func (x *Transaction) lookup(url string) cache.Result {
	x.t.Helper()
	result, err := x.cache.Lookup(x.t.Context(), &cache.Query{
		Key: Key(url), Request: request(url), Now: time.Now(), MaxTTL: -1, MaxGrace: -1, HashedURL: true,
	})
	if err != nil {
		x.t.Fatal(err)
	}
	result.Body.Close()
	return result
}

// Store caches an object with an xkey header, and an hour each of TTL and grace.
func (x *Transaction) Store(url, tags string) {
	x.t.Helper()
	fill := x.lookup(url).Fill
	defer fill.Close()
	_, err := fill.Begin(&cache.Response{
		Proto: "HTTP/1.1", Status: 200, Reason: "OK", Header: maps.All(map[string]string{"xkey": tags}), Request: request(url),
		Lifetime: cache.Lifetime{Origin: time.Now(), TTL: time.Hour, Grace: time.Hour}, Store: x.store,
	})
	if err == nil {
		err = fill.Finish(nil)
	}
	if err != nil {
		x.t.Fatal(err)
	}
}

// ExpectOutcomes checks how a lookup of each URL ends.
func (x *Transaction) ExpectOutcomes(outcomes map[string]cache.Outcome) {
	x.t.Helper()
	for url, want := range outcomes {
		result := x.lookup(url)
		if result.Fill != nil {
			result.Fill.Close()
		}
		if result.Outcome != want {
			x.t.Errorf("lookup of %s: outcome %d, want %d", url, result.Outcome, want)
		}
	}
}
