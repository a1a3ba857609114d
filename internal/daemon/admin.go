package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"strconv"
	"syscall"

	"cached/internal/admin"
	"cached/internal/jail"
	"cached/internal/varnish/shm"
	"cached/internal/wire/endpoint"
)

func (d *Daemon) openAdmin(ctx context.Context) error {
	if err := d.openSecret(); err != nil {
		return err
	}
	for _, address := range d.config.Admin {
		if err := d.listenForAdmins(ctx, address); err != nil {
			return fmt.Errorf("-T %s: %w", address, err)
		}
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

// listenForAdmins listens on every address that the argument stands for and
// that this machine has.
func (d *Daemon) listenForAdmins(ctx context.Context, argument string) error {
	parsed, err := endpoint.Parse(argument, 0)
	if err != nil {
		return err
	}
	addresses, err := parsed.Resolve(ctx, nil)
	if err != nil {
		return err
	}
	if err := d.checkExposure(addresses); err != nil {
		return err
	}
	unavailable := errors.New("no address to listen on")
	listening := false
	for _, address := range addresses {
		network := "tcp6"
		if address.Addr().Is4() {
			network = "tcp4"
		}
		listener, err := new(net.ListenConfig).Listen(ctx, network, address.String())
		if errors.Is(err, syscall.EADDRNOTAVAIL) || errors.Is(err, syscall.EAFNOSUPPORT) {
			unavailable = err // "localhost" names ::1 on machines without IPv6 too
			continue
		} else if err != nil {
			return err
		}
		d.own(listener)
		d.adminListeners, listening = append(d.adminListeners, listener), true
	}
	if !listening {
		return unavailable
	}
	return nil
}

// checkExposure refuses to let the network control the cache without a login.
func (d *Daemon) checkExposure(addresses []netip.AddrPort) error {
	for _, address := range addresses {
		if d.secret == nil && !address.Addr().IsLoopback() {
			return fmt.Errorf("-S none would let anyone who reaches %s control this cache: give -S a file, or -T a loopback address", address)
		}
	}
	return nil
}

// publicArgs returns what local tools need to reach the admin port.
func (d *Daemon) publicArgs() shm.Args {
	args := shm.Args{Identity: d.shared.Server.Identity}
	for _, listener := range d.adminListeners {
		args.Admin = append(args.Admin, endpoint.AddrPort(listener.Addr()))
	}
	if d.secret != nil {
		args.Secret = d.secret.path
	}
	return args
}

func (d *Daemon) serveAdmin(ctx context.Context) {
	for _, listener := range d.adminListeners {
		d.config.Logger.Info("taking admin commands", "address", listener.Addr().String(), "workdir", d.WorkDir())
		d.spawn("the admin port", func() { d.admin.Serve(ctx, listener) })
	}
	for _, address := range d.masters {
		d.spawn("the connection to a master", func() { d.admin.DialOut(ctx, address) })
	}
	if console := d.config.Console; console != nil {
		d.spawn("the console", func() {
			defer close(d.consoleClosed)
			if err := d.admin.ServeStream(ctx, console.In, console.Out); err != nil {
				d.config.Logger.Warn("the console failed", "error", err)
			}
		})
	}
}
