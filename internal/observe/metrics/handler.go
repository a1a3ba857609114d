// Package metrics serves the daemon's counters to Prometheus, and answers the
// health checks of load balancers and orchestrators.
//
// It keeps no state: each scrape takes a reading of the [stats.Registry], and
// the metrics' names and help texts derive from the counter table.
package metrics

import (
	"io"
	"net/http"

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
	mux.Handle("GET /healthz", check(nil, c.Warnings))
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
