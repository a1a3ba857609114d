package check

import (
	"cached/cache"
	"cached/internal/backend"
	"cached/internal/txn"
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
