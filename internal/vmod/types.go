package vmod

import (
	"net/netip"

	"cached/cache"
	"cached/internal/backend"
	"cached/internal/base/regex"
	"cached/internal/txn"
)

// Kind is a type of VCL.
type Kind uint8

// The types of VCL.
const (
	KindVoid Kind = iota
	KindACL
	KindBackend
	KindBlob
	KindBody
	KindBool
	KindBytes
	KindDuration
	KindEnum
	KindHeader
	KindHTTP
	KindInstance
	KindInt
	KindIP
	KindProbe
	KindReal
	KindRegex
	KindStevedore
	KindString
	KindTime
)

var kindNames = [...]string{
	KindVoid: "VOID", KindACL: "ACL", KindBackend: "BACKEND", KindBlob: "BLOB", KindBody: "BODY",
	KindBool: "BOOL", KindBytes: "BYTES", KindDuration: "DURATION", KindEnum: "ENUM", KindHeader: "HEADER",
	KindHTTP: "HTTP", KindInstance: "INSTANCE", KindInt: "INT", KindIP: "IP", KindProbe: "PROBE",
	KindReal: "REAL", KindRegex: "REGEX", KindStevedore: "STEVEDORE", KindString: "STRING", KindTime: "TIME",
}

// String returns the type's name in VCL.
func (k Kind) String() string { return kindNames[k] }

// Type is a Kind together with the Go type of its values.
type Type[T any] Kind

// The types that a function can take and return. Durations and times are in
// seconds. A nil blob, backend or store and the zero IP are unset values.
const (
	Void      = Type[Nothing](KindVoid)
	ACL       = Type[AddressList](KindACL)
	Backend   = Type[txn.Director](KindBackend)
	Blob      = Type[[]byte](KindBlob)
	Bool      = Type[bool](KindBool)
	Bytes     = Type[int64](KindBytes)
	Duration  = Type[float64](KindDuration)
	Header    = Type[HeaderRef](KindHeader)
	HTTP      = Type[*txn.Message](KindHTTP)
	Int       = Type[int64](KindInt)
	IP        = Type[netip.AddrPort](KindIP)
	Probe     = Type[*backend.Probe](KindProbe)
	Real      = Type[float64](KindReal)
	Regex     = Type[*regex.Regexp](KindRegex)
	Stevedore = Type[*cache.Store](KindStevedore)
	Time      = Type[float64](KindTime)

	// String is STRING for code that must tell unset from empty.
	String = Type[Str](KindString)
	// Text is STRING for code that need not: an unset argument arrives empty,
	// and a result is always set.
	Text = Type[string](KindString)
)

// Nothing is the value of a call that has none.
type Nothing struct{}

// Str is a string that may be unset, as a missing header is. The zero Str is unset.
type Str struct {
	Text  string
	IsSet bool
}

// Set returns text as a Str that is set.
func Set(text string) Str { return Str{text, true} }

// AddressList is an ACL.
type AddressList interface {
	Name() string
	Match(ctx *txn.Context, ip netip.Addr) bool
}

// Expr computes a value in a transaction.
type Expr[T any] func(*txn.Context) T

// Value is an Expr of any type. It exists only while a VCL loads.
type Value interface {
	// Effect returns a function that computes the value and drops it.
	Effect() func(*txn.Context)
	// When returns a Value that is zero, and is not computed, unless cond holds.
	When(cond Expr[bool]) Value
}

// Effect implements Value.
func (e Expr[T]) Effect() func(*txn.Context) {
	return func(ctx *txn.Context) { e(ctx) }
}

// When implements Value.
func (e Expr[T]) When(cond Expr[bool]) Value {
	return Expr[T](func(ctx *txn.Context) (value T) {
		if cond(ctx) {
			value = e(ctx)
		}
		return value
	})
}

// Const returns the Expr that always yields value.
func Const[T any](value T) Expr[T] {
	return func(*txn.Context) T { return value }
}

// As returns the Expr in v, converting between the two forms of STRING. The
// checker has made sure of the type, so any other mismatch is a bug and panics.
func As[T any](v Value) Expr[T] {
	if e, ok := v.(Expr[T]); ok {
		return e
	}
	switch e := v.(type) {
	case Expr[Str]:
		v = Expr[string](func(ctx *txn.Context) string { return e(ctx).Text })
	case Expr[string]:
		v = Expr[Str](func(ctx *txn.Context) Str { return Set(e(ctx)) })
	}
	return v.(Expr[T])
}

// Owner says whose header a HeaderRef names.
type Owner uint8

// The things that have headers.
const (
	OwnerReq Owner = iota
	OwnerReqTop
	OwnerBereq
	OwnerBeresp
	OwnerResp
	OwnerObj
)

// HeaderRef is a header as a place, such as req.http.Cookie.
type HeaderRef struct {
	Owner Owner
	Name  string
}

// Message returns the message that has the header. It is nil for obj, whose
// headers cannot change.
func (h HeaderRef) Message(ctx *txn.Context) *txn.Message {
	switch h.Owner {
	case OwnerReq:
		return &ctx.Req.Message
	case OwnerReqTop:
		return &ctx.Req.Top.Message
	case OwnerBereq:
		return &ctx.Fetch.Bereq
	case OwnerBeresp:
		return &ctx.Fetch.Beresp
	case OwnerResp:
		return &ctx.Req.Resp
	default:
		return nil
	}
}
