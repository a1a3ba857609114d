package daemon

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"cached/internal/base/panics"
	"cached/internal/base/version"
	"cached/internal/listen"
	"cached/internal/observe/metrics"
	"cached/internal/txn"
)

// Limits on the clients of the metrics port.
const (
	scrapeTimeout     = 30 * time.Second
	scrapeIdleTimeout = 5 * time.Minute
	scrapeHeaderBytes = 64 << 10
	maxScrapeConns    = 256
)

func (d *Daemon) serveMetrics(ctx context.Context) {
	if d.config.Metrics == "" {
		return
	}
	routes := metrics.NewHandler(metrics.Config{Stats: d.shared.Stats, Version: version.String(), Backends: d.backendHealth, Ready: d.Ready, Warnings: d.engines.Warnings})
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if err := panics.Reporter(d.shared.ReportPanic).Run("the metrics port", func() { routes.ServeHTTP(w, r) }); err != nil {
				http.Error(w, "internal error in the metrics port: see panic.show", http.StatusInternalServerError)
			}
		}),
		ReadTimeout: scrapeTimeout, WriteTimeout: scrapeTimeout, IdleTimeout: scrapeIdleTimeout, MaxHeaderBytes: scrapeHeaderBytes,
		ErrorLog: slog.NewLogLogger(d.config.Logger.Handler(), slog.LevelWarn), ConnState: limitConns(maxScrapeConns),
	}
	context.AfterFunc(ctx, func() { _ = server.Close() }) // Serve reports what matters.
	d.servePorts(ctx, listen.Metrics, "serving metrics", func(_ context.Context, socket net.Listener) {
		if err := server.Serve(socket); !errors.Is(err, http.ErrServerClosed) {
			d.config.Logger.Error("the metrics port failed", "error", err)
		}
	})
}

// limitConns keeps the port from taking the cache's descriptors. Past the limit it
// closes the connection that has been quiet longest, so a health check always gets in.
func limitConns(limit int) func(net.Conn, http.ConnState) {
	var mu sync.Mutex
	var open []net.Conn // by their latest change of state
	return func(conn net.Conn, state http.ConnState) {
		mu.Lock()
		defer mu.Unlock()
		if i := slices.Index(open, conn); i >= 0 {
			open = slices.Delete(open, i, i+1)
		} else if state != http.StateNew {
			return // closed here already
		}
		if state != http.StateClosed {
			open = append(open, conn)
		}
		if len(open) > limit {
			_ = open[0].Close() // The server finds it closed.
			open = slices.Delete(open, 0, 1)
		}
	}
}

func (d *Daemon) backendHealth() []metrics.Backend {
	var backends []metrics.Backend
	for _, b := range d.shared.VCLs.Backends() {
		if origin, ok := b.ManagedDirector.(*txn.Origin); ok && origin.Backend.IsWarm() {
			backends = append(backends, metrics.Backend{VCL: b.VCL, Name: b.Name(), Healthy: origin.Backend.Healthy()})
		}
	}
	return backends
}
