// Package metrics serves the daemon's counters to Prometheus, and answers the
// health checks of load balancers and orchestrators.
//
// It keeps no state: each scrape takes a reading of the [stats.Registry], and
// the metrics' names and help texts derive from the counter table.
package metrics

import (
	"cmp"
	"io"
	"math/bits"
	"net/http"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"cached/internal/observe/stats"
)

// maxScrapes bounds the scrapes under way; one more is answered with 503.
const maxScrapes = 8

// Config says what to serve. The functions may be nil, and are called concurrently.
type Config struct {
	Stats   *stats.Registry
	Version string
	// Backends lists the backends of the warm VCLs.
	Backends func() []Backend
	// Ready says why the daemon should get no traffic, if it should not.
	Ready func() error
	// Alive says why the process should be restarted, if it should.
	Alive func() error
	// Warnings lists problems that /healthz names without failing.
	Warnings func() []string
}

// A Backend is the health of one backend, as its probe or an operator decided it.
type Backend struct {
	VCL, Name string
	Healthy   bool
}

// NewHandler returns a handler for /metrics, /healthz and /readyz.
func NewHandler(c Config) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		newCollector(c),
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}))
	mux.Handle("GET /healthz", check(c.Alive, c.Warnings))
	mux.Handle("GET /readyz", check(c.Ready, nil))
	return mux
}

// check answers 200 with any warnings, or 503 with the problem.
func check(problem func() error, warnings func() []string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		if problem != nil {
			if err := problem(); err != nil {
				http.Error(w, err.Error(), http.StatusServiceUnavailable)
				return
			}
		}
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		text := "ok\n"
		if warnings != nil {
			for _, warning := range warnings() {
				text += "warning: " + warning + "\n"
			}
		}
		_, _ = io.WriteString(w, text) // a checker that left needs no answer
	}
}

// A series is how one row of the counter table appears to Prometheus.
type series struct {
	desc      *prometheus.Desc
	valueType prometheus.ValueType
	convert   func(uint64) float64
	labels    []string // the values of its own, after those of its group
}

// A collector turns readings of the registry into metrics.
type collector struct {
	Config
	table                             map[stats.Kind][]series // parallel to Kind.Defs
	build, healthy, requests, fetches *prometheus.Desc
}

func newCollector(c Config) *collector {
	table := make(map[stats.Kind][]series)
	for _, kind := range stats.Kinds() {
		for _, def := range kind.Defs() {
			table[kind] = append(table[kind], newSeries(kind, def))
		}
	}
	return &collector{
		Config: c,
		table:  table,
		build: prometheus.NewDesc("cached_build_info",
			"Always 1, with the daemon's version as a label", []string{"version"}, nil),
		healthy: prometheus.NewDesc("cached_backend_healthy",
			"1 if the backend is healthy, 0 if it is sick", labelNames(stats.VBE), nil),
		requests: prometheus.NewDesc("cached_request_duration_seconds",
			"Time taken to answer a client request", []string{"handling"}, nil),
		fetches: prometheus.NewDesc("cached_fetch_duration_seconds",
			"Time taken to fetch from a backend", nil, nil),
	}
}

func newSeries(kind stats.Kind, def stats.Def) series {
	s := series{valueType: prometheus.GaugeValue, convert: func(v uint64) float64 { return float64(v) }}
	help := def.Description()
	switch {
	case def.Type == stats.Bitmap: // 64 bits do not survive as a float
		help = "Probes that succeeded, of the last 64"
		s.convert = func(v uint64) float64 { return float64(bits.OnesCount64(v)) }
	case def.Format == stats.Milliseconds:
		help = strings.Replace(help, "Milliseconds", "Seconds", 1)
		s.convert = func(v uint64) float64 { return float64(v) / 1000 }
	case def.Format == stats.Millionths:
		help = strings.Replace(help, "Millionths", "Share", 1)
		s.convert = func(v uint64) float64 { return float64(v) / 1e6 }
	case isTotal(def):
		s.valueType = prometheus.CounterValue
	}
	labels := labelNames(kind)
	if of := def.Series; of.Metric != "" {
		help, labels, s.labels = of.Help, append(labels, of.Label), []string{of.Value}
	}
	s.desc = prometheus.NewDesc(metricName(kind, def), help, labels, nil)
	return s
}

