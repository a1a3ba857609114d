// Package param is the table of run-time parameters: their names, syntax,
// bounds and descriptions, and the values in force.
//
// Every parameter of Varnish 7.1 to 9.0 is accepted and validated, so that existing
// command lines work. Those that tune machinery we do not have are marked as
// having no effect and have no field in [Values].
//
// Readers take an immutable snapshot with [Table.Values], which is one atomic
// load. Writers are serialised by the table's only lock, and publish a new
// snapshot after each successful change.
package param

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"cached/internal/observe/txlog"
	"cached/internal/varnish/profile"
)

// Table holds the parameters of one daemon. It is safe for concurrent use.
type Table struct {
	current atomic.Pointer[Values]

	mu      sync.Mutex
	working Values        // what the rows' variables point into
	rows    []*definition // sorted by name
	hooks   []func(*Values)
	changes []Change
}

// ProtectedError reports an attempt to change a read-only parameter.
type ProtectedError struct{ Name string }

func (e *ProtectedError) Error() string { return fmt.Sprintf("parameter %q is protected.", e.Name) }

// NewTable returns a table in which every parameter has its default value, under the default profile.
func NewTable() *Table { return NewTableAs(profile.Default()) }

// NewTableAs returns a table with the defaults of a profile.
func NewTableAs(p profile.Profile) *Table {
	t := &Table{working: Values{Profile: p}}
	for _, row := range definitions(&t.working) {
		row.def = cmp.Or(p.Defaults[row.name], row.def)
		if err := row.variable.set(row.def, row.bounds); err != nil {
			panic(fmt.Sprintf("param: default of %s: %v", row.name, err))
		}
		if _, ok := row.variable.(relative); ok {
			row.def = row.variable.String() // as the profile spells it
		}
		t.rows = append(t.rows, &row)
	}
	slices.SortFunc(t.rows, func(a, b *definition) int { return cmp.Compare(a.name, b.name) })
	t.publish()
	return t
}

// Values returns the values in force.
func (t *Table) Values() *Values { return t.current.Load() }

// OnChange calls hook now, and again after every change, before the change is
// reported as done. The hook must not call any method of t but Values.
func (t *Table) OnChange(hook func(*Values)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.hooks = append(t.hooks, hook)
	hook(t.Values())
}

// Set changes a parameter. A value that is refused changes nothing.
func (t *Table) Set(name, value string) error {
	return t.change(name, chosen, func(*definition) string { return value })
}

// Reset gives a parameter its default value.
func (t *Table) Reset(name string) error {
	return t.change(name, 0, func(row *definition) string {
		if _, ok := row.variable.(relative); ok {
			return "default" // their own defaults are relative to the current value
		}
		return row.def
	})
}

func (t *Table) change(name string, mark flags, valueFor func(*definition) string) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	row, err := t.find(name)
	if err != nil {
		return err
	}
	if row.flags&protected != 0 {
		return &ProtectedError{name}
	}
	value := valueFor(row)
	if err := row.variable.set(row.expandDefault(value), row.bounds); err != nil {
		return fmt.Errorf("%w\n\n(attempting to set param '%s' to '%s')", err, name, value)
	}
	row.flags = row.flags&^chosen | mark
	t.note(row, Change{row.name, value, mark == 0})
	t.publish()
	return nil
}

// Protect makes a parameter read-only from now on.
func (t *Table) Protect(name string) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	row, err := t.find(name)
	if err != nil {
		return valueErrorf("Unknown parameter %s", name)
	}
	row.flags |= protected
	// A switch that has two names must not stay open under the other.
	for part, whole := range twins {
		switch row.name {
		case whole:
			t.row(part).flags |= protected
		case part:
			t.row(whole).flags |= protected
		}
	}
	return nil
}

func (t *Table) find(name string) (*definition, error) {
	i, found := slices.BinarySearchFunc(t.rows, cmp.Or(aliases[name], name),
		func(row *definition, name string) int { return cmp.Compare(row.name, name) })
	if !found {
		return nil, valueErrorf("Unknown parameter \"%s\".", name)
	}
	return t.rows[i], nil
}

func (t *Table) publish() {
	t.relateBounds()
	t.working.GraceChosen = t.row("default_grace").flags&chosen != 0
	snapshot := t.working
	snapshot.VSLMask = snapshot.VSLMask.Within(snapshot.Profile.Log)
	t.current.Store(&snapshot)
	for _, hook := range t.hooks {
		hook(&snapshot)
	}
}

// row is find for a name that is known to be in the table.
func (t *Table) row(name string) *definition {
	found, _ := t.find(name)
	return found
}

