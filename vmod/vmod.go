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
// in the number of parameters, and [Proc0] to [Proc4] declare functions without a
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
// What lasts longer starts in [Module.Init] or in a constructor, from the [VCL]: an [Account]
// for the memory that it takes, [Hooks] for background work and for cleaning up, and
// [Share] for state that all VCLs have in common.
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
	// Init, unless nil, runs just before vcl_init, and may fail as that may.
	Init func(Context)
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
	SubBackendRefresh
	SubBackendResponse
	SubBackendError
	SubInit
	SubFini
)

// The subroutines that run for a client's request, those that run for a fetch, and all.
const (
	ClientSubs  = SubBackendFetch - 1
	BackendSubs = SubBackendFetch | SubBackendRefresh | SubBackendResponse | SubBackendError
	AllSubs     = ClientSubs | BackendSubs | SubInit | SubFini
)

// Context is the transaction in which a function is called: a client's request, a
// fetch, or one run of vcl_init or vcl_fini. It must not be kept after the call, or
// given to another goroutine.
type Context interface {
	// In reports whether the built-in subroutine that is running is one of subs.
	In(subs Subs) bool
	// Fail logs a cause, and acts as return (fail) once the function has returned.
	// Only the first cause counts.
	Fail(format string, args ...any)
	Failed() bool
	// DryRun reports whether the transaction is only being explained, by the admin command
	// cache.explain. A function must then change nothing that outlasts it. See [Function.Effect].
	DryRun() bool
	// Loading returns the VCL in [Module.Init] and in vcl_init, and nil elsewhere.
	Loading() VCL
	Routing

	// Done is closed when the cache stops and will wait no longer. Whatever blocks must watch it.
	Done() <-chan struct{}

	// Request returns req, or bereq in a fetch and in vcl_pipe. Response returns resp or beresp.
	// Each is nil in the subroutines that have none.
	Request() Message
	Response() Message
	// RequestBody returns the body of the client's request. It is nil if there is none, and in a fetch.
	RequestBody() Body
	// Connection returns the client's connection, or the backend's once that has answered a
	// fetch. It is nil elsewhere.
	Connection() Connection
	// AddToKey is hash_data(). It fails outside vcl_hash.
	AddToKey(text string)

	// WriteLog adds a record to the transaction's log.
	WriteLog(tag Tag, text string)
	// Logs reports whether records with that tag are kept, and so are worth building.
	Logs(tag Tag) bool

	// Buffer and Text build a result without allocating. Append to the empty slice
	// that Buffer returns, and pass it to Text before any other use of the Context.
	// The slice and the string are then valid until the transaction ends.
	Buffer() []byte
	Text(buffer []byte) string

	// State returns what SetState stored under key in this transaction, or nil.
	// [Slot] is the typed way to use the two.
	State(key any) any
	SetState(key, value any)

	// PurgeTags removes the objects that have any of the tags, or with soft set makes
	// them stale, and returns their number. Commas or white space separate the tags.
	PurgeTags(tags string, soft bool) int64
}

// Tag is the kind of a log record.
type Tag uint8

// The tags that a module can write: VCL_Log, VCL_Error and Debug.
const (
	TagLog Tag = iota
	TagError
	TagDebug
)

// Slot names a piece of state that lasts as long as one transaction, or until a
// rollback. A request and its fetch are separate transactions. Slots differ by
// address, and the zero value is ready to use.
type Slot[T any] struct {
	_ byte // Values of size zero may share an address.
}

// Find returns the slot's state in this transaction, or nil if there is none.
func (s *Slot[T]) Find(ctx Context) *T {
	state, _ := ctx.State(s).(*T)
	return state
}

// Get returns the slot's state in this transaction, which is zero at first.
func (s *Slot[T]) Get(ctx Context) *T {
	state := s.Find(ctx)
	if state == nil {
		state = new(T)
		ctx.SetState(s, state)
	}
	return state
}

// Finisher is state in a [Slot] that has work left when it is dropped.
type Finisher interface {
	Finish(Context)
}
