package stats

// A Kind is a class of counters with a table of its own.
type Kind uint8

// The kinds, named as in varnishstat.
const (
	MGT     Kind = iota // the daemon
	MAIN                // the cache as a whole
	SMA                 // one store in memory
	VBE                 // one backend of one VCL
	DISK                // the disk store
	CLUSTER             // the node
	XKEY                // the tag index
	MEMPOOL             // the client sessions
	VCP                 // the pools of backend connections
	WAITER              // nothing that we have
)

// Kinds lists every Kind.
func Kinds() []Kind { return []Kind{MGT, MAIN, SMA, VBE, DISK, CLUSTER, XKEY, MEMPOOL, VCP, WAITER} }

func (k Kind) String() string {
	return [...]string{"MGT", "MAIN", "SMA", "VBE", "DISK", "CLUSTER", "XKEY", "MEMPOOL", "VCP", "WAITER"}[k]
}

// Help says what the counters of k describe.
func (k Kind) Help() string {
	return [...]string{
		MGT:     "The daemon",
		MAIN:    "Sessions, requests, fetches, objects and bans",
		SMA:     "One store in memory",
		VBE:     "One backend of one VCL",
		DISK:    "The disk store, if there is one",
		CLUSTER: "This node of a cluster, if there is one",
		XKEY:    "The tag index, while a loaded VCL imports xkey",
		MEMPOOL: "Client sessions, under the name sess0 that drain hooks look for",
		VCP:     "The pools of backend connections",
		WAITER:  "Varnish's thread that watches idle connections, under the name pool0",
	}[k]
}

// Defs returns the table of k, which the caller must not change.
func (k Kind) Defs() []Def { return tables[k] }

// A Def describes a counter.
type Def struct {
	Name   string
	Help   string
	Type   Type
	Format Format
	Level  Level
	// Unused marks a counter of machinery that cached does not have. It is
	// published all the same, because dashboards and scripts ask for it.
	Unused bool
	// Series, if set, makes the counter one of several in a labelled metric.
	Series Series
}

// A Series places a counter in a metric that has a label.
type Series struct {
	Metric, Help string
	Label, Value string
}

// Description returns the one line that tools show beside the counter.
func (d Def) Description() string {
	if d.Unused {
		return d.Help + " (always 0 in cached)"
	}
	return d.Help
}

// A Type says how a counter's value moves.
type Type uint8

// The types.
const (
	Cumulative Type = iota // only grows
	Gauge                  // rises and falls
	Bitmap                 // is a set of bits
)

func (t Type) String() string { return [...]string{"counter", "gauge", "bitmap"}[t] }

// A Format says how to show a counter's value.
type Format uint8

// The formats.
const (
	Integer Format = iota
	Bytes
	Duration // in seconds
	Bits
	Milliseconds // a plain integer to Varnish's tools, which have no such unit
	Millionths   // likewise; a share from 0 to 1
)

// String returns the format's name among Varnish's tools.
func (f Format) String() string {
	return [...]string{"integer", "bytes", "duration", "bitmap", "integer", "integer"}[f]
}

// A Level says how much detail a reader must ask for to see a counter.
type Level uint8

// The levels.
const (
	Info Level = iota
	Diag
	Debug
)

func (l Level) String() string { return [...]string{"info", "diag", "debug"}[l] }
