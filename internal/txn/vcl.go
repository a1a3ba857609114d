package txn

import (
	"strings"

	"cached/vmod"
)

// Sub is a built-in subroutine: a step at which the proxy asks the VCL.
type Sub uint8

// The built-in subroutines, in the order of the bits of vmod.Subs.
const (
	SubRecv Sub = iota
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
	NumSubs = iota
)

var subNames = [NumSubs]struct{ vcl, log string }{
	SubRecv:            {"vcl_recv", "RECV"},
	SubPipe:            {"vcl_pipe", "PIPE"},
	SubPass:            {"vcl_pass", "PASS"},
	SubHash:            {"vcl_hash", "HASH"},
	SubPurge:           {"vcl_purge", "PURGE"},
	SubMiss:            {"vcl_miss", "MISS"},
	SubHit:             {"vcl_hit", "HIT"},
	SubDeliver:         {"vcl_deliver", "DELIVER"},
	SubSynth:           {"vcl_synth", "SYNTH"},
	SubBackendFetch:    {"vcl_backend_fetch", "BACKEND_FETCH"},
	SubBackendRefresh:  {"vcl_backend_refresh", "BACKEND_REFRESH"},
	SubBackendResponse: {"vcl_backend_response", "BACKEND_RESPONSE"},
	SubBackendError:    {"vcl_backend_error", "BACKEND_ERROR"},
	SubInit:            {"vcl_init", "INIT"},
	SubFini:            {"vcl_fini", "FINI"},
}

// String returns the subroutine's name in VCL.
func (s Sub) String() string { return subNames[s].vcl }

// Set returns the set that holds s alone.
func (s Sub) Set() vmod.Subs { return 1 << s }

// In reports whether s is in the set.
func (s Sub) In(set vmod.Subs) bool { return set&s.Set() != 0 }

// SubNames lists a set of subroutines, naming a whole side in one word.
func SubNames(set vmod.Subs) string {
	var names []string
	for _, side := range []struct {
		name string
		subs vmod.Subs
	}{{"all", vmod.AllSubs}, {"client", vmod.ClientSubs}, {"backend", vmod.BackendSubs}} {
		if set&side.subs == side.subs {
			names = append(names, side.name)
			set &^= side.subs
		}
	}
	for sub := range Sub(NumSubs) {
		if sub.In(set) {
			names = append(names, sub.String())
		}
	}
	return strings.Join(names, ", ")
}

// LogName returns the text of the subroutine's VCL_call record.
func (s Sub) LogName() string { return subNames[s].log }

// Action is what a subroutine returns.
type Action uint8

// The actions. Continue is not one of VCL's: it means that no action was taken yet.
const (
	Continue Action = iota
	ActionAbandon
	ActionBeresp
	ActionDeliver
	ActionError
	ActionFail
	ActionFetch
	ActionHash
	ActionLookup
	ActionMiss
	ActionMerge
	ActionObjStale
	ActionOK
	ActionPass
	ActionPipe
	ActionPurge
	ActionRestart
	ActionRetry
	ActionSynth
	ActionVCL
	NumActions = iota
)

var actionNames = [NumActions]string{
	ActionAbandon:  "abandon",
	ActionBeresp:   "beresp",
	ActionDeliver:  "deliver",
	ActionError:    "error",
	ActionFail:     "fail",
	ActionFetch:    "fetch",
	ActionHash:     "hash",
	ActionLookup:   "lookup",
	ActionMiss:     "miss",
	ActionMerge:    "merge",
	ActionObjStale: "obj_stale",
	ActionOK:       "ok",
	ActionPass:     "pass",
	ActionPipe:     "pipe",
	ActionPurge:    "purge",
	ActionRestart:  "restart",
	ActionRetry:    "retry",
	ActionSynth:    "synth",
	ActionVCL:      "vcl",
}

// String returns the action's name in VCL.
func (a Action) String() string { return actionNames[a] }

// VCL is a loaded VCL, held by a transaction so that it stays usable.
type VCL interface {
	Name() string
	// Call runs a subroutine. It returns ActionFail if ctx.Fail was called.
	Call(sub Sub, ctx *Context) Action
	DefaultBackend() vmod.Director
	// UsesESI reports whether any response may be parsed for ESI.
	UsesESI() bool
	// HasOwnHash reports whether the VCL has a part in making keys.
	HasOwnHash() bool
	// Retain returns another hold, for a fetch that may outlive its request.
	Retain() VCL
	Release()
}

// VCLs hands out holds on loaded VCLs. Each must be released once.
type VCLs interface {
	// Active returns the VCL in use, or nil if there is none. Callers that
	// pass different shard numbers do not contend.
	Active(shard uint32) VCL
	// Labelled returns the VCL that a label points to, or nil.
	Labelled(label string, shard uint32) VCL
}
