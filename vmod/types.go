package vmod

import (
	"net/netip"
	"time"
)

// Kind is the name of a type in VCL, such as INT.
type Kind string

// Type is a Kind together with the Go type of its values.
type Type[T any] Kind

// The types that a function can take and return. Durations are in seconds, and times
// in seconds since 1970. A nil blob or backend and the zero IP are unset values.
const (
	Void     Type[Nothing]        = "VOID"
	Backend  Type[Director]       = "BACKEND"
	Blob     Type[[]byte]         = "BLOB"
	Bool     Type[bool]           = "BOOL"
	Bytes    Type[int64]          = "BYTES"
	Duration Type[float64]        = "DURATION"
	Int      Type[int64]          = "INT"
	IP       Type[netip.AddrPort] = "IP"
	Real     Type[float64]        = "REAL"
	Regex    Type[Regexp]         = "REGEX"
	Sub      Type[Subroutine]     = "SUB"
	Time     Type[float64]        = "TIME"

	// String is STRING for code that must tell unset from empty.
	String Type[Str] = "STRING"
	// Text is STRING for code that need not: an unset argument arrives empty,
	// and a result is always set.
	Text Type[string] = "STRING"
)

// MaxStringBytes bounds a string that VCL or a module builds. Without a bound,
// thirty statements that each double a header would exhaust the machine.
const MaxStringBytes = 1 << 20

// Nothing is the value of a call that has none.
type Nothing struct{}

// Subroutine runs a subroutine that was given as an argument. It may be used only during that
// call, and cannot be a result. An action that it returns takes effect when the statement ends.
type Subroutine func(Context)

// Str is a string that may be unset, as a missing header is. The zero Str is unset.
type Str struct {
	Text  string
	IsSet bool
}

// Set returns text as a Str that is set.
func Set(text string) Str { return Str{text, true} }

// Regexp is a regular expression that was compiled when the VCL loaded. An error
// means that the work passed a limit.
type Regexp interface {
	Match(s string) (bool, error)
	// AppendReplace appends to dst what regsub returns, or with all set, regsuball.
	// If nothing matches, it appends nothing.
	AppendReplace(dst []byte, s, template string, all bool) (out []byte, matched bool, err error)
}

// Director is a declared backend, or something that chooses among other directors.
// Directors must be comparable and safe for concurrent use, and never form a cycle.
type Director interface {
	// Name returns the name in VCL.
	Name() string
	// Healthy reports whether the director can serve.
	Healthy(Context) bool
	// Changed returns when its health last changed.
	Changed(Context) time.Time
	// Resolve makes one choice. It returns nil when there is nothing to choose, and
	// a declared backend returns itself.
	Resolve(Context) Director
}

// Spec describes a parameter as VCL sees it.
type Spec struct {
	// Name is empty for a parameter that can only be given by position.
	Name string
	Kind Kind
	// Words are the values of an ENUM.
	Words []string
	// Optional says that a call may leave the argument out.
	Optional bool
}

// Call is one call in the source of a VCL that is being loaded. The compiler implements it.
type Call interface {
	// Version returns the VCL's syntax: 40 or 41.
	Version() int
	// Object returns, for a constructor or a method, the name after "new" and the
	// place where the object is kept.
	Object() (name string, place *any)
	// Argument sets dst, a *func(Context) T, to compute the argument for p. It does nothing
	// if the call has none. [Param.At] is the typed way to use it.
	Argument(p *Spec, dst any)
}

// Parameter is a [Param] of any type.
type Parameter interface {
	// spec is nil for a parameter that is not written in VCL.
	spec() *Spec
}

// Param is a parameter whose argument arrives as a T.
type Param[T any] struct {
	declared *Spec
	fallback T
	// bind returns nil if the call has no argument for the parameter.
	bind func(Call, *Spec) func(Context) T
}

func (p Param[T]) spec() *Spec { return p.declared }

// Param declares a required parameter of this type.
func (t Type[T]) Param(name string) Param[T] {
	return Param[T]{declared: &Spec{Name: name, Kind: Kind(t)}, bind: argument[T]}
}

func argument[T any](call Call, p *Spec) (compute func(Context) T) {
	call.Argument(p, &compute)
	return compute
}

// Enum declares a parameter that takes one of the words, and arrives as its index.
func Enum[E ~int | ~uint8](name string, words ...string) Param[E] {
	bind := func(call Call, p *Spec) func(Context) E {
		if index := argument[int64](call, p); index != nil {
			return func(ctx Context) E { return E(index(ctx)) }
		}
		return nil
	}
	return Param[E]{declared: &Spec{Name: name, Kind: "ENUM", Words: words}, bind: bind}
}

// Default returns p as a parameter that is value when left out.
func (p Param[T]) Default(value T) Param[T] {
	spec := *p.declared
	spec.Optional = true
	p.declared, p.fallback = &spec, value
	return p
}

// Option is the argument of an [Optional] parameter.
type Option[T any] struct {
	Value T
	Given bool
}

// Optional returns p as a parameter that may be left out, and says whether it was.
func Optional[T any](p Param[T]) Param[Option[T]] {
	bind := func(call Call, spec *Spec) func(Context) Option[T] {
		if value := p.bind(call, spec); value != nil {
			return func(ctx Context) Option[T] { return Option[T]{value(ctx), true} }
		}
		return nil
	}
	return Param[Option[T]]{declared: p.declared, bind: bind}.Default(Option[T]{})
}

// At returns what computes p's argument in a call. It is for use with [FuncN].
func (p Param[T]) At(call Call) func(Context) T {
	if compute := p.bind(call, p.declared); compute != nil {
		return compute
	}
	return func(Context) T { return p.fallback }
}

// Given reports whether a call has an argument for p.
func (p Param[T]) Given(call Call) bool { return p.bind(call, p.declared) != nil }

// ToDuration converts a [Duration], up to longest. What is not positive, or no number, is zero.
func ToDuration(seconds float64, longest time.Duration) time.Duration {
	if seconds > 0 {
		return time.Duration(min(seconds, longest.Seconds()) * float64(time.Second))
	}
	return 0
}
