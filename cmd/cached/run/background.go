package run

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"cached/internal/daemon"
)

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
