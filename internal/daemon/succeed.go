package daemon

import (
	"context"
	"fmt"
	"net"

	"cached/cache"
	"cached/cli"
	"cached/internal/base/version"
	"cached/internal/handover"
	"cached/internal/invalidate"
	"cached/internal/jail"
	"cached/internal/listen"
	"cached/internal/varnish/shm"
)

// Succeed is Open and Start for a process that takes over from another. It returns once that one can
// take nothing back. After an error the process must end at once, since all that it holds is the other's.
func Succeed(ctx context.Context, config Config, from *handover.Predecessor) (*Daemon, error) {
	defer from.Files.Close()
	d, err := inherit(ctx, config, from)
	if err != nil {
		return nil, err
	}
	cold := from.Offer.Format != cache.TransferFormat
	legacy, objects, err := from.AwaitLegacy(handover.Prepared{Version: version.String(), Cold: cold})
	if err != nil {
		return nil, err
	}
	if cold {
		objects.Close()
		objects = nil
	}
	// A change to the settings would be lost if the old process had to take over again.
	d.shared.Settings.Freeze()
	s := &succession{Daemon: d, from: from, done: make(chan struct{})}
	if err := d.shared.WorkDir.Announce(d.publicArgs()); err != nil {
		return nil, err
	}
	if err := d.engines.Succeed(legacy, objects, s.endImport); err != nil {
		return nil, err
	}
	s.serve()
	if cold {
		s.endImport(0, fmt.Errorf("they come in format %d, and this release reads format %d", from.Offer.Format, cache.TransferFormat))
	}
	<-s.done
	d.serveMetrics() // Until now the old process has, so that no counter goes back and forth.
	d.serveAPI()     // The old process has forwarded its invalidations, and could have gone on.
	d.serveReloads(d.life)
	return d, nil
}

// inherit changes nothing that the old process can see.
func inherit(ctx context.Context, config Config, from *handover.Predecessor) (_ *Daemon, err error) {
	offer, files := from.Offer, &from.Files
	config.Jail, err = jail.Inherit(offer.Jail, files)
	if err != nil {
		return nil, err
	}
	if err := config.Params.Replay(offer.Params); err != nil {
		return nil, fmt.Errorf("a changed parameter is refused: %w", err)
	}
	config.WorkDir, config.TLS.ACME.CacheDir, config.Cluster.Contents = offer.WorkDir, offer.ACMEDir, offer.ClusterFiles
	// The file of -A is not read again: what it declared comes with the sockets and the certificates.
	config.TLS.Inherited, config.Listen = offer.Certificates, nil
	for _, socket := range offer.Sockets {
		if socket.Role == listen.Clients {
			config.Listen = append(config.Listen, socket.Spec)
		}
	}
	d := newDaemon(config)
	d.watched.Store(offer.Watched)
	d.own(config.Jail)
	for _, step := range []func(context.Context) error{
		func(context.Context) error { return d.shared.VCLs.Inherit(offer.VCLs) },
		d.keepVCLReadable, d.openCluster,
		func(context.Context) error { return d.inheritFiles(from) },
		d.openAccessLog,
		func(context.Context) error { return d.inheritSockets(from) },
		func(context.Context) error { return d.openAdmin((*secretFile).inherit) },
	} {
		if err := step(ctx); err != nil {
			return nil, err
		}
	}
	return d, nil
}

func (d *Daemon) inheritFiles(from *handover.Predecessor) error {
	dir, err := shm.Inherit(d.workDirConfig(), &from.Files)
	if err != nil {
		return err
	}
	d.useWorkDir(dir)
	for _, path := range from.Offer.PIDFiles {
		file, err := shm.InheritPIDFile(path, &from.Files)
		if err != nil {
			return err
		}
		d.ownPIDFile(file)
	}
	return d.engines.Inherit(&from.Files)
}

func (d *Daemon) inheritSockets(from *handover.Predecessor) error {
	if err := d.prepareSockets(); err != nil {
		return err
	}
	err := d.sockets.Inherit(from.Offer.Sockets, &from.Files)
	d.shared.Listeners = d.sockets.Listeners(listen.Clients)
	return err
}

// A succession is the part of an upgrade in which the new process serves, and the old could still take over again.
type succession struct {
	*Daemon
	from *handover.Predecessor
	done chan struct{}
}

func (s *succession) serve() {
	s.serveAdmin()
	s.predecessor = s.from
	s.inflow.Go(func() {
		s.from.Serve(handover.Heirs{
			Client: s.engines.Adopt,
			Admin:  func(conn net.Conn, session cli.Session) { s.admin.Adopt(s.life, conn, session) },
			Invalidate: func(who string, op invalidate.Op) (cache.Count, error) {
				return s.engines.Invalidate(s.life, cache.Source{Who: who}, op)
			},
			Go: s.inflow.Go,
		})
	})
	s.from.Send(handover.Message{Serving: true})
}

// endImport tells the old process that it can take nothing back.
func (s *succession) endImport(objects int64, err error) {
	defer close(s.done)
	done := &handover.Done{Objects: objects}
	if err == nil {
		s.config.Logger.Info("took over", "version", version.String(), "objects", objects)
	} else {
		done.Problem = "Objects were left behind: " + err.Error()
		s.config.Logger.Warn("took over, but starts cold where objects were left behind", "version", version.String(), "objects", objects, "reason", err)
	}
	s.shared.Settings.Thaw()
	s.from.Send(handover.Message{Done: done})
	if err := s.claimPIDFiles(); err != nil {
		s.config.Logger.Error("cannot write the pid file", "error", err)
	}
}
