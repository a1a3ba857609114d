package vcl

import (
	"fmt"
	"net/netip"
	"slices"

	"cached/cache"
	"cached/internal/backend"
	"cached/internal/txn"
	"cached/internal/vcl/check"
	"cached/internal/vcl/syntax"
	"cached/vmod"
)

// expr computes a value in a transaction.
type expr[T any] func(*txn.Context) T

// value is an expr of any type. It exists only while a VCL loads.
type value interface {
	// effect returns a function that computes the value and drops it.
	effect() func(*txn.Context)
	// when returns a value that is zero, and is not computed, unless cond holds.
	when(cond expr[bool]) value
	// passTo sets dst, a *func(vmod.Context) T, to compute the value for a module.
	passTo(dst any)
}

func (e expr[T]) effect() func(*txn.Context) {
	return func(ctx *txn.Context) { e(ctx) }
}

func (e expr[T]) when(cond expr[bool]) value {
	return valueOf(func(ctx *txn.Context) (result T) {
		if cond(ctx) {
			result = e(ctx)
		}
		return result
	})
}

func (e expr[T]) passTo(dst any) {
	*dst.(*func(vmod.Context) T) = func(ctx vmod.Context) T { return e(txn.Of(ctx)) }
}

// valueOf makes a closure a value without its type being spelled out.
func valueOf[T any](compute func(*txn.Context) T) value { return expr[T](compute) }

// always returns the expr of a constant.
func always[T any](result T) expr[T] {
	return func(*txn.Context) T { return result }
}

// as returns the expr in v, converting between the two forms of STRING. The
// checker has made sure of the type, so any other mismatch is a bug and panics.
func as[T any](v value) expr[T] {
	if e, ok := v.(expr[T]); ok {
		return e
	}
	switch e := v.(type) {
	case expr[vmod.Str]:
		v = valueOf(func(ctx *txn.Context) string { return e(ctx).Text })
	case expr[string]:
		v = valueOf(func(ctx *txn.Context) vmod.Str { return vmod.Set(e(ctx)) })
	}
	return v.(expr[T])
}

// compileAs compiles an expression whose values are known to be of type T.
func compileAs[T any](c *compiler, e check.Expr) expr[T] { return as[T](c.expr(e)) }

// apply returns the expression f(x).
func apply[X, R any](c *compiler, x check.Expr, f func(*txn.Context, X) R) value {
	operand := compileAs[X](c, x)
	return valueOf(func(ctx *txn.Context) R { return f(ctx, operand(ctx)) })
}

func (c *compiler) expr(e check.Expr) value {
	switch e := e.(type) {
	case *check.Var:
		return c.variables[e.Variable].read
	case *check.Header:
		if e.Kind() == check.KindHeader {
			return always(e.Header)
		}
		return readHeader(e.Header)
	case *check.Convert:
		return c.convert(e)
	case *check.Concat:
		return c.text(e)
	case *check.Arithmetic:
		return c.arithmetic(e)
	case *check.Negate:
		return c.negate(e.X)
	case *check.Logical:
		return c.logical(e)
	case *check.Compare:
		return c.compare(e)
	case *check.Match:
		return c.match(e)
	case *check.Regsub:
		return c.regsub(e)
	case *check.Call:
		return c.call(e)
	default:
		return c.constant(e)
	}
}

func (c *compiler) constant(e check.Expr) value {
	switch e := e.(type) {
	case *check.Const[bool]:
		return always(e.Value)
	case *check.Const[int64]:
		return always(e.Value)
	case *check.Const[float64]:
		return always(e.Value)
	case *check.Const[string]:
		return always(e.Value)
	case *check.Const[[]byte]:
		return always(e.Value)
	case *check.Const[netip.AddrPort]:
		return always(e.Value)
	case *check.Const[vmod.Regexp]:
		return always(e.Value)
	case *check.Const[*backend.Probe]:
		return always(e.Value)
	case *check.BackendRef:
		if e.Backend == nil {
			return always(c.backends[c.checked.Default])
		}
		return always(c.backends[e.Backend])
	case *check.ACLRef:
		return always(c.acls.get(e.ACL))
	case *check.Const[*check.Sub]:
		return c.subroutine(e.Value)
	case *check.StoreRef:
		return always(c.host.FindStore(e.Name))
	}
	panic(fmt.Sprintf("vcl: no code for expression %T", e))
}

func readHeader(ref txn.HeaderRef) expr[vmod.Str] {
	name := ref.Name
	if ref.IsStored() {
		return func(ctx *txn.Context) (s vmod.Str) {
			s.Text, s.IsSet = ref.Object(ctx).Header(name, 0)
			return s
		}
	}
	return func(ctx *txn.Context) (s vmod.Str) {
		s.Text, s.IsSet = ref.Message(ctx).Header.Get(name)
		return s
	}
}

func (c *compiler) arithmetic(e *check.Arithmetic) value {
	if check.IsInteger(e.X.Kind()) {
		return integerOperation(e.Op, compileAs[int64](c, e.X), compileAs[int64](c, e.Y))
	}
	result := operation(e.Op, compileAs[float64](c, e.X), compileAs[float64](c, e.Y))
	if e.Kind() == check.KindBytes {
		return valueOf(func(ctx *txn.Context) int64 {
			// Go leaves the conversion of what does not fit to the processor.
			size := result(ctx)
			if !(size > -1<<63 && size < 1<<63) {
				ctx.Fail("BYTES overflow (%g)", size)
				return 0
			}
			return int64(size)
		})
	}
	return result
}

