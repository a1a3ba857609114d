// Package rig builds cached and the servers around it, and runs them as child
// processes, for the tests, the benchmarks and the demos.
//
// A Daemon or a NATS server listens on loopback, at addresses that are fixed beforehand,
// so that it comes back at the same place and can be asked from its first moment.
// A process has one owner, who must end it; only the methods that talk to it over
// the network are safe for concurrent use.
package rig

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

// Patience bounds every wait. Only something that is broken takes this long.
const Patience = 2 * time.Minute

// Await calls try until it succeeds, and otherwise returns its last error.
func Await(ctx context.Context, try func() error) error {
	for start := time.Now(); ; {
		err := try()
		waited := time.Since(start)
		if err == nil || errors.Is(err, errEnded) || waited > Patience {
			return err
		}
		select {
		case <-ctx.Done():
			return errors.Join(err, ctx.Err())
		// Short enough that timing a wait adds little to it.
		case <-time.After(time.Millisecond + waited/100):
		}
	}
}

// Process is a program that can be started again after it has ended.
type Process struct {
	Command []string
	// Dir and Env are those of an exec.Cmd: if empty, they are inherited.
	Dir string
	Env []string
	// LogPath collects the output of every run.
	LogPath string

	run *run
}

type run struct {
	process *os.Process
	ended   chan struct{}
	err     error // set before ended closes
}

var errEnded = errors.New("ended")

// Start runs the program, and does not wait for it to serve.
func (p *Process) Start() error {
	log, err := os.OpenFile(p.LogPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command(p.Command[0], p.Command[1:]...)
	cmd.Dir, cmd.Env = p.Dir, p.Env
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = log, log, childAttributes()
	if err := cmd.Start(); err != nil {
		return err
	}
	r := &run{process: cmd.Process, ended: make(chan struct{})}
	go func() {
		r.err = cmd.Wait()
		close(r.ended)
	}()
	p.run = r
	return nil
}

// Pid returns the id of the latest run.
func (p *Process) Pid() int { return p.run.process.Pid }

// Signal sends a signal to the latest run.
func (p *Process) Signal(s syscall.Signal) error { return p.run.process.Signal(s) }

// Alive returns an error, with the end of the log, if the process has ended.
func (p *Process) Alive() error {
	select {
	case <-p.run.ended:
		return fmt.Errorf("%s has %w:\n%s", filepath.Base(p.Command[0]), errEnded, p.LogTail())
	default:
		return nil
	}
}

// Await is like the function, but gives up when the process ends.
func (p *Process) Await(ctx context.Context, try func() error) error {
	return Await(ctx, func() error {
		if err := p.Alive(); err != nil {
			return err
		}
		return try()
	})
}

// Kill ends the process with SIGKILL, if it runs, and waits for that.
func (p *Process) Kill() {
	if p.run != nil {
		_ = p.Signal(syscall.SIGKILL) // it fails only if the process is gone
		<-p.run.ended
	}
}

// Stop ends the process with SIGTERM, if it runs, and calls Wait.
func (p *Process) Stop() error {
	_ = p.Signal(syscall.SIGTERM) // it fails only if the process is gone
	return p.Wait()
}

// Wait waits for the process to end. It is an error if that takes too long, if
// the status is not 0, or if the process ever reported a race or a panic.
func (p *Process) Wait() error {
	select {
	case <-p.run.ended:
	case <-time.After(Patience):
		_ = p.Signal(syscall.SIGQUIT) // A Go program then logs its stacks, and exits.
		<-p.run.ended
	}
	if err := errors.Join(p.run.err, p.crash()); err != nil {
		return fmt.Errorf("%s ended: %w\n%s", filepath.Base(p.Command[0]), err, p.LogTail())
	}
	return nil
}

var crashReport = regexp.MustCompile(`(?m)^(panic:|fatal error:|.*(WARNING: DATA RACE|msg=panic|panicked|transaction was dropped|panic serving)).*`)

// crash returns the first report of a race or a panic in the log.
func (p *Process) crash() error {
	if report := crashReport.FindString(p.Log()); report != "" {
		return fmt.Errorf("it logged %q", report)
	}
	return nil
}

// EndWith kills the process when the test ends. It fails the test if the process
// has reported a panic, and shows the log if the test has failed.
func (p *Process) EndWith(t testing.TB, name string) {
	t.Cleanup(func() {
		p.Kill()
		if err := p.crash(); err != nil {
			t.Errorf("%s: %v", name, err)
		}
		if t.Failed() {
			t.Logf("the log of %s ends:\n%s", name, p.LogTail())
		}
	})
}

// Log returns the output of all runs so far.
func (p *Process) Log() string {
	text, err := os.ReadFile(p.LogPath)
	if err != nil {
		return err.Error()
	}
	return string(text)
}

// LogTail returns as much of the output as suits an error message.
func (p *Process) LogTail() string {
	text := p.Log()
	return text[max(0, len(text)-4096):]
}

// Ports come from below the range that kernels hand to outgoing connections, one
// of which could otherwise take the port of a process that is down.
const firstPort, ports = 12_000, 20_000

var (
	portOffset = rand.Int64N(ports)
	portsTaken atomic.Int64
)

// FreeAddresses sets each of its arguments to a loopback address that is not in
// use, and that no recent call has given out.
func FreeAddresses(addresses ...*string) (err error) {
	for _, address := range addresses {
		for range 100 {
			*address = fmt.Sprint("127.0.0.1:", firstPort+(portOffset+portsTaken.Add(1))%ports)
			var l net.Listener
			if l, err = net.Listen("tcp", *address); err == nil {
				l.Close()
				break
			}
		}
		if err != nil {
			return fmt.Errorf("no free port: %w", err)
		}
	}
	return nil
}
