// Package version says which release of the project a program was built from.
// It needs no build flag, so every way of building gives a version.
package version

import (
	"fmt"
	"runtime/debug"
	"strings"
)

// release is raised in the commit that gets the release's tag.
const release = "0.1.0"

// String returns the running program's version.
func String() string {
	build, ok := debug.ReadBuildInfo()
	if !ok {
		return release
	}
	return Of(build)
}

// Of returns the version of a program built from this source: the release, as in
// "1.2.0". If the toolchain recorded a commit other than the release's own, its
// time and hash follow, as in "1.2.0+20260131090500.1a2b3c4". dpkg sorts these
// in the order of their commits.
func Of(build *debug.BuildInfo) string {
	settings := make(map[string]string)
	for _, setting := range build.Settings {
		settings[setting.Key] = setting.Value
	}
	if settings["vcs.revision"] == "" || build.Main.Version == "v"+release {
		return release
	}
	digits := strings.NewReplacer("-", "", ":", "", "T", "", "Z", "")
	version := fmt.Sprintf("%s+%s.%.7s", release, digits.Replace(settings["vcs.time"]), settings["vcs.revision"])
	if settings["vcs.modified"] == "true" {
		version += ".dirty"
	}
	return version
}
