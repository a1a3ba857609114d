// Package txn is the state of one transaction as a VCL sees it: what VCL and
// its modules read and write, and the few things they may ask of the proxy.
//
// A Context belongs to one goroutine at a time. Its strings live in its arena
// and die with the transaction, so anything kept longer must be copied. Times
// and durations are VCL's: seconds in a float64.
package txn

import (
	"fmt"
	"time"

	"cached/cache"
	"cached/internal/base/arena"
	"cached/internal/observe/txlog"
	"cached/internal/param"
	"cached/internal/varnish/random"
	"cached/internal/wire/endpoint"
	"cached/internal/wire/http1"
)

// Context is what a subroutine runs on. Req is set on the client side and Fetch
// on the backend side; vcl_pipe has both, and vcl_init and vcl_fini neither.
type Context struct {
	Sub    Sub       // the built-in subroutine that is running
	Now    time.Time // fixed while it runs
	Arena  *arena.Arena
	Log    *txlog.Buffer
	Params *param.Values
	Server *Server
	Host   Host
	VCL    VCL // nil in vcl_init and vcl_fini

	Session *Session
	Req     *Request
	Fetch   *Fetch

	// Directors are the VCL's backends, then the directors made so far. They are
	// set only in vcl_init and vcl_fini.
	Directors []ManagedDirector
	// Life is set only while the VCL is being initialised.
	Life *Life

	// Body is resp.body in vcl_synth and beresp.body in vcl_backend_error.
	Body []byte
	// Return holds the arguments of the action that the subroutine returned.
	Return Return
	// Pending is the action of a subroutine that a module has called, until the statement ends.
	Pending Action
	// RejectedBan is why a ban that this transaction issued was not added, or nil.
	RejectedBan error
	// Condition is the innermost one under which VCL is running, or nil.
	Condition *Place
	// Trace is req.trace or bereq.trace.
	Trace bool
	// Dry is nil unless the transaction is only being explained.
	Dry *DryRun

	failure string
	slots   []slot
	lender  *Context // see BorrowState
	views   [numOwners]messageView
}

// Return is the statement that ended a subroutine, with the argument of synth(), error(), pass() or vcl().
type Return struct {
	By        Decision
	Status    int // zero for a bare error
	Reason    string
	HasReason bool
	PassFor   float64
	Label     string
}

// Fail ends the running subroutine with the action Fail once control is back
// in VCL. Only the first cause is kept and logged.
func (c *Context) Fail(format string, args ...any) {
	if c.failure == "" {
		c.failure = fmt.Sprintf(format, args...)
		c.Log.Text(txlog.VCLError, c.failure)
	}
}

// Failed reports whether Fail was called.
func (c *Context) Failed() bool { return c.failure != "" }

// TakeFailure returns the cause given to Fail, or "", and forgets it.
func (c *Context) TakeFailure() string {
	failure := c.failure
	c.failure = ""
	return failure
}

// Hash returns the cache key, which is zero until vcl_hash has run.
func (c *Context) Hash() *cache.Key {
	if c.Req != nil {
		return &c.Req.Hash
	}
	if c.Fetch != nil {
		return &c.Fetch.Hash
	}
	return new(cache.Key)
}

// Seconds converts a time to VCL's form.
func Seconds(t time.Time) float64 {
	return float64(t.Unix()) + float64(t.Nanosecond())/1e9
}

// maxSeconds leaves room to add three durations without overflow.
const maxSeconds = 80 * 365 * 24 * 3600

// Duration converts VCL's seconds, clamped to 80 years either way.
func Duration(seconds float64) time.Duration {
	return time.Duration(min(max(seconds, -maxSeconds), maxSeconds) * float64(time.Second))
}

// Server is what does not change while a daemon runs.
type Server struct {
	Hostname string
	Identity string
	// Random is what std.random and the directors draw from.
	Random random.Source
	// Resolver looks up the names that std.ip is given. Nil is the system's.
	Resolver endpoint.Resolver
}

// Timeout is a VCL variable that overrides a parameter once it is set.
type Timeout struct {
	Seconds float64
	IsSet   bool
}

// Or returns the timeout, or fallback if it was never set.
func (t Timeout) Or(fallback time.Duration) time.Duration {
	if t.IsSet {
		return Duration(t.Seconds)
	}
	return fallback
}

// SessionTimeouts are the writable sess.* variables.
type SessionTimeouts struct {
	Idle, Linger, Send, IdleSend Timeout
}

// ParseDate reads an HTTP date as strictly as the parameter feature says.
func ParseDate(text string, params *param.Values) (time.Time, bool) {
	if params.Feature.HTTPDatePostel {
		return http1.ParseDatePostel(text)
	}
	return http1.ParseDate(text)
}
