package e2e

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"cached/internal/test/rig"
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

// A Daemon is a running cached process. Unlike a [rig.Daemon] it picks its own
// ports, and is found through its work directory, as cacheadm finds it.
type Daemon struct {
	rig.Process
	WorkDir      string            // its -n
	AdminAddress string            // where its -T listens
	Listeners    map[string]string // addresses by listener name; there is always "http"

	admin rig.Admin
}

// StartDaemon runs bin/cached in dir and waits until it serves. It adds flags for
// a listener, an admin port and a work directory; the output goes to dir/cached.log.
// The connection to the admin port is closed when the test ends.
func StartDaemon(t testing.TB, bin, dir string, env []string, args ...string) (*Daemon, error) {
	d := &Daemon{WorkDir: filepath.Join(dir, "run")}
	d.Dir, d.Env, d.LogPath = dir, append([]string{"GORACE=" + raceOptions}, env...), filepath.Join(dir, "cached.log")
	d.Command = append([]string{
		filepath.Join(bin, "cached"), "-a", "http=127.0.0.1:0", "-T", "127.0.0.1:0", "-n", d.WorkDir, "-l", "1m", "-p", "vcl_path=" + dir,
		"-j", "none", // Only its owner can enter a test's directory.
		// The defaults are a few seconds, which a busy machine can take.
		"-p", "connect_timeout=1m", "-p", "timeout_idle=1m",
	}, args...)
	_ = os.Remove(d.LogPath) // There is one only if a daemon ran here before.
	if err := d.Start(); err != nil {
		return nil, err
	}
	for _, step := range []func() error{d.logIn, d.findListeners} {
		if err := d.Await(context.Background(), step); err != nil {
			d.Kill()
			return nil, fmt.Errorf("cached did not start: %w", err)
		}
	}
	t.Cleanup(func() { d.admin.Close() })
	return d, nil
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
	d.admin.Client, err = proto.Dial(ctx, d.AdminAddress, func() ([]byte, error) { return os.ReadFile(args.Secret) })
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

// Do runs an admin command that should succeed, and returns its reply.
func (d *Daemon) Do(words ...string) (string, error) {
	return d.admin.Run(context.Background(), words...)
}

// Counter returns a counter's value. A name without a dot is one of MAIN.
func (d *Daemon) Counter(name string) (uint64, error) {
	value, err := d.admin.Counter(context.Background(), name)
	return uint64(value), err
}
