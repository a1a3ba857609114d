package daemon

import (
	"context"
	"errors"
	"os"
	"strings"

	"cached/internal/base/wake"
	"cached/internal/jail"
)

// Reopen reopens the access log and reads the certificates again. Whatever
// fails is logged, and stays as it was.
func (d *Daemon) Reopen() {
	err := d.shared.AccessLog.Reopen()
	if d.shared.Certificates != nil {
		err = errors.Join(err, d.shared.Certificates.Reload())
	}
	if err != nil {
		d.config.Logger.Error("reload failed", "error", err)
	} else {
		d.config.Logger.Info("reloaded the access log and the certificates")
	}
}

// Reload is Reopen, and then has the active VCL's files loaded again if they differ from
// it. It does not wait for that, since a compiler may wait for name servers.
func (d *Daemon) Reload() {
	d.Reopen()
	wake.Nudge(d.reloads)
}

func (d *Daemon) serveReloads(ctx context.Context) {
	d.keepRunning(ctx, "reloading the VCL", func() {
		for {
			select {
			case <-d.reloads:
				d.reloadVCL("SIGHUP")
			case <-ctx.Done():
				return
			}
		}
	})
	if d.config.WatchVCL {
		w := newVCLWatch(d.shared.VCLs, d.config.Logger, d.created, func() { d.reloadVCL("--watch-vcl") })
		w.share(&d.watched)
		d.keepRunning(ctx, "watching the VCL", func() { w.run(ctx) })
	}
}

// reloadVCL loads nothing if the files are as they were, so that a habit of sending
// signals does not cost the operator the VCL to roll back to.
func (d *Daemon) reloadVCL(by string) {
	done, err := d.shared.Settings.Change()
	for ; err != nil; done, err = d.shared.Settings.Change() { // The upgrade may yet fail.
		if !wake.Sleep(d.life, settleTime) {
			return
		}
	}
	defer done()
	d.reloading.Lock()
	defer d.reloading.Unlock()
	logger := d.config.Logger
	files, ok := d.shared.VCLs.Snapshot()
	switch {
	case !ok:
		logger.Info("no VCL to reload, because no active one came from a file", "by", by)
		return
	case files.Loaded:
		logger.Info("the VCL is unchanged", "file", files.Main, "by", by)
		return
	}
	switched, err := d.shared.VCLs.Reload("")
	if err != nil {
		logger.Error("cannot reload the VCL; the old one stays in use", "file", files.Main, "by", by, "error", err)
		return
	}
	d.logWarnings(switched.Warnings)
	d.shared.WorkDir.Publish()
	logger.Info("VCL in use", "name", switched.Active, "file", files.Main, "by", by)
}

func (d *Daemon) logWarnings(warnings string) {
	for line := range strings.FieldsFuncSeq(warnings, func(r rune) bool { return r == '\n' }) {
		d.config.Logger.Warn(line)
	}
}

// keepVCLReadable has the jail note the files of the loaded VCLs, while the daemon is still root.
func (d *Daemon) keepVCLReadable(context.Context) error {
	open := d.config.Jail.OpenFunc(jail.Read)
	d.vclFiles = make(map[string]func(string) (*os.File, error))
	for _, name := range d.shared.VCLs.Files() {
		d.vclFiles[name] = open
		if file, err := open(name); err == nil { // If it has gone, a reload will say so.
			_ = file.Close()
		}
	}
	return nil
}

// openVCLFile keeps the jail's other files out of reach: an include that named a key
// would have the compiler quote it.
func (d *Daemon) openVCLFile(name string) (*os.File, error) {
	if open := d.vclFiles[name]; open != nil {
		return open(name)
	}
	return (*jail.Jail)(nil).OpenFunc(jail.Read)(name)
}
