// Package param is the table of run-time parameters: their names, syntax,
// bounds and descriptions, and the values in force.
//
// Every parameter of Varnish 7.1 is accepted and validated, so that existing
// command lines work. Those that tune machinery we do not have are marked as
// having no effect and have no field in [Values].
//
// Readers take an immutable snapshot with [Table.Values], which is one atomic
// load. Writers are serialised by the table's only lock, and publish a new
// snapshot after each successful change.
package param

import (
	"time"

	"cached/internal/observe/txlog"
)

// Values is a snapshot of every parameter that has an effect. It is shared
// between goroutines and must not be modified. Fields are named after their
// parameters, which the table describes.
type Values struct {
	DefaultTTL   time.Duration
	DefaultGrace time.Duration
	DefaultKeep  time.Duration
	Shortlived   time.Duration
	ClockSkew    time.Duration
	// GraceChosen says that the operator has set default_grace.
	GraceChosen bool

	BanCompat              bool
	BanCutoff              int
	BanDups                bool
	BanLurkerAge           time.Duration
	BanLurkerBatch         int
	BanLurkerHoldoff       time.Duration
	BanLurkerSleep         time.Duration
	ClusterPassAfter       time.Duration
	ClusterRevalidateAfter time.Duration
	SoftRefreshRate        float64
	TagHeaders             []string

	ConnectTimeout             time.Duration
	FirstByteTimeout           time.Duration
	BetweenBytesTimeout        time.Duration
	BackendIdleTimeout         time.Duration
	BackendLocalErrorHolddown  time.Duration
	BackendRemoteErrorHolddown time.Duration
	PreferIPv6                 bool

	TimeoutIdle     time.Duration
	TimeoutLinger   time.Duration
	SendTimeout     time.Duration
	IdleSendTimeout time.Duration
	PipeTimeout     time.Duration
	PipeSessMax     int
	SessMax         int
	ShutdownTimeout time.Duration

	MaxRestarts  int
	MaxRetries   int
	MaxBgfetches int
	MaxESIDepth  int
	VaryNotice   int

	HTTPReqSize      int
	HTTPReqHdrLen    int
	HTTPRespSize     int
	HTTPRespHdrLen   int
	HTTPMaxHdr       int
	HTTPGzipSupport  bool
	HTTPRangeSupport bool
	GzipLevel        int

	H2MaxConcurrentStreams int
	H2InitialWindowSize    int
	H2MaxFrameSize         int
	H2HeaderTableSize      int

	VCLPath        string
	VCLCooldown    time.Duration
	MaxVCL         int
	MaxVCLHandling int
	VCCErrUnref    bool
	VCCUnsafePath  bool

	CLILimit         int
	CLITimeout       time.Duration
	CLIBannerVersion string
	SyslogCLITraffic bool

	VSLMask      txlog.Mask
	VSLReclen    int
	VSLSpace     int
	PingInterval time.Duration

	Feature Feature
	Debug   Debug
}

// Feature holds the bits of the parameter "feature" that have an effect.
type Feature struct {
	HTTP2                  bool
	HTTP2Refused           bool // by an explicit -http2, which also takes it away from TLS
	HTTPDatePostel         bool
	ESIIgnoreHTTPS         bool
	ESIDisableXMLCheck     bool
	ESIIgnoreOtherElements bool
	ESIRemoveBOM           bool
	ValidateHeaders        bool
}

// Debug holds the bits of the parameter "debug" that have an effect.
type Debug struct {
	SyncVSL   bool
	Lurker    bool
	FlushHead bool
	VTCMode   bool
}
