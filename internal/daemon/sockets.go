package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"time"

	"cached/internal/base/panics"
	"cached/internal/base/version"
	"cached/internal/base/wake"
	"cached/internal/listen"
	"cached/internal/observe/metrics"
	"cached/internal/txn"
	"cached/internal/wire/endpoint"
)

// openSockets opens the ports for clients, administrators and metrics.
func (d *Daemon) openSockets(ctx context.Context) error {
	if err := d.prepareSockets(); err != nil {
		return err
	}
	if err := d.sockets.OpenClients(d.config.Listen...); err != nil {
		return err
	}
	d.shared.Listeners = d.sockets.Listeners(listen.Clients)
	for _, address := range d.config.Admin {
		if err := d.openPort(ctx, listen.Admin, address); err != nil {
			return fmt.Errorf("-T %s: %w", address, err)
		}
	}
	if d.config.Metrics == "" {
		return nil
	}
	_, _, err := net.SplitHostPort(d.config.Metrics) // A scraper could not find a port that the system chose.
	if err == nil {
		err = d.openPort(ctx, listen.Metrics, d.config.Metrics)
	}
	if err != nil {
		return fmt.Errorf("--metrics %s: %w", d.config.Metrics, err)
	}
	return nil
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

func (d *Daemon) openPort(ctx context.Context, role listen.Role, text string) error {
	parsed, err := endpoint.Parse(text, 0)
	if err != nil {
		return err
	}
	if role == listen.Metrics && net.ParseIP(parsed.Host).IsUnspecified() {
		parsed.Host = "" // Health checks may come over either version of IP.
	}
	addresses, err := parsed.Resolve(ctx, nil)
	if err == nil && role == listen.Admin {
		err = checkExposure(d.config.Secret, addresses)
	}
	if err != nil {
		return err
	}
	return d.sockets.Open(role, text, addresses)
}

// checkExposure refuses to let the network control the cache without a login.
func checkExposure(secret string, addresses []netip.AddrPort) error {
	for _, address := range addresses {
		if secret == noSecret && !address.Addr().IsLoopback() {
			return fmt.Errorf("-S none would let anyone who reaches %s control this cache: give -S a file, or -T a loopback address", address)
		}
	}
	return nil
}

// servePorts calls serve for each socket of a role.
func (d *Daemon) servePorts(role listen.Role, what string, serve func(net.Listener)) {
	for _, l := range d.sockets.Listeners(role) {
		d.config.Logger.Info(what, "address", l.Addr().String(), "workdir", d.WorkDir())
		d.keepInflow(what, func() {
			socket, err := l.Lend()
			if err != nil {
				d.config.Logger.Error("cannot listen", "error", err)
				return
			}
			serve(socket)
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