// isTotal reports whether def is a counter in Prometheus's sense. An uptime only
// grows, but its rate says nothing.
func isTotal(def stats.Def) bool {
	return def.Type == stats.Cumulative && def.Format != stats.Duration
}

// metricName returns the metric for a row of the counter table. It is the counter's
// own name, so that what an operator knows from varnishstat carries over, with
// the prefix and the suffixes that Prometheus's conventions ask for.
func metricName(kind stats.Kind, def stats.Def) string {
	prefix := [...]string{
		stats.MGT: "mgt_", stats.MAIN: "", stats.SMA: "store_", stats.VBE: "vbe_", stats.DISK: "disk_", stats.CLUSTER: "cluster_", stats.XKEY: "xkey_",
		stats.MEMPOOL: "sess_", stats.VCP: "vcp_", stats.WAITER: "waiter_",
	}[kind]
	name := "cached_" + prefix + cmp.Or(def.Series.Metric, def.Name)
	switch {
	case def.Format == stats.Duration || def.Format == stats.Milliseconds:
		name += "_seconds"
	case def.Format == stats.Bytes && !strings.HasSuffix(name, "bytes"):
		name += "_bytes"
	}
	if isTotal(def) {
		name += "_total"
	}
	return name
}

func labelNames(kind stats.Kind) []string {
	switch kind {
	case stats.SMA, stats.DISK:
		return []string{"store"}
	case stats.VBE:
		return []string{"vcl", "backend"}
	default:
		return nil
	}
}

func labelValues(s stats.Section) []string {
	switch s.Kind {
	case stats.SMA, stats.DISK:
		return []string{label(s.Instance)}
	case stats.VBE:
		vcl, backend, _ := strings.Cut(s.Instance, ".") // a VCL's name has no dot
		return []string{label(vcl), label(backend)}
	default:
		return nil
	}
}

// label makes s a legal label value.
func label(s string) string { return strings.ToValidUTF8(s, "\uFFFD") }

// Describe implements [prometheus.Collector].
func (c *collector) Describe(out chan<- *prometheus.Desc) {
	for _, rows := range c.table {
		for _, s := range rows {
			out <- s.desc
		}
	}
	for _, desc := range []*prometheus.Desc{c.build, c.healthy, c.requests, c.fetches} {
		out <- desc
	}
}

// Collect implements [prometheus.Collector].
func (c *collector) Collect(out chan<- prometheus.Metric) {
	out <- prometheus.MustNewConstMetric(c.build, prometheus.GaugeValue, 1, label(c.Version))
	c.collectCounters(out)
	c.collectHealth(out)
	for _, handling := range stats.Handlings() {
		out <- histogram(c.requests, c.Stats.RequestLatency(handling), handling.String())
	}
	out <- histogram(c.fetches, c.Stats.FetchLatency())
}

func (c *collector) collectCounters(out chan<- prometheus.Metric) {
	// A discarded VCL may linger beside a new one of the same name. Two series
	// with the same labels would fail the whole scrape, so the newer one wins.
	sections := make(map[string]stats.Section)
	c.Stats.Read(func(s stats.Section) {
		s.Values = slices.Clone(s.Values)
		sections[label(s.Name())] = s
	})
	for _, section := range sections {
		labels := labelValues(section)
		for i, s := range c.table[section.Kind] {
			out <- prometheus.MustNewConstMetric(s.desc, s.valueType, s.convert(section.Values[i]), slices.Concat(labels, s.labels)...)
		}
	}
}

func (c *collector) collectHealth(out chan<- prometheus.Metric) {
	if c.Backends == nil {
		return
	}
	health := make(map[[2]string]float64)
	for _, b := range c.Backends() {
		value := 0.0
		if b.Healthy {
			value = 1
		}
		health[[2]string{label(b.VCL), label(b.Name)}] = value
	}
	for labels, value := range health {
		out <- prometheus.MustNewConstMetric(c.healthy, prometheus.GaugeValue, value, labels[:]...)
	}
}

func histogram(desc *prometheus.Desc, l stats.Latency, labels ...string) prometheus.Metric {
	return prometheus.MustNewConstHistogram(desc, l.Count, l.Seconds, l.AtMost, labels...)
}
