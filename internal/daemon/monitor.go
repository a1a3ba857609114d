package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"cached/internal/metrics"
	"cached/internal/txn"
)

// Limits on the clients of the metrics port.
const (
	scrapeTimeout     = 30 * time.Second
	scrapeIdleTimeout = 5 * time.Minute
	scrapeHeaderBytes = 64 << 10
)

func (d *Daemon) openMetrics(ctx context.Context) (err error) {
	if d.config.Metrics == "" {
		return nil
	}
	if d.metricsListener, err = new(net.ListenConfig).Listen(ctx, "tcp", d.config.Metrics); err != nil {
		return fmt.Errorf("--metrics %s: %w", d.config.Metrics, err)
	}
	d.own(d.metricsListener)
	return nil
}

func (d *Daemon) serveMetrics(ctx context.Context) {
	if d.metricsListener == nil {
		return
	}
	server := &http.Server{
		Handler:     metrics.NewHandler(metrics.Config{Stats: d.stats, Version: Version(), Backends: d.backendHealth, Ready: d.ready}),
		ReadTimeout: scrapeTimeout, WriteTimeout: scrapeTimeout, IdleTimeout: scrapeIdleTimeout, MaxHeaderBytes: scrapeHeaderBytes,
		ErrorLog: slog.NewLogLogger(d.logger.Handler(), slog.LevelWarn),
	}
	d.logger.Info("serving metrics", "address", d.metricsListener.Addr().String())
	context.AfterFunc(ctx, func() { _ = server.Close() }) // Serve reports what matters.
	d.services.Go(func() {
		if err := server.Serve(d.metricsListener); !errors.Is(err, http.ErrServerClosed) {
			d.logger.Error("the metrics port failed", "error", err)
		}
	})
}

func (d *Daemon) ready() error {
	if !d.running() {
		return errors.New("the cache is stopped")
	}
	return nil
}

func (d *Daemon) backendHealth() []metrics.Backend {
	var backends []metrics.Backend
	for _, roster := range d.vcls.Rosters() {
		for _, director := range roster.Directors {
			if origin, ok := director.(*txn.Origin); ok {
				backends = append(backends, metrics.Backend{VCL: roster.VCL, Name: origin.Name(), Healthy: origin.Backend.Healthy()})
			}
		}
	}
	return backends
}
