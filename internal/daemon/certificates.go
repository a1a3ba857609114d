package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"cached/internal/engine"
	"cached/internal/jail"
	"cached/internal/listen"
)

// readTLSFile adds what the file of -A declares to the configuration.
func (d *Daemon) readTLSFile(context.Context) error {
	path := d.config.TLSFile
	if path == "" {
		return nil
	}
	file, err := os.Open(path)
	if err != nil {
		return fmt.Errorf("-A: %w", err)
	}
	defer file.Close()
	declared, err := listen.ReadTLSFile(file)
	if err != nil {
		return fmt.Errorf("-A %s: %w", path, err)
	}
	for _, note := range declared.Notes {
		d.config.Logger.Warn("a TLS setting is not followed in full", "file", path, "note", note)
	}
	d.config.Listen, d.config.TLS.Sources = slices.Concat(d.config.Listen, declared.Listeners), declared.Certificates
	return nil
}

func (d *Daemon) openCertificates() (err error) {
	config := d.config.TLS
	usesACME := len(config.ACME.Hosts) > 0
	switch {
	case slices.ContainsFunc(d.config.Listen, func(spec listen.Spec) bool { return spec.TLS }):
	case d.config.portsHaveTLS():
		if len(config.Pairs)+len(config.Sources) == 0 && !usesACME && config.Inherited == nil {
			return errors.New("TLS on -T or --api needs a certificate: give --tls-cert or --acme")
		}
	case len(config.Pairs) > 0 || usesACME:
		return errors.New("--tls-cert and --acme need a listener that uses them, such as -a :443,https")
	default:
		return nil
	}
	config.RefuseDuplicates = func() bool { return d.config.Params.Values().TLSErrDupServername }
	if usesACME {
		if err := d.prepareACME(&config.ACME); err != nil {
			return err
		}
		d.config.TLS.ACME.CacheDir = config.ACME.CacheDir // for a successor
	}
	config.Open, config.Logger, config.OnPanic = d.config.Jail.OpenFunc(jail.Read), d.config.Logger, d.shared.ReportPanic
	d.shared.Certificates, err = listen.NewCertificates(config)
	if err == nil {
		d.own(d.shared.Certificates)
	}
	return err
}

// prepareACME decides how challenges are answered, and where certificates are kept. That is
// not the work directory, which a reboot usually empties: authorities limit how often they issue anew.
func (d *Daemon) prepareACME(config *listen.ACME) error {
	if err := config.Check(); err != nil {
		return err
	}
	if slices.ContainsFunc(d.config.Listen, func(spec listen.Spec) bool { return !spec.TLS }) {
		d.shared.Challenges = new(listen.Challenges)
		config.HTTP = d.shared.Challenges
	}
	if config.CacheDir == "" {
		state, err := engine.StateDir()
		if err != nil {
			return fmt.Errorf("--acme needs --acme-cache, a directory that outlasts a reboot: %w", err)
		}
		config.CacheDir, config.InheritFrom = filepath.Join(state, "acme"), []string{filepath.Join(d.WorkDir(), "acme")}
	}
	if err := d.config.Jail.Adopt(config.AuthorityDir()); err != nil {
		return fmt.Errorf("--acme-cache %s: %w", config.CacheDir, err)
	}
	d.config.Logger.Info("keeping ACME certificates", "directory", config.AuthorityDir())
	return nil
}
