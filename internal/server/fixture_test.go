package server

import (
	"context"
	"log/slog"
	"sync/atomic"
	"testing"

	"cached/cache"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/param"
	"cached/internal/proxy"
	"cached/internal/txn"
	"cached/memory"
	"cached/vmod"
)

// A fixture is a server whose VCL is written in Go.
type fixture struct {
	*Server
	t       *testing.T
	backend vmod.Director
	// hook runs in each subroutine. It returns txn.Continue for the usual action.
	hook   func(txn.Sub, *txn.Context) txn.Action
	holds  atomic.Int64
	panics chan string
}

// newFixture takes the names and values of parameters in turn.
func newFixture(t *testing.T, settings ...string) *fixture {
	params := param.NewTable()
	for i := 0; i < len(settings); i += 2 {
		check(t, params.Set(settings[i], settings[i+1]))
	}
	objects := cache.New(cache.Config{})
	store := objects.AddStore("s0", memory.New(64<<20))
	f := &fixture{t: t, panics: make(chan string, 10)}
	alive, cut := context.WithCancel(context.Background())
	env := &txn.Env{
		Cache: objects, Stores: []*cache.Store{store}, Transient: store, Memory: store.Budget(), Params: params,
		Stats: stats.NewRegistry(), Log: txlog.New(), Logger: slog.New(slog.DiscardHandler),
		Server: new(txn.Server), Alive: alive, OnPanic: func(report string) { f.panics <- report },
	}
	f.Server = New(env, proxy.New(env, proxy.Config{VCLs: f}))
	t.Cleanup(func() {
		cut() // whatever the test left open
		f.Shutdown()
		f.proxy.Wait()
		objects.Close()
		if n := f.holds.Load(); n != 0 {
			t.Errorf("%d holds on the VCL are left", n)
		}
		for len(f.panics) > 0 {
			t.Errorf("unexpected %s", <-f.panics)
		}
	})
	return f
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (f *fixture) Active(uint32) txn.VCL           { return f.Retain() }
func (f *fixture) Labelled(string, uint32) txn.VCL { return nil }
func (f *fixture) Name() string                    { return "test" }
func (f *fixture) DefaultBackend() vmod.Director   { return f.backend }
func (f *fixture) HasOwnHash() bool                { return false }
func (f *fixture) UsesESI() bool                   { return false }
func (f *fixture) Release()                        { f.holds.Add(-1) }

func (f *fixture) Retain() txn.VCL {
	f.holds.Add(1)
	return f
}

func (f *fixture) Call(sub txn.Sub, ctx *txn.Context) txn.Action {
	if action := f.hook(sub, ctx); action != txn.Continue {
		return action
	}
	switch sub {
	case txn.SubRecv:
		return txn.ActionHash
	case txn.SubHash:
		ctx.Req.HashData(ctx.Req.URL)
		return txn.ActionLookup
	case txn.SubMiss, txn.SubPass, txn.SubBackendFetch:
		return txn.ActionFetch
	case txn.SubPipe:
		return txn.ActionPipe
	default:
		return txn.ActionDeliver
	}
}
