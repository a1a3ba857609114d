package vmod

import (
	"slices"

	"cached/internal/txn"
)

// Function is a function, a constructor or a method.
type Function struct {
	Name   string
	Result Kind
	// Params are the parameters that are written in VCL.
	Params []*Spec
	// Subs is where a call is allowed.
	Subs Subs

	bind func(*Site) Value
}

// Only returns f as a function that the checker refuses outside subs.
func (f Function) Only(subs Subs) Function {
	f.Subs = subs
	return f
}

// Bind returns the closure that makes the call s.
func (f Function) Bind(s Site) Value {
	s.specs = f.Params
	return f.bind(&s)
}

// FuncN declares a function with any number of parameters. For each call in a
// VCL, bind runs once, gets the arguments with Param.At and returns the closure.
func FuncN[R any](name string, result Type[R], params []Parameter, bind func(*Site) Expr[R]) Function {
	f := Function{Name: name, Result: Kind(result), Subs: AllSubs, bind: func(s *Site) Value { return bind(s) }}
	for _, p := range params {
		spec := p.spec()
		if spec == nil {
			continue
		}
		if slices.Contains(f.Params, spec) {
			panic("vmod: " + name + " uses one Param for two parameters")
		}
		f.Params = append(f.Params, spec)
	}
	return f
}

// Func0 declares a function with no parameters.
func Func0[R any](name string, result Type[R], fn func(*txn.Context) R) Function {
	return FuncN(name, result, nil, func(*Site) Expr[R] {
		return fn
	})
}

// Func1 declares a function with one parameter.
func Func1[A, R any](name string, result Type[R], a Param[A], fn func(*txn.Context, A) R) Function {
	return FuncN(name, result, []Parameter{a}, func(s *Site) Expr[R] {
		a := a.At(s)
		return func(ctx *txn.Context) R { return fn(ctx, a(ctx)) }
	})
}

// Func2 declares a function with two parameters.
func Func2[A, B, R any](name string, result Type[R], a Param[A], b Param[B], fn func(*txn.Context, A, B) R) Function {
	return FuncN(name, result, []Parameter{a, b}, func(s *Site) Expr[R] {
		a, b := a.At(s), b.At(s)
		return func(ctx *txn.Context) R { return fn(ctx, a(ctx), b(ctx)) }
	})
}

// Func3 declares a function with three parameters.
func Func3[A, B, C, R any](name string, result Type[R], a Param[A], b Param[B], c Param[C],
	fn func(*txn.Context, A, B, C) R,
) Function {
	return FuncN(name, result, []Parameter{a, b, c}, func(s *Site) Expr[R] {
		a, b, c := a.At(s), b.At(s), c.At(s)
		return func(ctx *txn.Context) R { return fn(ctx, a(ctx), b(ctx), c(ctx)) }
	})
}

// Func4 declares a function with four parameters.
func Func4[A, B, C, D, R any](name string, result Type[R], a Param[A], b Param[B], c Param[C], d Param[D],
	fn func(*txn.Context, A, B, C, D) R,
) Function {
	return FuncN(name, result, []Parameter{a, b, c, d}, func(s *Site) Expr[R] {
		a, b, c, d := a.At(s), b.At(s), c.At(s), d.At(s)
		return func(ctx *txn.Context) R { return fn(ctx, a(ctx), b(ctx), c(ctx), d(ctx)) }
	})
}

// Proc0 declares a function with no parameters and no result.
func Proc0(name string, fn func(*txn.Context)) Function {
	return FuncN(name, Void, nil, func(*Site) Expr[Nothing] {
		return func(ctx *txn.Context) Nothing {
			fn(ctx)
			return Nothing{}
		}
	})
}

// Proc1 declares a function with one parameter and no result.
func Proc1[A any](name string, a Param[A], fn func(*txn.Context, A)) Function {
	return FuncN(name, Void, []Parameter{a}, func(s *Site) Expr[Nothing] {
		a := a.At(s)
		return func(ctx *txn.Context) Nothing {
			fn(ctx, a(ctx))
			return Nothing{}
		}
	})
}

// Proc2 declares a function with two parameters and no result.
func Proc2[A, B any](name string, a Param[A], b Param[B], fn func(*txn.Context, A, B)) Function {
	return FuncN(name, Void, []Parameter{a, b}, func(s *Site) Expr[Nothing] {
		a, b := a.At(s), b.At(s)
		return func(ctx *txn.Context) Nothing {
			fn(ctx, a(ctx), b(ctx))
			return Nothing{}
		}
	})
}

// Proc3 declares a function with three parameters and no result.
func Proc3[A, B, C any](name string, a Param[A], b Param[B], c Param[C],
	fn func(*txn.Context, A, B, C),
) Function {
	return FuncN(name, Void, []Parameter{a, b, c}, func(s *Site) Expr[Nothing] {
		a, b, c := a.At(s), b.At(s), c.At(s)
		return func(ctx *txn.Context) Nothing {
			fn(ctx, a(ctx), b(ctx), c(ctx))
			return Nothing{}
		}
	})
}