// relateBounds updates the limits that follow another parameter.
func (t *Table) relateBounds() {
	low, high, reserve := t.row("thread_pool_min"), t.row("thread_pool_max"), t.row("thread_pool_reserve")
	low.max, low.maxReason = high.variable.String(), high.name
	high.min, high.minReason = low.variable.String(), low.name
	reserve.max, reserve.maxReason = strconv.Itoa(*low.variable.(count).value*95/100), "95% of "+low.name

	const recordOverhead = 12
	record, buffer := t.row("vsl_reclen"), t.row("vsl_buffer")
	record.max = FormatBytes(int64(*buffer.variable.(size).value - recordOverhead))
	buffer.min = FormatBytes(int64(t.working.VSLReclen + recordOverhead))
}

// Values is a snapshot of every parameter that has an effect. It is shared
// between goroutines and must not be modified. Fields are named after their
// parameters, which the table describes.
type Values struct {
	// Profile is the release of Varnish that the daemon stands in for. It never changes.
	Profile profile.Profile

	DefaultTTL     time.Duration
	DefaultGrace   time.Duration
	DefaultKeep    time.Duration
	UncacheableTTL time.Duration
	Shortlived     time.Duration
	ClockSkew      time.Duration
	// GraceChosen says that the operator has set default_grace.
	GraceChosen bool

	BanAnyVariant          int
	BanCompat              bool
	BanCutoff              int
	BanDups                bool
	BanLurkerAge           time.Duration
	BanLurkerBatch         int
	BanLurkerHoldoff       time.Duration
	BanLurkerSleep         time.Duration
	ClusterPassAfter       time.Duration
	ClusterRevalidateAfter time.Duration
	RefillRate             float64
	SoftRefreshRate        float64
	TagHeaders             []string

	ConnectTimeout             time.Duration
	FirstByteTimeout           time.Duration
	BetweenBytesTimeout        time.Duration
	BackendWaitLimit           int
	BackendWaitTimeout         time.Duration
	TransitBuffer              int
	BackendIdleTimeout         time.Duration
	BackendLocalErrorHolddown  time.Duration
	BackendRemoteErrorHolddown time.Duration
	PreferIPv6                 bool
	ResolveLater               bool

	TimeoutIdle      time.Duration
	TimeoutLinger    time.Duration
	SendTimeout      time.Duration
	IdleSendTimeout  time.Duration
	PipeTimeout      time.Duration
	PipeTaskDeadline time.Duration
	PipeSessMax      int
	SessMax          int
	ShutdownDelay    time.Duration
	ShutdownTimeout  time.Duration
	UpgradeLinger    time.Duration

	TLSHandshakeTimeout time.Duration
	TLSJA3              bool
	TLSErrDupServername bool

	MaxRestarts  int
	MaxRetries   int
	MaxBgfetches int
	MaxESIDepth  int
	VaryNotice   int

	HTTPReqSize           int
	HTTPReqOverflowStatus int
	HTTPReqHdrLen         int
	HTTPRespSize          int
	HTTPRespHdrLen        int
	HTTPMaxHdr            int
	HTTPGzipSupport       bool
	HTTPRangeSupport      bool
	SliceSize             int
	GzipLevel             int

	H2MaxConcurrentStreams int
	H2RapidReset           time.Duration
	H2RapidResetLimit      int
	H2RapidResetPeriod     time.Duration
	H2InitialWindowSize    int
	H2MaxFrameSize         int
	H2HeaderTableSize      int
	H2WindowTimeout        time.Duration
	H2RxbufStorage         string
	H2MaxHeaderListSize    int
	H2RxWindowIncrement    int
	H2RxWindowLowWater     int

	VCLPath        string
	VCLCooldown    time.Duration
	MaxVCL         int
	MaxVCLHandling int
	VCCErrUnref    bool
	VCCUnsafePath  bool
	// vccAllowInlineC has no effect, but two parameters share it.
	vccAllowInlineC bool

	CLILimit         int
	CLITimeout       time.Duration
	CLIBannerVersion string
	SyslogCLITraffic bool

	VSLMask      txlog.Mask
	VSLReclen    int
	VSLSpace     int
	PingInterval time.Duration

	Standards Standards
	Feature   Feature
	Debug     Debug
}

// Standards holds the bits of the parameter "standards".
type Standards struct {
	CacheStatus     bool
	CDNCacheControl bool
	CacheGroups     bool
	UnsafeMethods   bool
}

// Invalidates reports whether the answer to an unsafe request may invalidate objects.
func (s Standards) Invalidates() bool { return s.CacheGroups || s.UnsafeMethods }

// Feature holds the bits of the parameter "feature" that have an effect.
type Feature struct {
	HTTP2                  bool
	HTTP2Refused           bool // by an explicit -http2, which also takes it away from TLS
	HTTPDatePostel         bool
	ESIIgnoreHTTPS         bool
	ESIDisableXMLCheck     bool
	ESIIgnoreOtherElements bool
	ESIRemoveBOM           bool
	ESIIncludeOnerror      bool
	Trace                  bool
	VCLReqReset            bool
	ValidateHeaders        bool
}

// Debug holds the bits of the parameter "debug" that have an effect.
type Debug struct {
	SyncVSL   bool
	Lurker    bool
	FlushHead bool
	VTCMode   bool
}
