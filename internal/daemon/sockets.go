package daemon

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"cached/internal/base/panics"
	"cached/internal/base/version"
	"cached/internal/base/wake"
	"cached/internal/listen"
	"cached/internal/observe/metrics"
	"cached/internal/txn"
)

// openSockets opens the ports for clients, administrators, the API and metrics.
func (d *Daemon) openSockets(ctx context.Context) error {
	if err := d.prepareSockets(); err != nil {
		return err
	}
	if err := d.sockets.OpenClients(d.config.Listen...); err != nil {
		return err
	}
	d.shared.Listeners = d.sockets.Listeners(listen.Clients)
	return d.openPorts(ctx)
}

func (d *Daemon) prepareSockets() error {
	if err := d.openCertificates(); err != nil {
		return err
	}
	d.sockets.Options = listen.Options{
		Certificates: d.shared.Certificates, Stats: d.shared.Stats, Log: d.shared.Log, KeepSocket: d.config.Jail.ChangesUser(),
		RefuseHTTP2: func() bool { return d.config.Params.Values().Feature.HTTP2Refused },
	}
	d.own(&d.sockets)
	return nil
}

// servePorts calls serve for each socket of a role. The protocols are for ALPN.
func (d *Daemon) servePorts(role listen.Role, what string, serve func(net.Listener), protocols ...string) {
	for _, l := range d.sockets.Listeners(role) {
		d.config.Logger.Info(what, "address", l.Addr().String(), "workdir", d.WorkDir())
		d.keepInflow(what, func() {
			socket, err := l.Lend()
			if err != nil {
				d.config.Logger.Error("cannot listen", "error", err)
				return
			}
			serve(l.Secure(socket, protocols...))
		})
	}
}

// Limits on the clients of the metrics port.
const (
	scrapeTimeout     = 30 * time.Second
	scrapeIdleTimeout = 5 * time.Minute
	scrapeHeaderBytes = 64 << 10
	maxScrapeConns    = 256
	lastScrapeTime    = time.Second
)

func (d *Daemon) serveMetrics() {
	if d.config.Metrics == "" {
		return
	}
	routes := metrics.NewHandler(metrics.Config{
		Stats: d.shared.Stats, Version: version.String(), Backends: d.backendHealth,
		Ready: d.Ready, Alive: d.engines.Alive, Warnings: d.engines.Warnings,
	})
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if err := panics.Reporter(d.shared.ReportPanic).Run("the metrics port", func() { routes.ServeHTTP(w, r) }); err != nil {
				http.Error(w, "internal error in the metrics port: see panic.show", http.StatusInternalServerError)
			}
		}),
		ReadTimeout: scrapeTimeout, WriteTimeout: scrapeTimeout, IdleTimeout: scrapeIdleTimeout, MaxHeaderBytes: scrapeHeaderBytes,
		ErrorLog: slog.NewLogLogger(d.config.Logger.Handler(), slog.LevelWarn), ConnState: limitConns(maxScrapeConns),
	}
	context.AfterFunc(d.life, func() { _ = server.Close() }) // Serve reports what matters.
	d.servePorts(listen.Metrics, "serving metrics", func(socket net.Listener) {
		if err := server.Serve(socket); d.inflowing.Err() == nil {
			d.config.Logger.Error("the metrics port failed", "error", err)
			return
		}
		// After an upgrade, a health check that was accepted here still gets its answer.
		server.SetKeepAlivesEnabled(false)
		wake.Sleep(d.life, lastScrapeTime)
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
