package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"cached/internal/base/escape"
	"cached/internal/base/version"
	"cached/internal/base/wake"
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
	routes := metrics.NewHandler(metrics.Config{Stats: d.stats, Version: version.String(), Backends: d.backendHealth, Ready: d.Ready, Warnings: d.warnings})
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			var failure error
			defer func() {
				if failure != nil {
					http.Error(w, failure.Error(), http.StatusInternalServerError)
				}
			}()
			defer d.contain("the metrics port", &failure)
			routes.ServeHTTP(w, r)
		}),
		ReadTimeout: scrapeTimeout, WriteTimeout: scrapeTimeout, IdleTimeout: scrapeIdleTimeout, MaxHeaderBytes: scrapeHeaderBytes,
		ErrorLog: slog.NewLogLogger(d.logger.Handler(), slog.LevelWarn), ConnState: limitConns(maxScrapeConns),
	}
	d.logger.Info("serving metrics", "address", d.metricsListener.Addr().String())
	context.AfterFunc(ctx, func() { _ = server.Close() }) // Serve reports what matters.
	d.services.Go(func() {
		if err := server.Serve(d.metricsListener); !errors.Is(err, http.ErrServerClosed) {
			d.logger.Error("the metrics port failed", "error", err)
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

// Ready says why the daemon should get no traffic yet, or returns nil. A node
// that has caught up once stays ready when it is cut off.
func (d *Daemon) Ready() error {
	switch c := d.child.Load(); {
	case c == nil:
		return errors.New("the cache is stopped")
	case c.catchingUp():
		return errors.New(withCause("catching up with the cluster", c.node.Status().Problem))
	case !wake.Closed(c.restored):
		s := c.tier.Stats()
		return fmt.Errorf("loading the catalogue: %d of %d records", s.Loaded, s.ToLoad)
	}
	return nil
}

// warnings lists the troubles that neither a restart nor less traffic would cure.
func (d *Daemon) warnings() (warnings []string) {
	c := d.child.Load()
	if c == nil {
		return nil
	}
	if c.node != nil {
		switch status := c.node.Status(); {
		case status.CutOff > 0:
			warnings = append(warnings, withCause(fmt.Sprintf("cut off from the cluster for %v, and %s", status.CutOff.Round(time.Second),
				c.conduct()), status.Problem))
		case status.Problem != "":
			warnings = append(warnings, withCause("trouble with the cluster", status.Problem))
		}
	}
	if c.tier != nil && c.tier.Stats().Distrusted {
		warnings = append(warnings, "the disk store has failed, and will be empty at the next start")
	}
	if c.outboxStore != nil && c.outboxStore.Stats().Distrusted {
		warnings = append(warnings, "the cluster's outbox cannot be written, so the next start bans everything on the other nodes")
	}
	return warnings
}

func withCause(text, cause string) string {
	if cause == "" {
		return text
	}
	return text + ": " + escape.Line(cause)
}

func (d *Daemon) backendHealth() []metrics.Backend {
	var backends []metrics.Backend
	for _, roster := range d.vcls.Rosters() {
		for _, director := range roster.Directors {
			if origin, ok := director.(*txn.Origin); ok && origin.Backend.IsWarm() {
				backends = append(backends, metrics.Backend{VCL: roster.VCL, Name: origin.Name(), Healthy: origin.Backend.Healthy()})
			}
		}
	}
	return backends
}
