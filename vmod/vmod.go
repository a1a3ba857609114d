// Package vmod is for writing VCL modules in Go.
//
// A module is a function that returns a [Module], as in the example. To use it,
// build a program that passes that function to Main of package
// cached/cmd/cached/run. A VCL can then import the module by its name.
//
// # Functions
//
// [Func1] declares a function of one parameter from its name in VCL, the type of its
// result, the parameter, and the Go function to call. [Func0] to [Func5] differ only
// in the number of parameters, and [Proc0] to [Proc3] declare functions without a
// result. All are short for [FuncN]. A [Class] adds objects with methods.
//
// Arguments are checked against the declaration when a VCL loads. A call at run
// time is plain Go calls on unboxed values, and allocates nothing of itself.
//
// # State and concurrency
//
// The function that returns the Module runs once for each VCL that imports it, so
// what its closures capture is state of that VCL. It also runs once at start to
// give the module's name, and so must not start anything. Calls come from many
// goroutines at once. State of one transaction goes in a [Slot], and needs no lock.
//
// Strings and blobs that a function is given are valid until the transaction ends.
// Copy them to keep them longer, as with [strings.Clone], and never change them.
//
// # Failure
//
// A function reports a failure with [Context.Fail], and returns any value. It is called
// even if one of its arguments has failed, so one with a lasting effect should ask
// [Context.Failed] first. A panic costs the connection or the fetch that made the call.
package vmod

// Module is what "import" brings into a VCL.
type Module struct {
	// Name is a letter followed by letters, digits and underscores.
	Name      string
	Functions []Function
	Classes   []Class
}

// Subs is a set of VCL's built-in subroutines.
type Subs uint16

// The built-in subroutines, each as a set of one.
const (
	SubRecv Subs = 1 << iota
	SubPipe
	SubPass
	SubHash
	SubPurge
	SubMiss
	SubHit
	SubDeliver
	SubSynth
	SubBackendFetch
	SubBackendResponse
	SubBackendError
	SubInit
	SubFini
)

// The subroutines that run for a client's request, those that run for a fetch, and all.
const (
	ClientSubs  = SubBackendFetch - 1
	BackendSubs = SubBackendFetch | SubBackendResponse | SubBackendError
	AllSubs     = ClientSubs | BackendSubs | SubInit | SubFini
)
