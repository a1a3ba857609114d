package check

import (
	"net/netip"

	"cached/cache"
	"cached/internal/backend"
	"cached/internal/txn"
	"cached/internal/vcl/syntax"
	"cached/vmod"
)

// The types that no module can take.
const (
	probeType vmod.Type[*backend.Probe] = "PROBE"
	// StoreType is the type of storage.NAME.
	StoreType vmod.Type[*cache.Store] = "STEVEDORE"
)

// The types of VCL.
const (
	KindACL      vmod.Kind = "ACL"
	KindBody     vmod.Kind = "BODY"
	KindEnum     vmod.Kind = "ENUM"
	KindInstance vmod.Kind = "INSTANCE"

	KindBackend  = vmod.Kind(vmod.Backend)
	KindBlob     = vmod.Kind(vmod.Blob)
	KindBool     = vmod.Kind(vmod.Bool)
	KindBytes    = vmod.Kind(vmod.Bytes)
	KindDuration = vmod.Kind(vmod.Duration)
	KindHeader   = vmod.Kind(txn.HeaderType)
	KindHTTP     = vmod.Kind(txn.MessageType)
	KindInt      = vmod.Kind(vmod.Int)
	KindIP       = vmod.Kind(vmod.IP)
	KindProbe    = vmod.Kind(probeType)
	KindReal     = vmod.Kind(vmod.Real)
	KindRegex    = vmod.Kind(vmod.Regex)
	KindStore    = vmod.Kind(StoreType)
	KindString   = vmod.Kind(vmod.String)
	KindTime     = vmod.Kind(vmod.Time)
	KindVoid     = vmod.Kind(vmod.Void)
)

// Program is a checked tree. Every name in it is resolved, every expression has
// the type its place needs, and whatever a subroutine can reach is legal there.
type Program struct {
	Version  int
	Backends []*Backend
	Default  *Backend
	// DefaultProbe is nil unless a probe has the name "default".
	DefaultProbe *backend.Probe
	Objects      []*Object
	Modules      []*vmod.Module // in the order of their imports
	// Entries are the built-in subroutines, each the user's code and then ours.
	Entries  [txn.NumSubs]*Sub
	Labels   []string
	Warnings []string
	// UsesESI says that some statement sets beresp.do_esi or beresp.filters.
	UsesESI bool
	// ACLEntries counts those that are written in all the ACLs.
	ACLEntries int
}

// Backend is a backend declaration. Config is nil for "none".
type Backend struct {
	Config *backend.Config

	tunnelled bool // it has a .via
}

// ACL is an acl declaration.
type ACL struct {
	Name    string
	Log     bool
	Entries []ACLEntry // those that cannot change; no two have the same prefix
	Hosts   []ACLHost
}

// ACLHost is an entry that names a host, whose addresses can change.
type ACLHost struct {
	Name              string
	Negated, Optional bool
	Addrs             []netip.AddrPort // at the load; none if it did not resolve

	mask        *aclMask
	maskIs4     bool // the family that the mask is for
	maskOutside bool // it follows the quotes
}

// ACLEntry is one network of an ACL.
type ACLEntry struct {
	Prefix  netip.Prefix
	Negated bool
	Text    string // how the log shows it
}

// Object is what a "new" statement names.
type Object struct {
	Name   string
	Class  *vmod.Class
	module string
}

// Sub is a subroutine.
type Sub struct {
	Body []Stmt

	name    syntax.Token
	builtin bool // the built-in VCL defines it, so it may be defined again
	uses    []use
	returns []returnUse
	calls   []callUse
	size    int // of Body, as maxReach counts
}

// Stmt is a checked statement.
type Stmt interface{ stmt() }

