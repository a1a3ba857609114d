// Package run is the program cached, in a form that another main package can import.
//
// It holds what belongs to the process rather than to a daemon: flags, signals,
// exit codes, going to the background, and its place after an upgrade.
package run

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"cached/internal/admin"
	"cached/internal/base/manual"
	"cached/internal/base/version"
	"cached/internal/daemon"
	"cached/internal/handover"
	"cached/internal/jail"
	"cached/internal/observe/accesslog"
	"cached/internal/param"
	"cached/internal/varnish/banner"
	"cached/internal/varnish/profile"
	"cached/internal/vcl"
	"cached/vmod"
)

// exitFailure is varnishd's status for anything that keeps it from starting.
const exitFailure = 2

// program is the surroundings of one run.
type program struct {
	args           []string // with the program's name first
	stdin          io.Reader
	stdout, stderr io.Writer
	memory         memoryLimit
	modules        []func() *vmod.Module // besides the built-in ones
}

// Main runs cached with the arguments of the process, and exits when it ends. VCL can
// import the given modules besides the built-in ones, whose names they must not have.
func Main(modules ...func() *vmod.Module) {
	if os.Args[0] == jail.OpenerName {
		jail.ServeOpener()
		return
	}
	if descriptor := os.Getenv(standInVariable); descriptor != "" {
		os.Exit(resumeStandIn(descriptor))
	}
	os.Exit(program{os.Args, os.Stdin, os.Stdout, os.Stderr, availableMemory(), modules}.main())
}

func (p program) name() string { return filepath.Base(p.args[0]) }

// isVarnishd reports whether we stand in for varnishd, whose callers expect it
// to go to the background.
func (p program) isVarnishd() bool { return p.name() == "varnishd" }

func (p program) main() int {
	var status int
	from, err := handover.Accept()
	if err == nil {
		status, err = p.run(from)
	}
	if err != nil && from != nil {
		from.Send(handover.Message{Failed: err.Error()}) // The old process logs it.
		return exitFailure
	}
	if err == nil {
		return status
	}
	// As in varnishd, a report of several paragraphs starts on a line of its own.
	separator := " "
	if strings.Contains(err.Error(), "\n\n") {
		separator = "\n"
	}
	_, _ = fmt.Fprintf(p.stderr, "Error:%s%v\n", separator, err) // There is nowhere else to report to.
	return exitFailure
}

func (p program) run(from *handover.Predecessor) (status int, err error) {
	if len(p.args) > 1 && p.args[1] == "test" {
		return p.test(p.args[2:])
	}
	o, err := parseOptions(p.args[1:])
	switch {
	case err != nil:
		return 0, err
	case o.help:
		if _, err = io.WriteString(p.stdout, usage(p.name())); slices.Contains(p.args, "-?") {
			status = exitFailure // as in varnishd
		}
		return status, err
	case o.version:
		return 0, p.printVersion(o.profile)
	case o.document != "":
		return 0, p.printDocument(o.document, o.profile)
	}

	defer func() {
		if err == nil || from != nil {
			return
		}
		if logged := o.logFailure(p.stderr, err); logged {
			status, err = exitFailure, nil
		}
	}()
	background := p.isVarnishd() && !o.foreground && !o.console && !o.checkOnly
	if background && !isDetached() {
		return detach(p.args, o.accessLog == accesslog.Stdout)
	}
	config, err := o.config(p)
	if err != nil {
		return 0, err
	}
	if o.checkOnly {
		warnings, err := daemon.Check(config)
		_, _ = io.WriteString(p.stderr, warnings) // The status matters more.
		return 0, err
	}
	if o.console {
		config.Console = &daemon.Console{In: p.stdin, Out: p.stdout}
	}
	return p.serve(config, background, from)
}

func (p program) printVersion(as profile.Profile) error {
	release := banner.Version(as.Release)
	if p.isVarnishd() { // Scripts read varnishd's version from standard error.
		_, err := fmt.Fprintf(p.stderr, "varnishd (%s)\nThis is cached %s, compatible with Varnish.\n", release, version.String())
		return err
	}
	_, err := fmt.Fprintf(p.stdout, "cached %s, compatible with Varnish (%s)\n", version.String(), release)
	return err
}

func (p program) printDocument(topic string, as profile.Profile) error {
	var text string
	switch topic {
	case "parameter":
		text = param.Reference(as)
	case "cli":
		text = admin.CommandReference()
	case "builtin":
		text = vcl.Builtin(as).Text
	case "vsl":
		text = strings.Join(as.Log.TagNames(), "\n") + "\n"
	case "flags":
		text = manual.FlagsJSON(new(options).flagSet())
	case "options":
		text = usage(p.name())
	case "optstring":
		text = optString() + "\n"
	default:
		return usageError("Invalid -x argument")
	}
	_, err := io.WriteString(p.stdout, text)
	return err
}

// Go cannot fork, so going to the background means running the program again.
// The copy finds this variable set, and a pipe to its parent as descriptor 3.
const (
	detachedVariable = "CACHED_DETACHED"
	readyDescriptor  = 3
)

// backgroundLog takes the place of standard error, in the work directory.
const backgroundLog = "_.log"

func isDetached() bool { return os.Getenv(detachedVariable) != "" }

// detach starts the daemon in a session of its own, and returns the status to
// exit with: 0 once it serves, or its own if it gives up before that.
// It lets go of standard output, on which a script may be waiting, unless told to keep it.
func detach(args []string, keepStdout bool) (int, error) {
	program, err := os.Executable()
	if err != nil {
		return 0, err
	}
	ready, readyWriter, err := os.Pipe()
	if err != nil {
		return 0, err
	}
	command := &exec.Cmd{
		Path: program, Args: args, Env: append(os.Environ(), detachedVariable+"=1"),
		Stderr: os.Stderr, ExtraFiles: []*os.File{readyWriter},
		SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	if keepStdout {
		command.Stdout = os.Stdout
	}
	if err := errors.Join(command.Start(), readyWriter.Close()); err != nil {
		return 0, err
	}
	if _, err := io.ReadFull(ready, make([]byte, 1)); err == nil {
		return 0, nil
	}
	if err := command.Wait(); command.ProcessState.ExitCode() <= 0 {
		return 0, fmt.Errorf("the daemon ended while starting: %w", errors.Join(err, io.ErrUnexpectedEOF))
	}
	return command.ProcessState.ExitCode(), nil
}

// startDetached starts d, lets go of the caller's standard error, on which a
// script may be waiting, and tells the parent that the daemon serves.
func startDetached(ctx context.Context, d *daemon.Daemon) error {
	// Once it has started, the daemon may no longer write to its work directory.
	log, err := os.OpenFile(filepath.Join(d.WorkDir(), backgroundLog), os.O_WRONLY|os.O_CREATE|os.O_APPEND|syscall.O_NOFOLLOW, 0o640)
	if err != nil {
		return err
	}
	defer log.Close()
	if err := d.Start(ctx); err != nil {
		return err
	}
	if err := unix.Dup2(int(log.Fd()), unix.Stderr); err != nil {
		return err
	}
	ready := os.NewFile(readyDescriptor, "parent")
	_, _ = ready.Write([]byte{1}) // If the parent is gone, nobody needs telling.
	return ready.Close()
}
