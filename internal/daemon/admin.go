package daemon

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"sync"

	"cached/cli"
	"cached/internal/admin"
	"cached/internal/base/fspath"
	"cached/internal/jail"
	"cached/internal/listen"
	"cached/internal/varnish/shm"
	"cached/internal/wire/endpoint"
)

// openAdmin calls ownSecret if the operator has named none.
func (d *Daemon) openAdmin(ownSecret func(*secretFile, string) error) error {
	if err := d.openSecret(ownSecret); err != nil {
		return err
	}
	if err := d.openCredentials(); err != nil {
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
	d.admin = admin.NewServer(&d.shared, d.engines, admin.Process{Master: cmp.Or(d.config.Process.StandIn, os.Getpid()), Upgrade: d.requestUpgrade}, secret, d.credentials)
	d.shared.Ping = func(ctx context.Context) { d.admin.Run(ctx, admin.HeartbeatPeer, "ping") }
	return nil
}

func (d *Daemon) openSecret(ownSecret func(*secretFile, string) error) (err error) {
	secret := d.newSecretFile("the admin secret is world-readable, so every user of this machine can control the cache")
	switch d.config.Secret {
	case noSecret:
		return nil
	case "":
		err = ownSecret(secret, filepath.Join(d.WorkDir(), "_.secret"))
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
		if !listener.TLS { // They would wait in vain for a greeting.
			args.Admin = append(args.Admin, endpoint.AddrPort(listener.Addr()))
		}
	}
	if d.secret != nil {
		args.Secret = d.secret.path
	}
	return args
}

func (d *Daemon) serveAdmin() {
	d.servePorts(listen.Admin, "taking admin commands", func(socket net.Listener) { d.admin.Serve(d.life, socket) })
	for _, address := range d.masters {
		d.keepInflow("the connection to a master", func() { d.admin.DialOut(d.inflowing, address) })
	}
	if console := d.config.Console; console != nil {
		d.services.Go(func() {
			defer close(d.consoleClosed)
			if err := d.admin.ServeStream(d.life, console.In, console.Out); err != nil {
				d.config.Logger.Warn("the console failed", "error", err)
			}
		})
	}
}

const (
	generatedSecretSize = 256
	maxSecretSize       = 1 << 20
)

var errEmptySecret = errors.New("the file is empty, or holds only white space")

// A secretFile holds what admin clients must prove that they can read.
type secretFile struct {
	open      func(name string) (*os.File, error)
	logger    *slog.Logger
	exposed   string // the warning if everybody can read it
	path      string // absolute, because clients find it through shared memory
	generated bool

	mu sync.Mutex
	// file is the one last seen at path. It stays open, so that a daemon that has
	// run out of descriptors still admits its operator.
	file *os.File
}

func (d *Daemon) newSecretFile(exposed string) *secretFile {
	return &secretFile{open: d.config.Jail.OpenFunc(jail.Read), logger: d.config.Logger, exposed: exposed}
}

//nolint:staticcheck // Varnish's wording
func (s *secretFile) load(path string) (err error) {
	s.path, err = fspath.Abs(path)
	if err != nil {
		return err
	}
	if err := s.follow(); err != nil {
		return fmt.Errorf("Cannot open -S file (%s): %w", s.path, errors.Unwrap(err))
	}
	switch _, err := s.read(); {
	case errors.Is(err, errEmptySecret):
		return fmt.Errorf("Empty secret-file \"%s\": it must hold more than white space", s.path)
	case err != nil:
		return fmt.Errorf("Cannot read -S file (%s): %w", s.path, err)
	}
	return nil
}

// generate writes a new random secret that only its owner can read.
func (s *secretFile) generate(path string) error {
	// A file left behind may be open elsewhere or have a laxer mode.
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("replacing the secret: %w", err)
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return fmt.Errorf("creating the secret: %w", err)
	}
	s.path, s.generated = path, true
	_, err = io.CopyN(file, rand.Reader, generatedSecretSize)
	if err = errors.Join(err, file.Close()); err != nil {
		return fmt.Errorf("writing the secret: %w", err)
	}
	return s.load(path)
}

// inherit takes over the secret that a predecessor has generated.
func (s *secretFile) inherit(path string) error {
	s.generated = true
	return s.load(path)
}

// follow makes file the one that is at path now.
func (s *secretFile) follow() error {
	if named, err := os.Stat(s.path); err == nil && s.holds(named) {
		return nil
	}
	file, err := s.open(s.path)
	if err != nil {
		return err
	}
	if info, err := file.Stat(); err == nil && !s.holds(info) && info.Mode().IsRegular() && info.Mode()&0o004 != 0 {
		s.logger.Warn(s.exposed, "file", s.path, "hint", "chmod o-r")
	}
	_ = s.file.Close() // It is nil, or was only read.
	s.file = file
	return nil
}

func (s *secretFile) holds(info fs.FileInfo) bool {
	held, err := s.file.Stat()
	return err == nil && os.SameFile(held, info)
}

// read returns the secret as it is now, so that it can be rotated.
func (s *secretFile) read() ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.follow(); err != nil {
		return nil, err
	}
	content, err := io.ReadAll(io.NewSectionReader(s.file, 0, maxSecretSize+1))
	switch {
	case err != nil:
		return nil, err
	case len(content) > maxSecretSize:
		return nil, fmt.Errorf("longer than %d bytes", maxSecretSize)
	case len(cli.Token(content)) == 0: // as it is midway through a rotation; anybody could log in with that
		return nil, errEmptySecret
	}
	return content, nil
}

func (s *secretFile) Close() error {
	if s.generated {
		_ = os.Remove(s.path) // It opens nothing any more, and the next start replaces it.
	}
	if s.file == nil {
		return nil
	}
	return s.file.Close()
}
