// Package version says which release of the project a program was built from.
//
// The Go toolchain stamps that into every binary built in a clone: the tag, or
// else the commit's time and hash. No build flag is needed.
package version

import (
	"runtime/debug"
	"strings"
)

// Unknown is the version of a program built outside version control.
const Unknown = "devel"

// String returns the running program's version, such as "1.2.0".
func String() string {
	build, ok := debug.ReadBuildInfo()
	if !ok {
		return Unknown
	}
	return Of(build)
}

// Of returns the version of the program that build describes.
func Of(build *debug.BuildInfo) string {
	if version, ok := strings.CutPrefix(build.Main.Version, "v"); ok {
		return version
	}
	return Unknown
}
