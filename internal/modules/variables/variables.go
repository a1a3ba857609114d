// Package variables is the VCL module var, with the interface of its namesake in varnish-modules.
//
// A transaction's variables need no lock. The global ones are shared by all VCLs, under one.
package variables

import (
	"net/netip"
	"sync"

	"cached/vmod"
)

// Module declares var.
func Module() *vmod.Module {
	m := new(module)
	key, value := vmod.String.Param("key"), vmod.Text.Param("value")
	functions := []vmod.Function{
		vmod.Proc0("clear", func(ctx vmod.Context) { m.scope(ctx).clear() }),
		vmod.Proc2("global_set", vmod.String.Param(""), vmod.String.Param(""), func(ctx vmod.Context, key, value vmod.Str) {
			m.globals.set(ctx, key, value)
		}).Effect(),
		vmod.Func1("global_get", vmod.String, vmod.String.Param(""), func(_ vmod.Context, key vmod.Str) vmod.Str { return m.globals.get(key) }),
	}
	for _, suffix := range []string{"", "_string"} {
		functions = append(functions,
			vmod.Proc2("set"+suffix, key, value, func(ctx vmod.Context, key vmod.Str, text string) {
				m.assign(ctx, key, vmod.Kind(vmod.String)).text = vmod.Set(text)
			}),
			getter(m, "get"+suffix, vmod.String, func(v *variable) *vmod.Str { return &v.text }))
	}
	functions = typed(functions, m, "int", vmod.Int, func(v *variable) *int64 { return &v.integer })
	functions = typed(functions, m, "real", vmod.Real, func(v *variable) *float64 { return &v.number })
	functions = typed(functions, m, "duration", vmod.Duration, func(v *variable) *float64 { return &v.number })
	functions = typed(functions, m, "ip", vmod.IP, func(v *variable) *netip.AddrPort { return &v.ip })
	functions = typed(functions, m, "backend", vmod.Backend, func(v *variable) *vmod.Director { return &v.backend })
	return &vmod.Module{Name: "var", Functions: functions, Init: func(ctx vmod.Context) {
		m.globals = vmod.Share(ctx.Loading(), newGlobals)
	}}
}

// typed adds the setter and the getter of one type, whose values are kept in field.
func typed[T any](functions []vmod.Function, m *module, name string, t vmod.Type[T], field func(*variable) *T) []vmod.Function {
	set := func(ctx vmod.Context, key vmod.Str, value T) { *field(m.assign(ctx, key, vmod.Kind(t))) = value }
	return append(functions, vmod.Proc2("set_"+name, vmod.String.Param("key"), t.Param("value"), set), getter(m, "get_"+name, t, field))
}

func getter[T any](m *module, name string, t vmod.Type[T], field func(*variable) *T) vmod.Function {
	return vmod.Func1(name, t, vmod.String.Param("key"), func(ctx vmod.Context, key vmod.Str) (value T) {
		if v := m.scope(ctx).find(key); v != nil && key.IsSet && v.kind == vmod.Kind(t) {
			value = *field(v)
		}
		return value
	})
}

type module struct {
	globals *globals
	scopes  sync.Pool // so that a hit allocates nothing
}

// A variable has a field for each type, since boxing its value would allocate.
type variable struct {
	key     vmod.Str
	kind    vmod.Kind
	text    vmod.Str
	integer int64
	number  float64
	ip      netip.AddrPort
	backend vmod.Director
}

// scope is the variables of one transaction. VCL has no loops, so they are few.
type scope struct {
	list []variable
	pool *sync.Pool
}

func (m *module) scope(ctx vmod.Context) *scope {
	s, ok := ctx.State(m).(*scope)
	if ok {
		return s
	}
	s, ok = m.scopes.Get().(*scope)
	if !ok {
		s = &scope{pool: &m.scopes}
	}
	ctx.SetState(m, s)
	return s
}

// assign returns the variable with that key, emptied for a value of that kind.
func (m *module) assign(ctx vmod.Context, key vmod.Str, kind vmod.Kind) *variable {
	s := m.scope(ctx)
	v := s.find(key)
	if v == nil {
		s.list = append(s.list, variable{})
		v = &s.list[len(s.list)-1]
	}
	*v = variable{key: key, kind: kind}
	return v
}

func (s *scope) find(key vmod.Str) *variable {
	for i := range s.list {
		if s.list[i].key == key {
			return &s.list[i]
		}
	}
	return nil
}

func (s *scope) clear() {
	clear(s.list)
	s.list = s.list[:0]
}

// Finish implements vmod.Finisher.
func (s *scope) Finish(vmod.Context) {
	s.clear()
	s.pool.Put(s)
}
