package vmod

import "slices"

// Function is a function, a constructor or a method.
type Function struct {
	Name   string
	Result Kind
	// Params are the parameters that are written in VCL.
	Params []*Spec
	// Subs is where a call is allowed.
	Subs Subs
	// Works is where a call can succeed. See [Function.MeantFor].
	Works Subs
	// Lacking is empty unless the function is from [Lacking].
	Lacking string

	bind func(Call) any
	// skipDry wraps what bind returns, so that it does nothing in a dry run.
	skipDry func(bound any) any
}

// Effect returns f as a function that changes something beyond its transaction. In a
// dry run it is not called, and gives the zero value of its result.
func (f Function) Effect() Function {
	bind := f.bind
	f.bind = func(call Call) any { return f.skipDry(bind(call)) }
	return f
}

// Only returns f as a function that a VCL may call only in subs.
func (f Function) Only(subs Subs) Function {
	f.Subs = subs
	return f
}

// Lacking declares a function or a method that a namesake of the module has, and this one
// has not. A VCL that calls it does not load, and is given the advice.
func Lacking(name, advice string) Function { return Function{Name: name, Lacking: advice} }

// MeantFor is [Function.Only] under the profiles whose Varnish refuses a misplaced call when a
// VCL loads. Under the others the call is made, and f must check [Context.In] itself.
func (f Function) MeantFor(subs Subs) Function {
	f.Works = subs
	return f
}

// Bind returns the func(Context) R that makes a call. It is for the compiler.
func (f Function) Bind(call Call) any { return f.bind(call) }

// FuncN declares a function with any number of parameters. For each call in a
// VCL, bind runs once, when the VCL loads. It gets the arguments with [Param.At], and returns
// what makes the call.
func FuncN[R any](name string, result Type[R], params []Parameter, bind func(Call) func(Context) R) Function {
	f := Function{Name: name, Result: Kind(result), Subs: AllSubs, Works: AllSubs, bind: func(call Call) any { return bind(call) }}
	f.skipDry = func(bound any) any {
		run := bound.(func(Context) R)
		return func(ctx Context) (result R) {
			if ctx.DryRun() {
				return result
			}
			return run(ctx)
		}
	}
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
func Func0[R any](name string, result Type[R], fn func(Context) R) Function {
	return FuncN(name, result, nil, func(Call) func(Context) R {
		return fn
	})
}

// Func1 declares a function with one parameter.
func Func1[A, R any](name string, result Type[R], a Param[A], fn func(Context, A) R) Function {
	return FuncN(name, result, []Parameter{a}, func(call Call) func(Context) R {
		a := a.At(call)
		return func(ctx Context) R { return fn(ctx, a(ctx)) }
	})
}

// Func2 declares a function with two parameters.
func Func2[A, B, R any](name string, result Type[R], a Param[A], b Param[B], fn func(Context, A, B) R) Function {
	return FuncN(name, result, []Parameter{a, b}, func(call Call) func(Context) R {
		a, b := a.At(call), b.At(call)
		return func(ctx Context) R { return fn(ctx, a(ctx), b(ctx)) }
	})
}

// Func3 declares a function with three parameters.
func Func3[A, B, C, R any](name string, result Type[R], a Param[A], b Param[B], c Param[C],
	fn func(Context, A, B, C) R,
) Function {
	return FuncN(name, result, []Parameter{a, b, c}, func(call Call) func(Context) R {
		a, b, c := a.At(call), b.At(call), c.At(call)
		return func(ctx Context) R { return fn(ctx, a(ctx), b(ctx), c(ctx)) }
	})
}

// Func4 declares a function with four parameters.
func Func4[A, B, C, D, R any](name string, result Type[R], a Param[A], b Param[B], c Param[C], d Param[D],
	fn func(Context, A, B, C, D) R,
) Function {
	return FuncN(name, result, []Parameter{a, b, c, d}, func(call Call) func(Context) R {
		a, b, c, d := a.At(call), b.At(call), c.At(call), d.At(call)
		return func(ctx Context) R { return fn(ctx, a(ctx), b(ctx), c(ctx), d(ctx)) }
	})
}

// Func5 declares a function with five parameters.
func Func5[A, B, C, D, E, R any](name string, result Type[R], a Param[A], b Param[B], c Param[C], d Param[D], e Param[E],
	fn func(Context, A, B, C, D, E) R,
) Function {
	return FuncN(name, result, []Parameter{a, b, c, d, e}, func(call Call) func(Context) R {
		a, b, c, d, e := a.At(call), b.At(call), c.At(call), d.At(call), e.At(call)
		return func(ctx Context) R { return fn(ctx, a(ctx), b(ctx), c(ctx), d(ctx), e(ctx)) }
	})
}

// Proc0 declares a function with no parameters and no result.
func Proc0(name string, fn func(Context)) Function {
	return Func0(name, Void, func(ctx Context) Nothing {
		fn(ctx)
		return Nothing{}
	})
}

// Proc1 declares a function with one parameter and no result.
func Proc1[A any](name string, a Param[A], fn func(Context, A)) Function {
	return Func1(name, Void, a, func(ctx Context, a A) Nothing {
		fn(ctx, a)
		return Nothing{}
	})
}

// Proc2 declares a function with two parameters and no result.
func Proc2[A, B any](name string, a Param[A], b Param[B], fn func(Context, A, B)) Function {
	return Func2(name, Void, a, b, func(ctx Context, a A, b B) Nothing {
		fn(ctx, a, b)
		return Nothing{}
	})
}

// Proc3 declares a function with three parameters and no result.
func Proc3[A, B, C any](name string, a Param[A], b Param[B], c Param[C],
	fn func(Context, A, B, C),
) Function {
	return Func3(name, Void, a, b, c, func(ctx Context, a A, b B, c C) Nothing {
		fn(ctx, a, b, c)
		return Nothing{}
	})
}

// Proc4 declares a function with four parameters and no result.
func Proc4[A, B, C, D any](name string, a Param[A], b Param[B], c Param[C], d Param[D],
	fn func(Context, A, B, C, D),
) Function {
	return Func4(name, Void, a, b, c, d, func(ctx Context, a A, b B, c C, d D) Nothing {
		fn(ctx, a, b, c, d)
		return Nothing{}
	})
}

// Class is a kind of object that "new" makes in vcl_init.
type Class struct {
	Constructor Function
	Methods     []Function
}

// NewClass declares a class whose objects are of type *T. Its constructor and methods
// are declared as functions are. The constructor has the name of the class and the
// result [Object], and each method has [Self] among its parameters.
func NewClass[T any](constructor Function, methods ...Function) Class {
	bind := constructor.bind
	constructor.bind = func(call Call) any {
		construct := bind(call).(func(Context) *T)
		_, place := call.Object()
		return func(ctx Context) Nothing {
			if object := construct(ctx); object != nil {
				*place = object
			}
			return Nothing{}
		}
	}
	return Class{constructor.Only(SubInit), methods}
}

// Object is the result type of a constructor. One that fails returns nil.
func Object[T any]() Type[*T] { return "INSTANCE" }

// Self declares the parameter through which a method gets its object, which is never nil.
func Self[T any]() Param[*T] {
	return Param[*T]{bind: func(call Call, _ *Spec) func(Context) *T {
		_, place := call.Object()
		return func(Context) *T { return (*place).(*T) }
	}}
}

// ObjectName declares a parameter through which a constructor gets the name after "new".
func ObjectName() Param[string] {
	return Param[string]{bind: func(call Call, _ *Spec) func(Context) string {
		name, _ := call.Object()
		return func(Context) string { return name }
	}}
}
