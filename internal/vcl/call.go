package vcl

import (
	"fmt"
	"net/netip"
	"slices"

	"cached/internal/txn"
	"cached/internal/vcl/check"
	"cached/vmod"
)

func (c *compiler) call(e *check.Call) value {
	if e.Object == nil {
		return c.bind(e)
	}
	place := c.objects[e.Object]
	// Only vcl_init, and vcl_fini after it failed, can reach an object too early.
	return c.bind(e).when(func(ctx *txn.Context) bool {
		if *place == nil {
			ctx.Fail("Object %s not initialized", e.Object.Name)
		}
		return *place != nil
	})
}

// bind gives a module's function its arguments, and returns its result.
func (c *compiler) bind(e *check.Call) value {
	s := &site{compiler: c, call: e, args: make([][]value, len(e.Args))}
	for i, arg := range e.Args {
		if joined, ok := arg.(*check.Concat); ok {
			parts := c.texts(joined.Parts)
			s.args[i] = []value{join(parts), parts[0]}
		} else if arg != nil {
			s.args[i] = []value{c.expr(arg)}
		}
	}
	switch result := e.Function.Bind(s).(type) {
	case func(vmod.Context) vmod.Nothing:
		return resultOf(result)
	case func(vmod.Context) bool:
		return resultOf(result)
	case func(vmod.Context) int64:
		return resultOf(result)
	case func(vmod.Context) float64:
		return resultOf(result)
	case func(vmod.Context) string:
		return resultOf(result)
	case func(vmod.Context) vmod.Str:
		return resultOf(result)
	case func(vmod.Context) []byte:
		return resultOf(result)
	case func(vmod.Context) netip.AddrPort:
		return resultOf(result)
	case func(vmod.Context) vmod.Director:
		return resultOf(result)
	case func(vmod.Context) vmod.Regexp:
		return resultOf(result)
	default:
		panic(fmt.Sprintf("vcl: function %s is a %T, whose result VCL has no type for", e.Function.Name, result))
	}
}

func resultOf[T any](call func(vmod.Context) T) expr[T] {
	return func(ctx *txn.Context) T { return call(ctx) }
}

// site implements vmod.Call.
type site struct {
	compiler *compiler
	call     *check.Call
	// args holds, for each parameter, nothing if its argument is left out. Otherwise it
	// holds the argument, followed by the first term if that is a concatenation.
	args [][]value
}

func (s *site) Version() int { return s.compiler.checked.Version }

func (s *site) Object() (name string, place *any) {
	return s.call.Object.Name, s.compiler.objects[s.call.Object]
}

func (s *site) Argument(p *vmod.Spec, dst any) {
	arg := s.args[slices.Index(s.call.Function.Params, p)]
	if arg == nil {
		return
	}
	switch dst := dst.(type) {
	case *func(vmod.Context) string:
		as[string](arg[0]).passTo(dst)
	case *func(vmod.Context) vmod.Str:
		as[vmod.Str](arg[0]).passTo(dst)
	case *func(vmod.Context) txn.Joined:
		var first func(vmod.Context) string
		as[string](arg[len(arg)-1]).passTo(&first)
		text := as[string](arg[0])
		*dst = func(ctx vmod.Context) txn.Joined { return txn.Joined{Text: text(txn.Of(ctx)), First: first} }
	default:
		arg[0].passTo(dst)
	}
}
