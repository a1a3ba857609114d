package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"time"

	"cached/internal/varnish/shm"
	"cached/proto"
)

// Patience bounds every wait. Only a test that fails waits this long.
const Patience = 30 * time.Second

// raceOptions drops the second that a race-built program sleeps before it exits.
const raceOptions = "atexit_sleep_ms=0"

// finalError ends Eventually at once: trying again cannot help.
type finalError struct{ error }

// Eventually calls try until it succeeds, and otherwise returns its last error.
func Eventually(try func() error) error {
	deadline := time.Now().Add(Patience)
	for pause := time.Millisecond; ; pause = min(2*pause, 25*time.Millisecond) {
		err := try()
		if err == nil || errors.As(err, new(finalError)) || time.Now().After(deadline) {
			return err
		}
		time.Sleep(pause)
	}
}

// A Daemon is a running cached process.
type Daemon struct {
	WorkDir      string            // its -n
	AdminAddress string            // where its -T listens
	Listeners    map[string]string // addresses by listener name; there is always "http"
	Process      *os.Process

	logPath string
	admin   *proto.Client
	exited  chan struct{}
	exitErr error // set before exited closes
}

// StartDaemon runs bin/cached in dir and waits until it serves. It adds flags for
// a listener, an admin port and a work directory; the output goes to dir/cached.log.
func StartDaemon(bin, dir string, env []string, args ...string) (*Daemon, error) {
	d := &Daemon{WorkDir: filepath.Join(dir, "run"), logPath: filepath.Join(dir, "cached.log"), exited: make(chan struct{})}
	log, err := os.Create(d.logPath)
	if err != nil {
		return nil, err
	}
	defer log.Close()

	common := []string{
		"-a", "http=127.0.0.1:0", "-T", "127.0.0.1:0", "-n", d.WorkDir, "-l", "1m", "-p", "vcl_path=" + dir,
		"-j", "none", // Only its owner can enter a test's directory.
		// The defaults are a few seconds, which a busy machine can take.
		"-p", "connect_timeout=1m", "-p", "timeout_idle=1m",
	}
	cmd := exec.Command(filepath.Join(bin, "cached"), append(common, args...)...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, log, log
	cmd.Env = append([]string{"GORACE=" + raceOptions}, env...)
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	d.Process = cmd.Process
	go func() {
		d.exitErr = cmd.Wait()
		close(d.exited)
	}()
	for _, step := range []func() error{d.logIn, d.findListeners} {
		if err := Eventually(func() error { return d.whileRunning(step) }); err != nil {
			return nil, fmt.Errorf("cached did not start: %w\n%s", errors.Join(err, d.Stop()), d.Log())
		}
	}
	return d, nil
}

func (d *Daemon) whileRunning(step func() error) error {
	select {
	case <-d.exited:
		return finalError{errors.New("the process has ended")}
	default:
		return step()
	}
}

func (d *Daemon) logIn() error {
	args, err := shm.ReadArgs(d.WorkDir)
	if err != nil {
		return err
	}
	if len(args.Admin) == 0 {
		return errors.New("no admin address is published")
	}
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	d.AdminAddress = args.Admin[0].String()
	d.admin, err = proto.Dial(ctx, d.AdminAddress, func() ([]byte, error) { return os.ReadFile(args.Secret) })
	return err
}

func (d *Daemon) findListeners() error {
	list, err := d.Do("debug.listen_address")
	d.Listeners = make(map[string]string)
	for line := range strings.Lines(list) {
		switch words := strings.Fields(line); {
		case len(words) < 3:
		case filepath.IsAbs(words[1]):
			d.Listeners[words[0]] = words[1]
		default:
			d.Listeners[words[0]] = net.JoinHostPort(words[1], words[2])
		}
	}
	return err
}

func (d *Daemon) send(words []string) (proto.Reply, error) {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	return d.admin.Do(ctx, words...)
}

// Do runs an admin command that should succeed, and returns its reply.
func (d *Daemon) Do(words ...string) (string, error) {
	reply, err := d.send(words)
	if err != nil {
		return "", err
	}
	if reply.Status != proto.StatusOK {
		return "", fmt.Errorf("%s: status %d: %s", proto.Join(words...), reply.Status, reply.Body)
	}
	return reply.Body, nil
}

// Counter returns a counter's value. A name without a dot is one of MAIN.
func (d *Daemon) Counter(name string) (uint64, error) {
	if !strings.Contains(name, ".") {
		name = "MAIN." + name
	}
	reply, err := d.Do("stats", "-j", name)
	if err != nil {
		return 0, err
	}
	// The envelope is a version, the command and a time, followed by the counters.
	var counters map[string]struct{ Value uint64 }
	envelope := []any{new(int), new([]string), new(float64), &counters}
	if err := json.Unmarshal([]byte(reply), &envelope); err != nil {
		return 0, err
	}
	counter, ok := counters[name]
	if !ok {
		return 0, fmt.Errorf("there is no counter %s", name)
	}
	return counter.Value, nil
}

// Log returns what the daemon has written to its standard output and error.
func (d *Daemon) Log() string {
	text, err := os.ReadFile(d.logPath)
	if err != nil {
		return err.Error()
	}
	return string(text)
}

var crashReport = regexp.MustCompile(`WARNING: DATA RACE|msg=panic|command panicked|transaction was dropped|panic serving|(?m)^(panic|fatal error):`)

// Wait waits for the process to end. It is an error if that takes too long, if
// the status is not 0, or if the daemon ever reported a race or a panic.
func (d *Daemon) Wait() error {
	select {
	case <-d.exited:
	case <-time.After(Patience):
		_ = d.Process.Signal(syscall.SIGQUIT) // It leaves the goroutines' stacks in the log.
		<-d.exited
	}
	if d.admin != nil {
		d.admin.Close()
	}
	if report := crashReport.FindString(d.Log()); report != "" {
		return fmt.Errorf("cached logged %q", report)
	}
	return d.exitErr
}

// Stop asks the process to end, if it has not already, and calls Wait.
func (d *Daemon) Stop() error {
	_ = d.Process.Signal(syscall.SIGTERM) // It fails only if the process is gone.
	return d.Wait()
}
