package vcl

import (
	"cached/internal/txn"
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
