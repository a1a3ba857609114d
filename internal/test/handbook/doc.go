// Package handbook holds no code, only the tests that keep the manual true: they run
// its shell commands, check their output, compile its VCL and Go, and follow its links.
//
// Commands stand in ```sh blocks, and those of one page run in order against the
// built programs. A daemon runs on until the page ends, or until a later one
// wants its work directory or address. A command that needs a daemon which the
// page has not started gets one like the Debian package's.
//
// An ```output block shows what the ```sh block before it prints. A block that follows
// the words "save this as `NAME`:" becomes that file.
//
// No shell is involved. Each address in a command becomes a loopback port, and
// each path a place in a temporary directory. A program, a flag or shell syntax
// that the tests do not know could get past that, so it fails them. The few
// programs that cannot run in a test are listed in excused_test.go.
package handbook
