package vcl

import (
	"context"
	"errors"
	"net/netip"
	"strings"
	"testing"
	"testing/fstest"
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
	"cached/internal/vcl/syntax"
	"cached/internal/wire/header"
	"cached/internal/wire/http1"
	"cached/memory"
)

const preamble = "vcl 4.1; backend default none; "

// hosts stands in for DNS.
type hosts map[string][]netip.Addr

func (h hosts) LookupNetIP(_ context.Context, _, host string) ([]netip.Addr, error) {
	if addrs, ok := h[host]; ok {
		return addrs, nil
	}
	return nil, errors.New("no such host")
}

func testOptions() Options {
	return Options{
		Loader:  syntax.Loader{FS: fstest.MapFS{}},
		Modules: modules.Builtin(),
		Stores:  []string{"s0", "Transient"},
		Labels:  []string{"other"},
		Resolver: hosts{
			"four.test": {netip.MustParseAddr("192.0.2.4")},
			"both.test": {netip.MustParseAddr("2001:db8::6"), netip.MustParseAddr("192.0.2.6")},
		},
	}
}

func compile(text string) (*Program, error) {
	return Compile(Source{Name: "test.vcl", Text: text}, testOptions())
}

// rig plays the proxy's part for one loaded VCL.
type rig struct {
	txn.Host // nil: what these tests do not reach

	program     *Program
	cache       *cache.Cache
	invalidator invalidate.Invalidator
	stores      map[string]*cache.Store
	params      *param.Table
	recorder    *txlogtest.Recorder
	ctx         *txn.Context
	object      *cache.Object
}

func (r *rig) FindStore(name string) *cache.Store { return r.stores[name] }
func (r *rig) Filters(*txn.Context) string        { return "gunzip" }

func (r *rig) Invalidate(op invalidate.Op) (cache.Count, error) {
	task := txn.Task{Context: *r.ctx, Env: &txn.Env{Invalidator: &r.invalidator}}
	return task.Invalidate(op)
}

var testTime = time.Date(2026, time.March, 1, 12, 0, 0, 0, time.UTC)

// newRig compiles a VCL without running vcl_init.
func newRig(t testing.TB, text string) *rig {
	t.Helper()
	return newRigWith(t, text, testOptions())
}

func newRigWith(t testing.TB, text string, options Options) *rig {
	t.Helper()
	program, err := Compile(Source{Name: "test.vcl", Text: text}, options)
	if err != nil {
		t.Fatal(err)
	}
	r := &rig{program: program, cache: cache.New(cache.DefaultConfig()), params: param.NewTable(), recorder: new(txlogtest.Recorder)}
	t.Cleanup(r.cache.Close)
	r.invalidator.Cache = r.cache
	r.stores = map[string]*cache.Store{"s0": r.cache.AddStore("s0", memory.New(1<<20)), "Transient": r.cache.AddStore("Transient", memory.New(0))}
	log := txlog.New(r.recorder)
	log.Configure(txlog.Mask{}, 255, true)
	r.ctx = &txn.Context{
		Now: testTime, Arena: new(arena.Arena), Log: new(txlog.Buffer), Params: r.params.Values(),
		Server: &txn.Server{Hostname: "host", Identity: "identity"}, Host: r,
	}
	r.ctx.Log.Start(log, txlog.ClientID(1001))

	fill := r.cache.Private()
	t.Cleanup(fill.Close)
	r.object, err = fill.Begin(&cache.Response{
		Proto: "HTTP/1.1", Status: 200, Reason: "OK", Store: r.stores["s0"],
		Header:   func(yield func(string, string) bool) { yield("ETag", "e1") },
		Lifetime: cache.Lifetime{Origin: testTime.Add(-10 * time.Second), TTL: time.Minute, Grace: time.Hour},
	})
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func (r *rig) init() error {
	r.ctx.Session, r.ctx.Req, r.ctx.Fetch = nil, nil, nil
	return r.program.Init(r.ctx, backend.Env{VCL: "test", Params: r.params, Stats: stats.NewRegistry(), Pools: new(backend.Pools)})
}

func load(t testing.TB, text string) *rig {
	t.Helper()
	r := newRig(t, text)
	if err := r.init(); err != nil {
		t.Fatal(err)
	}
	return r
}

func fields(lines []string) (list header.List) {
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ":")
		list.Add(name, header.Trim(value))
	}
	return list
}

func (r *rig) session() {
	loopback := netip.MustParseAddrPort("127.0.0.1:4321")
	r.ctx.Session = &txn.Session{XID: 1000, ClientIP: "127.0.0.1", Peer: &listen.Peer{
		Remote: loopback, Local: loopback, Client: loopback, Server: loopback,
		Listener: &listen.Listener{Name: "a0", Endpoint: ":80"},
	}}
	r.ctx.Body, r.ctx.Return, r.ctx.Req, r.ctx.Fetch = nil, txn.Return{}, nil, nil
	r.ctx.TakeFailure()
}

// request starts a client transaction that has hit an object.
func (r *rig) request(method, url string, lines ...string) *txn.Request {
	r.session()
	req := &txn.Request{
		Settings: txn.Settings{Backend: r.program.DefaultBackend(), TTL: -1, Grace: -1},
		XID:      1001, Time: testTime, RespTime: testTime, Transport: "HTTP/1", Timeouts: new(txn.SessionTimeouts),
		Object: r.object, Hits: 1,
	}
	req.Top, r.ctx.Req = req, req
	req.Start(r.ctx.Log, txlog.FamilyReq)
	req.Head = http1.Head{Method: method, URL: url, Proto: "HTTP/1.1", Header: fields(lines)}
	req.Resp.Start(r.ctx.Log, txlog.FamilyResp)
	req.Resp.Head = http1.Head{Proto: "HTTP/1.1", Status: 200, Reason: "OK"}
	return req
}

// fetch starts a backend transaction whose response is ten seconds old and has
// a lifetime of seventy.
func (r *rig) fetch(lines ...string) *txn.Fetch {
	r.session()
	f := &txn.Fetch{XID: 1002, Time: testTime, BerespTime: testTime, Born: testTime.Add(-10 * time.Second), TTL: 70, DoStream: true, Stale: r.object}
	r.ctx.Fetch = f
	f.Bereq.Start(r.ctx.Log, txlog.FamilyBereq)
	f.Bereq.Head = http1.Head{Method: "GET", URL: "/", Proto: "HTTP/1.1"}
	f.Beresp.Start(r.ctx.Log, txlog.FamilyBeresp)
	f.Beresp.Head = http1.Head{Proto: "HTTP/1.1", Status: 200, Reason: "OK", Header: fields(lines)}
	return f
}

func (r *rig) call(sub txn.Sub) txn.Action { return r.program.Call(sub, r.ctx) }

func (r *rig) logged(tag txlog.Tag) string {
	r.ctx.Log.Flush()
	return strings.Join(r.recorder.Texts(tag), "\n")
}

func expect[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s = %v, want %v", what, got, want)
	}
}

func expectError(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("error = %.600v, want one with %q", err, text)
	}
}