// Statements.
type (
	// If runs the body of the first branch whose condition holds, or Else.
	If struct {
		Branches []Branch
		Else     []Stmt
	}

	// Set assigns to the variable Env.Variables[Variable].
	Set struct {
		Variable int
		Value    Expr
		At       syntax.Span
	}

	// Unset unsets the variable Env.Variables[Variable].
	Unset struct{ Variable int }

	// SetHeader replaces a header.
	SetHeader struct {
		Header txn.HeaderRef
		Value  Expr
	}

	// UnsetHeader removes a header.
	UnsetHeader struct{ Header txn.HeaderRef }

	// SetBody replaces or extends the synthetic body with a STRING or a BLOB.
	SetBody struct {
		Append bool
		Value  Expr
	}

	// Synthetic is synthetic(Value).
	Synthetic struct{ Value Expr }

	// HashData is hash_data(Value).
	HashData struct{ Value Expr }

	// Ban is ban(Value).
	Ban struct{ Value Expr }

	// CallSub runs another subroutine.
	CallSub struct{ Sub *Sub }

	// Return ends a built-in subroutine with Action. With txn.Continue it only
	// returns to the caller. Arguments that were not given are nil.
	Return struct {
		Action txn.Action
		Status Expr   // synth, error
		Text   Expr   // synth, error, fail
		TTL    Expr   // pass
		Label  string // vcl
		At     syntax.Span
	}

	// TracePoint is a place that a VCL_trace record names. Source counts the files from 0.
	TracePoint struct {
		Number, Source, Line int
		At                   syntax.Span
	}

	// New makes an object.
	New struct{ Constructor *Call }

	// Do evaluates an expression for its effect.
	Do struct{ X Expr }
)

// Branch is one condition of an If and what it guards.
type Branch struct {
	Cond Expr
	Body []Stmt
	At   syntax.Span // of Cond
}

// Expr is a checked expression.
type Expr interface {
	Kind() vmod.Kind
}

// typed is embedded in every Expr.
type typed struct{ kind vmod.Kind }

func (t typed) Kind() vmod.Kind { return t.kind }

// Expressions.
type (
	// Const is a value known at load: a bool, int64, float64, string, []byte,
	// netip.AddrPort, vmod.Regexp or *backend.Probe.
	Const[T any] struct {
		typed
		Value T
	}

	// BackendRef names a backend, or the default one if Backend is nil.
	BackendRef struct {
		typed
		Backend *Backend
	}

	// ACLRef names an ACL.
	ACLRef struct {
		typed
		ACL *ACL
	}

	// StoreRef is storage.Name.
	StoreRef struct {
		typed
		Name string
	}

	// Var reads the variable Env.Variables[Variable].
	Var struct {
		typed
		Variable int
	}

	// Header is a header's value if its kind is STRING, and else its place.
	Header struct {
		typed
		Header txn.HeaderRef
	}

	// Convert turns X into a STRING or a BOOL, or an INT or BYTES into a REAL.
	Convert struct {
		typed
		X Expr
	}

	// Concat joins two or more strings, none of them a Concat.
	Concat struct {
		typed
		Parts []Expr
	}

	// Arithmetic is X Op Y. The operands are both integers or both floating.
	Arithmetic struct {
		typed
		Op   syntax.Kind
		X, Y Expr
	}

	// Negate is -X for a number and !X for a BOOL.
	Negate struct {
		typed
		X Expr
	}

	// Logical joins two or more conditions by syntax.And or syntax.Or.
	Logical struct {
		typed
		Op       syntax.Kind
		Operands []Expr
	}

	// Compare is X Op Y for two values of one type.
	Compare struct {
		typed
		Op   syntax.Kind
		X, Y Expr
	}

	// Match is X ~ Pattern: a STRING and a REGEX, or an IP and an ACL.
	Match struct {
		typed
		X, Pattern Expr
	}

	// Regsub is regsub, or regsuball if All.
	Regsub struct {
		typed
		All                        bool
		Subject, Pattern, Template Expr
	}

	// Call calls a module's function, a constructor, a method of Object, or a
	// property of a type, whose receiver is then the one argument.
	Call struct {
		typed
		Function *vmod.Function
		Object   *Object
		Args     []Expr // one for each parameter, nil if left out
	}

	// objectRef is an object on its way to a method call. It is in no checked tree.
	objectRef struct {
		typed
		object *Object
	}
)

func constant[T any](t vmod.Type[T], value T) *Const[T] {
	return &Const[T]{typed{vmod.Kind(t)}, value}
}

func (*If) stmt()          {}
func (*Set) stmt()         {}
func (*Unset) stmt()       {}
func (*SetHeader) stmt()   {}
func (*UnsetHeader) stmt() {}
func (*SetBody) stmt()     {}
func (*Synthetic) stmt()   {}
func (*HashData) stmt()    {}
func (*Ban) stmt()         {}
func (*CallSub) stmt()     {}
func (*Return) stmt()      {}
func (*TracePoint) stmt()  {}
func (*New) stmt()         {}
func (*Do) stmt()          {}