func operation[N int64 | float64](op syntax.Kind, x, y expr[N]) expr[N] {
	switch op {
	case syntax.Plus:
		return func(ctx *txn.Context) N { return x(ctx) + y(ctx) }
	case syntax.Minus:
		return func(ctx *txn.Context) N { return x(ctx) - y(ctx) }
	case syntax.Times:
		return func(ctx *txn.Context) N { return x(ctx) * y(ctx) }
	default:
		return func(ctx *txn.Context) N { return x(ctx) / y(ctx) }
	}
}

func integerOperation(op syntax.Kind, x, y expr[int64]) expr[int64] {
	if op != syntax.Divide && op != syntax.Modulo {
		return operation(op, x, y)
	}
	divisor := func(ctx *txn.Context) int64 {
		n := y(ctx)
		if n == 0 {
			ctx.Fail("Division by zero")
			return 1
		}
		return n
	}
	if op == syntax.Modulo {
		return func(ctx *txn.Context) int64 { return x(ctx) % divisor(ctx) }
	}
	return operation(op, x, divisor)
}

func (c *compiler) negate(x check.Expr) value {
	switch {
	case x.Kind() == check.KindBool:
		holds := compileAs[bool](c, x)
		return valueOf(func(ctx *txn.Context) bool { return !holds(ctx) })
	case check.IsInteger(x.Kind()):
		return apply(c, x, func(_ *txn.Context, n int64) int64 { return -n })
	}
	return apply(c, x, func(_ *txn.Context, r float64) float64 { return -r })
}

func (c *compiler) logical(e *check.Logical) value {
	operands := make([]expr[bool], len(e.Operands))
	for i, operand := range e.Operands {
		operands[i] = compileAs[bool](c, operand)
	}
	decisive := e.Op == syntax.Or
	return valueOf(func(ctx *txn.Context) bool {
		for _, operand := range operands {
			if operand(ctx) == decisive {
				return decisive
			}
		}
		return !decisive
	})
}

func (c *compiler) compare(e *check.Compare) expr[bool] {
	switch e.X.Kind() {
	case check.KindString:
		return c.compareStrings(e)
	case check.KindInt, check.KindBytes:
		return order(e.Op, compileAs[int64](c, e.X), compileAs[int64](c, e.Y))
	case check.KindBool:
		return equality(e.Op, compileAs[bool](c, e.X), compileAs[bool](c, e.Y))
	case check.KindIP:
		return equality(e.Op, c.address(e.X), c.address(e.Y))
	case check.KindBackend:
		return equality(e.Op, compileAs[vmod.Director](c, e.X), compileAs[vmod.Director](c, e.Y))
	case check.KindACL:
		return equality(e.Op, compileAs[*acl](c, e.X), compileAs[*acl](c, e.Y))
	case check.KindProbe:
		return equality(e.Op, compileAs[*backend.Probe](c, e.X), compileAs[*backend.Probe](c, e.Y))
	case check.KindStore:
		return equality(e.Op, compileAs[*cache.Store](c, e.X), compileAs[*cache.Store](c, e.Y))
	default:
		return order(e.Op, compileAs[float64](c, e.X), compileAs[float64](c, e.Y))
	}
}

func equality[T comparable](op syntax.Kind, x, y expr[T]) expr[bool] {
	want := op == syntax.Equal
	return func(ctx *txn.Context) bool { return (x(ctx) == y(ctx)) == want }
}

func order[T int64 | float64 | string](op syntax.Kind, x, y expr[T]) expr[bool] {
	switch op {
	case syntax.Less:
		return func(ctx *txn.Context) bool { return x(ctx) < y(ctx) }
	case syntax.LessEqual:
		return func(ctx *txn.Context) bool { return x(ctx) <= y(ctx) }
	case syntax.Greater:
		return func(ctx *txn.Context) bool { return x(ctx) > y(ctx) }
	case syntax.GreaterEqual:
		return func(ctx *txn.Context) bool { return x(ctx) >= y(ctx) }
	default:
		return equality(op, x, y)
	}
}

// address compiles an IP for comparing and matching, in which its port has no part.
func (c *compiler) address(e check.Expr) expr[netip.Addr] {
	ip := compileAs[netip.AddrPort](c, e)
	return func(ctx *txn.Context) netip.Addr {
		addr := ip(ctx).Addr()
		if !addr.IsValid() {
			ctx.Fail("Illegal IP: the address is unset")
		}
		return addr.WithZone("")
	}
}

func (c *compiler) match(e *check.Match) expr[bool] {
	if e.X.Kind() == check.KindString {
		return c.matchPattern(e)
	}
	ip, list := c.address(e.X), compileAs[*acl](c, e.Pattern)
	return func(ctx *txn.Context) bool { return list(ctx).match(ctx, ip(ctx)) }
}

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
	case func(vmod.Context) vmod.HeaderRef:
		return headerResult(result)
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
	case *func(vmod.Context) vmod.AddressList:
		*dst = aclArgument(arg[0])
	case *func(vmod.Context) vmod.HealthCheck:
		*dst = probeArgument(arg[0])
	case *func(vmod.Context) txn.Joined:
		var first func(vmod.Context) string
		as[string](arg[len(arg)-1]).passTo(&first)
		text := as[string](arg[0])
		*dst = func(ctx vmod.Context) txn.Joined { return txn.Joined{Text: text(txn.Of(ctx)), First: first} }
	default:
		passPublic(arg[0], dst)
	}
}
