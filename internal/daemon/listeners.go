package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"cached/internal/jail"
	"cached/internal/listen"
)

// systemStateDir is where the Debian package and the container image keep what must last.
const systemStateDir = "/var/lib/cached"

func (d *Daemon) openListeners(context.Context) (err error) {
	if err := d.openCertificates(); err != nil {
		return err
	}
	d.listeners, err = listen.OpenAll(d.config.Listen, listen.Options{
		Certificates: d.certificates, Stats: d.stats, Log: d.log, KeepSocket: d.config.Jail.ChangesUser(),
		RefuseHTTP2: func() bool { return d.params.Values().Feature.HTTP2Refused },
	})
	for _, l := range d.listeners {
		d.own(l)
	}
	return err
}

func (d *Daemon) openCertificates() (err error) {
	config := d.config.TLS
	usesACME := len(config.ACME.Hosts) > 0
	if len(config.Pairs) == 0 && !usesACME {
		return nil
	}
	if !slices.ContainsFunc(d.config.Listen, func(spec listen.Spec) bool { return spec.TLS }) {
		return errors.New("--tls-cert and --acme need a listener that uses them, such as -a :443,https")
	}
	if usesACME {
		if err := d.prepareACME(&config.ACME); err != nil {
			return err
		}
	}
	config.Open, config.Logger, config.OnPanic = d.config.Jail.OpenFunc(jail.Read), d.logger, d.recordPanic
	if d.certificates, err = listen.NewCertificates(config); err == nil {
		d.own(d.certificates)
	}
	return err
}

// prepareACME settles where certificates are kept. That is not the work directory,
// which a reboot usually empties: authorities limit how often they issue anew.
func (d *Daemon) prepareACME(config *listen.ACME) error {
	if err := config.Check(); err != nil {
		return err
	}
	if config.CacheDir == "" {
		state, err := stateDir(systemStateDir)
		if err != nil {
			return fmt.Errorf("--acme needs --acme-cache, a directory that outlasts a reboot: %w", err)
		}
		config.CacheDir, config.InheritFrom = filepath.Join(state, "acme"), []string{filepath.Join(d.WorkDir(), "acme")}
	}
	if err := d.config.Jail.Adopt(config.AuthorityDir()); err != nil {
		return fmt.Errorf("--acme-cache %s: %w", config.CacheDir, err)
	}
	d.logger.Info("keeping ACME certificates", "directory", config.AuthorityDir())
	return nil
}

// stateDir returns a directory whose files outlast a reboot: the one that the
// environment names, else the system's if we may write there, else the user's.
func stateDir(system string) (string, error) {
	if dirs := filepath.SplitList(os.Getenv("STATE_DIRECTORY")); len(dirs) > 0 { // from systemd
		return dirs[0], nil
	}
	if dir := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(dir) {
		return filepath.Join(dir, "cached"), nil
	}
	if os.MkdirAll(system, 0o755) == nil && unix.Access(system, unix.W_OK) == nil {
		return system, nil
	}
	home, err := os.UserHomeDir()
	return filepath.Join(home, ".local", "state", "cached"), err
}
