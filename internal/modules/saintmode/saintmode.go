// Package saintmode is the VCL module that keeps a backend from being asked again for an object
// that it has failed to serve. It has the interface of the module of that name in varnish-modules.
//
// A VCL's directors are made in vcl_init, and each has a lock for its list, which is a leaf.
package saintmode

import (
	"fmt"
	"slices"
	"strings"

	"cached/vmod"
)

// Module declares saintmode.
func Module() *vmod.Module {
	m := new(module)
	self, expires := vmod.Self[director](), vmod.Duration.Param("expires")
	count := func(_ vmod.Context, d *director) int64 { return d.count() }
	return &vmod.Module{
		Name: "saintmode",
		Init: func(ctx vmod.Context) { *m = module{account: ctx.Loading().NewAccount()} },
		Functions: []vmod.Function{
			vmod.Proc1("denylist", expires, m.denylist).Effect(),
			vmod.Proc1("blacklist", expires, m.denylist).Effect(),
			vmod.Func0("status", vmod.Text, m.status),
		},
		Classes: []vmod.Class{vmod.NewClass[director](
			vmod.Func3("saintmode", vmod.Object[director](), vmod.ObjectName(), vmod.Backend.Param("backend"), vmod.Int.Param("threshold"), m.newDirector),
			vmod.Func1("backend", vmod.Backend, self, func(_ vmod.Context, d *director) vmod.Director { return d.listed }),
			vmod.Func1("denylist_count", vmod.Int, self, count),
			vmod.Func1("blacklist_count", vmod.Int, self, count),
			vmod.Func1("is_healthy", vmod.Bool, self, func(ctx vmod.Context, d *director) bool { return d.healthyFor(ctx, true) }),
		)},
	}
}

type module struct {
	account   vmod.Account
	directors []*director
}

func (m *module) newDirector(ctx vmod.Context, name string, backend vmod.Director, threshold int64) *director {
	switch {
	case backend == nil:
		ctx.Fail("saintmode %s: the backend is none", name)
	case threshold < 0:
		ctx.Fail("saintmode %s: the threshold is negative", name)
	}
	if ctx.Failed() {
		return nil
	}
	d := &director{name: name, backend: backend, threshold: threshold, account: m.account}
	d.listed = ctx.Loading().Backends().AddDirector("saintmode", d)
	m.directors = append(m.directors, d)
	return d
}

// answering returns the director that the fetch went through, or else one around the backend that answered.
func (m *module) answering(ctx vmod.Context) *director {
	route := ctx.Route()
	for _, step := range slices.Backward(route) {
		if i := slices.IndexFunc(m.directors, func(d *director) bool { return d.listed == step }); i >= 0 {
			return m.directors[i]
		}
	}
	for _, d := range m.directors {
		if len(route) > 0 && d.backend == route[len(route)-1] {
			return d
		}
	}
	return nil
}

func (m *module) denylist(ctx vmod.Context, seconds float64) {
	key, _ := ctx.CacheKey()
	switch d := m.answering(ctx); {
	case ctx.Failed():
	case !ctx.In(vmod.SubBackendResponse):
		ctx.WriteLog(vmod.TagError, "saintmode.denylist() works only in vcl_backend_response")
	case d == nil:
		ctx.WriteLog(vmod.TagError, "saintmode.denylist(): no saintmode director has this backend")
	default:
		listed := d.deny(key, seconds)
		if listed {
			ctx.WriteLog(vmod.TagLog, fmt.Sprintf("saintmode: object put on denylist for backend %s for %.2f seconds", d.backend.Name(), seconds))
		} else {
			ctx.WriteLog(vmod.TagError, "saintmode.denylist(): no room in the memory that -s allows")
		}
	}
}

// status has the layout of varnish-modules, with its numbers in quotes.
func (m *module) status(vmod.Context) string {
	lines := make([]string, len(m.directors))
	for i, d := range m.directors {
		lines[i] = fmt.Sprintf("\n\t\t{ \"name\": %q, \"backend\": %q, \"count\": \"%d\", \"threshold\": \"%d\" }", d.name, d.backend.Name(), d.count(), d.threshold)
	}
	return "{\n\t\"saintmode\": [" + strings.Join(lines, ",") + "\n\t]\n}\n"
}
