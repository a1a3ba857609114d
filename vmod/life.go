package vmod

import (
	"context"
	"reflect"
)

// VCL is a loaded VCL, from the start of its vcl_init to the end of its vcl_fini.
// [Context.Loading] gives it to [Module.Init] and to constructors. Its methods, apart
// from Name, may be called only until vcl_init ends.
//
// A VCL is warm while it may get traffic, and can cool and warm up any number of times.
// It is finished when it is discarded, when the cache stops, or if vcl_init fails.
// When the cache starts again, Module.Init and vcl_init run again.
type VCL interface {
	// Name returns the name that the VCL was loaded under.
	Name() string
	// Attach has the hooks called from now until the VCL is finished.
	Attach(Hooks)
	// Reserve charges n bytes to -s until the VCL is finished. It is for what has its size
	// from the start, such as a database. An error says why there is no room.
	Reserve(n int64) error
	// NewAccount returns an account for what grows with the traffic. Whatever it holds is
	// refunded when the VCL is finished.
	NewAccount() Account
	// Backends returns what adds directors and backends to the VCL, now or later.
	Backends() Backends
	// Shared is the untyped form of [Share].
	Shared(key any, create func(Account) any) any
}

// Hooks follow the life of a VCL. Any may be nil. All but Run hold up the admin commands
// that deal with VCLs, and so must be quick. Cool and Close run in the reverse order of Attach.
type Hooks struct {
	// Warm is called before the VCL gets traffic, and Cool after its last transaction.
	Warm, Cool func()
	// Run is started on a goroutine of its own after each Warm. Its context ends before Cool,
	// and it must then return at once.
	Run func(context.Context)
	// Close is called after vcl_fini, when the VCL is cold.
	Close func()
}

// Account charges what a module keeps to the memory that -s allows. All accounts together get
// an eighth of that, and none can take more than it leaves to the others. It is safe for
// concurrent use.
type Account interface {
	// Charge takes n more bytes, and reports whether there was room. If there was none, drop
	// what is least needed and try again, or do without.
	Charge(n int64) bool
	// Refund gives back n bytes.
	Refund(n int64)
}

// Share returns the daemon's one T, which all VCLs that ask for it have in common. The first
// makes it with create, which gets an account for it. When the last is finished, the T is
// dropped, its account is refunded, and its method Close() is called if it has one.
// Use a type that is private to the module.
func Share[T any](vcl VCL, create func(Account) *T) *T {
	return vcl.Shared(reflect.TypeFor[T](), func(account Account) any { return create(account) }).(*T)
}
