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
