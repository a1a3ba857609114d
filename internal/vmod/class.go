package vmod

import "cached/internal/txn"

// Class is a kind of object that "new" makes in vcl_init.
//
// Its constructor and methods are declared as functions are. The constructor has
// the class's name and the result Object[T](), and a method has Self[T]() among
// its parameters:
//
//	vmod.NewClass[counter](
//		vmod.Func1("counter", vmod.Object[counter](), vmod.Int.Param("start"), newCounter),
//		vmod.Func1("next", vmod.Int, vmod.Self[counter](), next),
//	)
type Class struct {
	Constructor Function
	Methods     []Function
	// NewCell makes the place for one object.
	NewCell func() Cell
}

// NewClass declares a class whose objects are of type *T.
func NewClass[T any](constructor Function, methods ...Function) Class {
	return Class{
		Constructor: constructor.Only(In(txn.SubInit)),
		Methods:     methods,
		NewCell:     func() Cell { return new(cell[T]) },
	}
}

// Object is the result type of a constructor. One that fails returns nil.
func Object[T any]() Type[*T] { return Type[*T](KindInstance) }

// Self declares the parameter through which a method gets its object, never nil.
func Self[T any]() Param[*T] {
	return Param[*T]{bind: func(s *Site, _ Value) Expr[*T] { return As[*T](s.Self) }}
}

// Cell holds one object of a loaded VCL. It is written only while vcl_init runs.
type Cell interface {
	// Fill returns the statement that stores what a constructor returns.
	Fill(constructor Value) func(*txn.Context)
	Filled() bool
	// Object yields the object.
	Object() Value
}

type cell[T any] struct {
	object *T
}

func (c *cell[T]) Fill(constructor Value) func(*txn.Context) {
	construct := As[*T](constructor)
	return func(ctx *txn.Context) { c.object = construct(ctx) }
}

func (c *cell[T]) Filled() bool { return c.object != nil }

func (c *cell[T]) Object() Value {
	return Expr[*T](func(*txn.Context) *T { return c.object })
}
