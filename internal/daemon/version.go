package daemon

import (
	"fmt"
	"runtime/debug"
	"strings"

	"golang.org/x/sys/unix"

	"cached/internal/base/version"
)

// VarnishVersion names a release of Varnish in the form that clients parse. The
// revision is ours.
func VarnishVersion(release string) string {
	revision := strings.Repeat("0", 40)
	if build, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range build.Settings {
			if setting.Key == "vcs.revision" {
				revision = setting.Value
			}
		}
	}
	return "varnish-" + release + " revision " + revision
}

// banner returns the welcome of the admin port. Clients count its lines.
func (d *Daemon) banner() string {
	const rule = "-----------------------------\n"
	text := rule + "Varnish Cache CLI 1.0\n" + rule + d.platform() + "\n" +
		VarnishVersion(d.params.Values().CLIBannerVersion) + "\n\n" +
		"Type 'help' for command list.\nType 'quit' to close CLI session.\n"
	if !d.running() {
		text += "Type 'start' to launch worker process.\n"
	}
	return text
}

func (d *Daemon) platform() string {
	var host unix.Utsname
	_ = unix.Uname(&host) // It fails only for a bad pointer.
	jail := "none"
	if d.config.Jail != nil {
		jail = "unix"
	}
	var line strings.Builder
	fmt.Fprintf(&line, "%s,%s,%s,-j%s", unix.ByteSliceToString(host.Sysname[:]),
		unix.ByteSliceToString(host.Release[:]), unix.ByteSliceToString(host.Machine[:]), jail)
	for _, store := range d.config.Stores {
		line.WriteString(",-s" + store.Kind)
	}
	return line.String() + ",cached-" + version.String()
}
