// Package handbook holds no code, only the tests that keep README.md, docs/ and
// examples/README.md true: they run the shell commands, compile the VCL and
// follow the links.
//
// Commands stand in ```sh blocks, and those of one page run in order against the
// built programs. A daemon runs on until the page ends, or until a later one
// wants its work directory or address. A command that needs a daemon which the
// page has not started gets one like the Debian package's.
//
// No shell is involved. Each address in a command becomes a loopback port, and
// each path a place in a temporary directory. A program, a flag or shell syntax
// that the tests do not know could get past that, so it fails them. The few
// programs that cannot run in a test are listed in excused_test.go.
package handbook
