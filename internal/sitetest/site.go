package sitetest

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"time"

	"cached/cache"
	"cached/internal/backend"
	"cached/internal/invalidate"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/proxy"
	"cached/internal/server"
	"cached/internal/txn"
	"cached/internal/vcl"
	"cached/internal/vcl/registry"
	"cached/internal/wire/endpoint"
	"cached/memory"
	"cached/vmod"
)

// storeSize is the memory of each case's cache.
const storeSize = 256 << 20

// A site is a cache with a VCL and an origin, for the length of one case.
type site struct {
	env    *txn.Env
	cache  *cache.Cache
	vcls   *registry.Registry
	proxy  *proxy.Proxy
	server *server.Server
	pools  backend.Pools
	origin origin
	stop   context.CancelFunc

	// handled hears of the end of each request, and panics of each panic.
	handled chan stats.Handling
	panics  chan string
	last    *exchange
}

func newSite(sc *script, modules map[string]func() *vmod.Module) (*site, error) {
	s := &site{handled: make(chan stats.Handling, 1), panics: make(chan string, 1)}
	values, budget, config := sc.params.Values(), memory.New(storeSize), cache.DefaultConfig()
	config.BanCompat, config.TagHeaders, config.IgnoreAcceptEncoding = values.BanCompat, values.TagHeaders, values.HTTPGzipSupport
	s.cache = cache.New(config)
	s.env = &txn.Env{
		Cache: s.cache, Invalidator: &invalidate.Invalidator{Cache: s.cache}, Memory: budget,
		Stores: []*cache.Store{s.cache.AddStore("s0", budget)}, Transient: s.cache.AddStore("Transient", budget),
		Params: sc.params, Stats: stats.NewRegistry(), Log: txlog.New(), Logger: slog.New(slog.DiscardHandler),
		Server:  &txn.Server{Hostname: "cached", Identity: "cached", Resolver: endpoint.Offline{}},
		OnPanic: s.notePanic, OnDamage: s.notePanic,
	}
	s.env.Alive, s.stop = context.WithCancel(context.Background())
	s.vcls = registry.New(registry.Config{
		Params: sc.params, Stats: s.env.Stats, Stores: []string{"s0", "Transient"}, Modules: modules, OnPanic: s.notePanic, Resolver: endpoint.Offline{},
	})
	s.proxy = proxy.New(s.env, proxy.Config{VCLs: s.vcls, Observe: func(h stats.Handling) { s.handled <- h }})
	s.server = server.New(s.env, s.proxy)
	if err := s.load(sc); err != nil {
		s.stop()
		s.cache.Close()
		return nil, err
	}
	return s, nil
}

func (s *site) notePanic(report string) {
	select {
	case s.panics <- report:
	default:
	}
}

// load gives a bare include the file's own directory to be found in, as a deploy does.
func (s *site) load(sc *script) error {
	load := func(name, file string) error {
		file, err := filepath.Abs(file)
		if err != nil {
			return err
		}
		loader := s.vcls.Loader()
		loader.Path, loader.BareNames = append([]string{filepath.Dir(file)}, loader.Path...), false
		_, err = s.vcls.LoadWith(loader, name, "auto", func() (*vcl.Source, error) { return loader.Load(file) })
		return err
	}
	for i, label := range sc.labels {
		name := fmt.Sprint("labelled", i)
		if err := load(name, label[1]); err != nil {
			return err
		}
		if err := s.vcls.Label(label[0], name); err != nil {
			return err
		}
	}
	if err := load("boot", sc.vcl); err != nil {
		return err
	}
	if _, err := s.vcls.Use("boot"); err != nil {
		return err
	}
	return s.vcls.Start(s)
}

func (s *site) close() {
	s.stop()
	s.server.Shutdown()
	s.proxy.Wait()
	s.vcls.Stop()
	s.cache.Close()
}

// Init implements registry.Runtime.
func (s *site) Init(name string, program *vcl.Program) error {
	return program.Init(s.newContext(), backend.Env{VCL: name, Params: s.env.Params, Stats: s.env.Stats, Pools: &s.pools, Mock: s.origin.dial, OnPanic: s.notePanic})
}

// Fini implements registry.Runtime.
func (s *site) Fini(program *vcl.Program) { program.Fini(s.newContext()) }

func (s *site) newContext() *txn.Context {
	task := new(txn.Task)
	task.Begin(s.env, task, nil, time.Now())
	return &task.Context
}

func (s *site) invalidate(op invalidate.Op) error {
	batch := s.env.Invalidator.Begin(cache.Source{Who: "the case"})
	_, err := batch.Do(s.env.Alive, op)
	return errors.Join(err, batch.Commit())
}
