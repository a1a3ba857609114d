package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"strconv"

	"cached/internal/admin"
	"cached/internal/jail"
	"cached/internal/listen"
	"cached/internal/varnish/shm"
	"cached/internal/wire/endpoint"
)

func (d *Daemon) openAdmin(context.Context) error {
	if err := d.openSecret(); err != nil {
		return err
	}
	for _, address := range d.config.Masters {
		master, err := endpoint.Parse(address, 0)
		if err == nil && master.Port == 0 {
			err = errors.New("a port is needed")
		}
		if err != nil {
			return fmt.Errorf("-M %s: %w", address, err)
		}
		d.masters = append(d.masters, net.JoinHostPort(master.Host, strconv.Itoa(int(master.Port))))
	}
	var secret func() ([]byte, error)
	if d.secret != nil {
		secret = d.secret.read
	}
	d.admin = admin.NewServer(&d.shared, d.engines, secret)
	d.shared.Ping = func(ctx context.Context) { d.admin.Run(ctx, admin.HeartbeatPeer, "ping") }
	return nil
}

func (d *Daemon) openSecret() (err error) {
	secret := &secretFile{open: d.config.Jail.OpenFunc(jail.Read), logger: d.config.Logger}
	switch d.config.Secret {
	case NoSecret:
		return nil
	case "":
		err = secret.generate(filepath.Join(d.WorkDir(), "_.secret"))
	default:
		err = secret.load(d.config.Secret)
	}
	d.secret = secret
	d.own(secret)
	return err
}

// publicArgs returns what local tools need to reach the admin port.
func (d *Daemon) publicArgs() shm.Args {
	args := shm.Args{Identity: d.shared.Server.Identity}
	for _, listener := range d.sockets.Listeners(listen.Admin) {
		args.Admin = append(args.Admin, endpoint.AddrPort(listener.Addr()))
	}
	if d.secret != nil {
		args.Secret = d.secret.path
	}
	return args
}

func (d *Daemon) serveAdmin(ctx context.Context) {
	d.servePorts(ctx, listen.Admin, "taking admin commands", d.admin.Serve)
	for _, address := range d.masters {
		d.keepRunning(ctx, "the connection to a master", func() { d.admin.DialOut(ctx, address) })
	}
	if console := d.config.Console; console != nil {
		d.services.Go(func() {
			defer close(d.consoleClosed)
			if err := d.admin.ServeStream(ctx, console.In, console.Out); err != nil {
				d.config.Logger.Warn("the console failed", "error", err)
			}
		})
	}
}
