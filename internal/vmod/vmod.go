// Package vmod is how a VCL module declares itself, and holds the conversions
// that VCL and its modules share.
//
// A module is a package with one function that returns a *Module:
//
//	func Module() *vmod.Module {
//		return &vmod.Module{Name: "greet", Functions: []vmod.Function{
//			vmod.Func1("hello", vmod.Text, vmod.Text.Param("who").Default("world"),
//				func(ctx *txn.Context, who string) string { return ctx.Arena.Concat("hello, ", who) }),
//		}}
//	}
//
// and a line in the list of package vcl. That function runs once for each VCL
// that imports the module, so what its closures capture is state of that VCL.
// State of one transaction goes in a txn.Slot.
//
// Types are checked and closures are joined when a VCL loads. A call at run time
// is plain Go calls on unboxed values. Functions run on many goroutines at once.
// Strings and blobs they are given may live in the transaction's arena: they must
// be copied to be kept, and never changed. A function reports failure with
// ctx.Fail and returns any value. It is called even if an argument has failed, so
// one that invalidates asks ctx.Failed first: half a string can match far too much.
package vmod

import (
	"slices"
	"strings"
	"sync"

	"cached/internal/txn"
)

// Module is what "import" brings in.
type Module struct {
	Name      string
	Functions []Function
	Classes   []Class
}

// Program is the loaded VCL, as far as its modules may know it.
type Program struct {
	// Version is the VCL's syntax: 40 or 41.
	Version int

	mu        sync.Mutex
	directors []txn.Director
}

// AddDirector makes a director known by its name and shown by backend.list.
func (p *Program) AddDirector(d txn.Director) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.directors = append(p.directors, d)
}

// Directors returns the backends and directors in the order they were made.
func (p *Program) Directors() []txn.Director {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.directors)
}

// Subs is a set of built-in subroutines.
type Subs uint16

// The sides on which subroutines run.
const (
	ClientSubs  Subs = 1<<txn.SubBackendFetch - 1
	BackendSubs Subs = 1<<txn.SubBackendFetch | 1<<txn.SubBackendResponse | 1<<txn.SubBackendError
	AllSubs     Subs = 1<<txn.NumSubs - 1
)

// In returns the set of the given subroutines.
func In(subs ...txn.Sub) Subs {
	var set Subs
	for _, sub := range subs {
		set |= 1 << sub
	}
	return set
}

// Has reports whether sub is in the set.
func (s Subs) Has(sub txn.Sub) bool { return s&(1<<sub) != 0 }

// String lists the set, naming a whole side in one word.
func (s Subs) String() string {
	var names []string
	for _, side := range []struct {
		name string
		subs Subs
	}{{"all", AllSubs}, {"client", ClientSubs}, {"backend", BackendSubs}} {
		if s&side.subs == side.subs {
			names = append(names, side.name)
			s &^= side.subs
		}
	}
	for sub := range txn.Sub(txn.NumSubs) {
		if s.Has(sub) {
			names = append(names, sub.String())
		}
	}
	return strings.Join(names, ", ")
}
