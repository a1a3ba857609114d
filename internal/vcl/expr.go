package vcl

import (
	"fmt"
	"net/netip"

	"cached/cache"
	"cached/internal/backend"
	"cached/internal/base/regex"
	"cached/internal/txn"
	"cached/internal/vcl/check"
	"cached/internal/vcl/syntax"
	"cached/internal/vmod"
)

// compileAs compiles an expression whose values are known to be of type T.
func compileAs[T any](c *compiler, e check.Expr) vmod.Expr[T] { return vmod.As[T](c.expr(e)) }

// value makes a closure a vmod.Value without its type being spelled out.
func value[T any](compute func(*txn.Context) T) vmod.Value { return vmod.Expr[T](compute) }

// apply returns the expression f(x).
func apply[X, R any](c *compiler, x check.Expr, f func(*txn.Context, X) R) vmod.Value {
	operand := compileAs[X](c, x)
	return value(func(ctx *txn.Context) R { return f(ctx, operand(ctx)) })
}

func (c *compiler) expr(e check.Expr) vmod.Value {
	switch e := e.(type) {
	case *check.Var:
		return c.variables[e.Variable].read
	case *check.Header:
		if e.Kind() == vmod.KindHeader {
			return vmod.Const(e.Header)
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

func (c *compiler) constant(e check.Expr) vmod.Value {
	switch e := e.(type) {
	case *check.Const[bool]:
		return vmod.Const(e.Value)
	case *check.Const[int64]:
		return vmod.Const(e.Value)
	case *check.Const[float64]:
		return vmod.Const(e.Value)
	case *check.Const[string]:
		return vmod.Const(e.Value)
	case *check.Const[[]byte]:
		return vmod.Const(e.Value)
	case *check.Const[netip.AddrPort]:
		return vmod.Const(e.Value)
	case *check.Const[*regex.Regexp]:
		return vmod.Const(e.Value)
	case *check.Const[*backend.Probe]:
		return vmod.Const(e.Value)
	case *check.BackendRef:
		if e.Backend == nil {
			return vmod.Const(c.backends[c.checked.Default])
		}
		return vmod.Const(c.backends[e.Backend])
	case *check.ACLRef:
		if c.acls[e.ACL] == nil {
			c.acls[e.ACL] = newACL(e.ACL)
		}
		return vmod.Const[vmod.AddressList](c.acls[e.ACL])
	case *check.StoreRef:
		return vmod.Const(c.host.FindStore(e.Name))
	}
	panic(fmt.Sprintf("vcl: no code for expression %T", e))
}

func readHeader(ref vmod.HeaderRef) vmod.Expr[vmod.Str] {
	name := ref.Name
	if ref.Owner == vmod.OwnerObj {
		return func(ctx *txn.Context) (s vmod.Str) {
			s.Text, s.IsSet = ctx.Req.Object.Header(name, 0)
			return s
		}
	}
	return func(ctx *txn.Context) (s vmod.Str) {
		s.Text, s.IsSet = ref.Message(ctx).Header.Get(name)
		return s
	}
}

func (c *compiler) arithmetic(e *check.Arithmetic) vmod.Value {
	if check.IsInteger(e.X.Kind()) {
		return integerOperation(e.Op, compileAs[int64](c, e.X), compileAs[int64](c, e.Y))
	}
	result := operation(e.Op, compileAs[float64](c, e.X), compileAs[float64](c, e.Y))
	if e.Kind() == vmod.KindBytes {
		return value(func(ctx *txn.Context) int64 {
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

func operation[N int64 | float64](op syntax.Kind, x, y vmod.Expr[N]) vmod.Expr[N] {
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

func integerOperation(op syntax.Kind, x, y vmod.Expr[int64]) vmod.Expr[int64] {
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

func (c *compiler) negate(x check.Expr) vmod.Value {
	switch {
	case x.Kind() == vmod.KindBool:
		holds := compileAs[bool](c, x)
		return value(func(ctx *txn.Context) bool { return !holds(ctx) })
	case check.IsInteger(x.Kind()):
		return apply(c, x, func(_ *txn.Context, n int64) int64 { return -n })
	}
	return apply(c, x, func(_ *txn.Context, r float64) float64 { return -r })
}

func (c *compiler) logical(e *check.Logical) vmod.Value {
	operands := make([]vmod.Expr[bool], len(e.Operands))
	for i, operand := range e.Operands {
		operands[i] = compileAs[bool](c, operand)
	}
	decisive := e.Op == syntax.Or
	return value(func(ctx *txn.Context) bool {
		for _, operand := range operands {
			if operand(ctx) == decisive {
				return decisive
			}
		}
		return !decisive
	})
}

func (c *compiler) compare(e *check.Compare) vmod.Expr[bool] {
	switch e.X.Kind() {
	case vmod.KindString:
		return c.compareStrings(e)
	case vmod.KindInt, vmod.KindBytes:
		return order(e.Op, compileAs[int64](c, e.X), compileAs[int64](c, e.Y))
	case vmod.KindBool:
		return equality(e.Op, compileAs[bool](c, e.X), compileAs[bool](c, e.Y))
	case vmod.KindIP:
		return equality(e.Op, c.address(e.X), c.address(e.Y))
	case vmod.KindBackend:
		return equality(e.Op, compileAs[txn.Director](c, e.X), compileAs[txn.Director](c, e.Y))
	case vmod.KindACL:
		return equality(e.Op, compileAs[vmod.AddressList](c, e.X), compileAs[vmod.AddressList](c, e.Y))
	case vmod.KindProbe:
		return equality(e.Op, compileAs[*backend.Probe](c, e.X), compileAs[*backend.Probe](c, e.Y))
	case vmod.KindStevedore:
		return equality(e.Op, compileAs[*cache.Store](c, e.X), compileAs[*cache.Store](c, e.Y))
	default:
		return order(e.Op, compileAs[float64](c, e.X), compileAs[float64](c, e.Y))
	}
}

func equality[T comparable](op syntax.Kind, x, y vmod.Expr[T]) vmod.Expr[bool] {
	want := op == syntax.Equal
	return func(ctx *txn.Context) bool { return (x(ctx) == y(ctx)) == want }
}

func order[T int64 | float64 | string](op syntax.Kind, x, y vmod.Expr[T]) vmod.Expr[bool] {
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
func (c *compiler) address(e check.Expr) vmod.Expr[netip.Addr] {
	ip := compileAs[netip.AddrPort](c, e)
	return func(ctx *txn.Context) netip.Addr {
		addr := ip(ctx).Addr()
		if !addr.IsValid() {
			ctx.Fail("Illegal IP: the address is unset")
		}
		return addr.WithZone("")
	}
}

func (c *compiler) match(e *check.Match) vmod.Expr[bool] {
	if e.X.Kind() == vmod.KindString {
		return c.matchPattern(e)
	}
	ip, list := c.address(e.X), compileAs[vmod.AddressList](c, e.Pattern)
	return func(ctx *txn.Context) bool { return list(ctx).Match(ctx, ip(ctx)) }
}

func (c *compiler) call(e *check.Call) vmod.Value {
	if e.Object == nil {
		return c.bind(e)
	}
	cell := c.cells[e.Object]
	// Only vcl_init, and vcl_fini after it failed, can reach an object too early.
	return c.bind(e).When(func(ctx *txn.Context) bool {
		if !cell.Filled() {
			ctx.Fail("Object %s not initialized", e.Object.Name)
		}
		return cell.Filled()
	})
}

func (c *compiler) bind(e *check.Call) vmod.Value {
	site := vmod.Site{Program: c.shared, Args: make([]vmod.Value, len(e.Args)), FirstTerms: map[int]vmod.Value{}}
	if e.Object != nil {
		site.Object, site.Self = e.Object.Name, c.cells[e.Object].Object()
	}
	for i, arg := range e.Args {
		if joined, ok := arg.(*check.Concat); ok {
			parts := c.texts(joined.Parts)
			site.Args[i], site.FirstTerms[i] = join(parts), parts[0]
		} else if arg != nil {
			site.Args[i] = c.expr(arg)
		}
	}
	return e.Function.Bind(site)
}
