// Package banner writes the texts by which clients recognise Varnish and its release.
// It holds no state.
package banner

import (
	"fmt"
	"runtime/debug"
	"strings"

	"golang.org/x/sys/unix"

	"cached/internal/base/version"
)

// Version names a release of Varnish in the form that clients parse. The
// revision is ours.
func Version(release string) string {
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

// Text returns the welcome of the admin port, which names the daemon's -j and -s flags.
// Clients count its lines.
func Text(title, release string, flags []string, running bool) string {
	var host unix.Utsname
	_ = unix.Uname(&host) // It fails only for a bad pointer.
	platform := fmt.Sprintf("%s,%s,%s,%s,cached-%s", unix.ByteSliceToString(host.Sysname[:]), unix.ByteSliceToString(host.Release[:]),
		unix.ByteSliceToString(host.Machine[:]), strings.Join(flags, ","), version.String())
	const rule = "-----------------------------\n"
	text := rule + title + "\n" + rule + platform + "\n" + Version(release) + "\n\n" +
		"Type 'help' for command list.\nType 'quit' to close CLI session.\n"
	if !running {
		text += "Type 'start' to launch worker process.\n"
	}
	return text
}
