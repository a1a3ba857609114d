package vmod

import (
	"slices"

	"cached/internal/txn"
)

// Spec describes a parameter to the checker.
type Spec struct {
	// Name is empty for a parameter that can only be given by position.
	Name string
	Kind Kind
	// Words are the values of an ENUM.
	Words []string
	// Optional says that a call may leave the argument out.
	Optional bool
}

// Site is one call in a VCL, as it is known when the VCL loads.
type Site struct {
	Program *Program
	// Object is the name after "new", in a constructor or a method.
	Object string
	// Self yields the object, in a method.
	Self Value
	// Args holds an entry for each of the function's Params, nil if left out.
	// An ENUM is an Expr[int64] of the word's index.
	Args []Value
	// FirstTerms may hold, at the index of an argument written a + b + ..., the
	// STRING a alone. Some error messages quote only that much.
	FirstTerms map[int]Value

	specs []*Spec
}

// Parameter is a Param of any type.
type Parameter interface {
	// spec is nil for a parameter that is not written in VCL.
	spec() *Spec
}

// Param is a parameter whose argument arrives as a T.
type Param[T any] struct {
	declared *Spec
	fallback T
	bind     func(s *Site, arg Value) Expr[T]
}

func (p Param[T]) spec() *Spec { return p.declared }

// Param declares a required parameter of this type.
func (t Type[T]) Param(name string) Param[T] {
	return Param[T]{
		declared: &Spec{Name: name, Kind: Kind(t)},
		bind:     func(_ *Site, arg Value) Expr[T] { return As[T](arg) },
	}
}

// Enum declares a parameter that takes one of the words, and arrives as its index.
func Enum[E ~int | ~uint8](name string, words ...string) Param[E] {
	return Param[E]{
		declared: &Spec{Name: name, Kind: KindEnum, Words: words},
		bind:     func(_ *Site, arg Value) Expr[E] { return Const(E(As[int64](arg)(nil))) },
	}
}

// Default returns p as a parameter that is value when left out.
func (p Param[T]) Default(value T) Param[T] {
	spec := *p.declared
	spec.Optional = true
	p.declared, p.fallback = &spec, value
	return p
}

// Option is the argument of an Optional parameter.
type Option[T any] struct {
	Value T
	Given bool
}

// Optional returns p as a parameter that may be left out, and says whether it was.
func Optional[T any](p Param[T]) Param[Option[T]] {
	return Param[Option[T]]{declared: p.declared, bind: func(s *Site, arg Value) Expr[Option[T]] {
		value := p.bind(s, arg)
		return func(ctx *txn.Context) Option[T] { return Option[T]{value(ctx), true} }
	}}.Default(Option[T]{})
}

// FromSite declares a parameter that is not written in VCL. Its argument is made
// once for each call in the source, when the VCL loads.
func FromSite[T any](argument func(*Site) T) Param[T] {
	return Param[T]{bind: func(s *Site, _ Value) Expr[T] { return Const(argument(s)) }}
}

// At returns p's argument in the call s. It is for use with FuncN.
func (p Param[T]) At(s *Site) Expr[T] {
	if p.declared == nil {
		return p.bind(s, nil)
	}
	if arg := s.arg(p.declared); arg != nil {
		return p.bind(s, arg)
	}
	return Const(p.fallback)
}

// Given reports whether the call s has an argument for p.
func (p Param[T]) Given(s *Site) bool { return s.arg(p.declared) != nil }

// FirstTerm is At for the first term of a concatenation, or else the whole argument.
func (p Param[T]) FirstTerm(s *Site) Expr[T] {
	if term := s.FirstTerms[slices.Index(s.specs, p.declared)]; term != nil {
		return p.bind(s, term)
	}
	return p.At(s)
}

func (s *Site) arg(spec *Spec) Value {
	for i := range s.specs {
		if s.specs[i] == spec {
			return s.Args[i]
		}
	}
	panic("vmod: parameter " + spec.Name + " is not one of this function's")
}
