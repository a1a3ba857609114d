package proxy

import (
	"context"

	"cached/cache"
	"cached/internal/txlog"
	"cached/internal/txn"
)

// host is the part of txn.Host that needs no transaction, and so all of it for
// vcl_init and vcl_fini.
type host struct {
	proxy *Proxy
}

// Host returns the host for the contexts of vcl_init and vcl_fini.
// Those outlast Shutdown, and so need a context of their own.
func (p *Proxy) Host(alive context.Context) txn.Host { return housekeeper{host{p}, alive} }

type housekeeper struct {
	host
	alive context.Context
}

func (h housekeeper) Alive() context.Context { return h.alive }

func (h host) Cache() *cache.Cache { return h.proxy.config.Cache }

func (h host) Source(ctx *txn.Context) cache.Source {
	who := ctx.Sub.String()
	if ctx.Policy != nil {
		who = ctx.Policy.Name() + " " + who
	}
	if ctx.Session != nil {
		who += " for " + ctx.Session.ClientIP
	}
	return cache.Source{Who: who}
}

func (h host) FindStore(name string) *cache.Store {
	for _, store := range h.proxy.config.Stores {
		if store.Name() == name {
			return store
		}
	}
	if transient := h.proxy.config.Transient; transient.Name() == name {
		return transient
	}
	return h.proxy.config.StoreAliases[name]
}

func (host) CacheRequestBody(ctx *txn.Context, _ int64) int64 {
	ctx.Log.Text(txlog.VCLError, "req.body can only be cached in vcl_recv{}")
	return -1
}

func (host) Rollback(ctx *txn.Context) { ctx.Fail("Cannot rollback in %s {}", ctx.Sub) }

func (host) Timestamp(*txn.Context, string) {}

func (host) Filters(*txn.Context) string { return "" }

func (h host) Alive() context.Context { return h.proxy.alive }
