package run

import (
	"errors"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

// socketPath returns a name for a socket, which t.TempDir could make too long.
func socketPath(t *testing.T) string {
	dir, err := os.MkdirTemp("", "notify")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	return filepath.Join(dir, "socket")
}

// listenAsManager returns a function that waits for the next message.
func listenAsManager(t *testing.T, path string) (next func() string) {
	socket, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: path, Net: "unixgram"})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { socket.Close() })
	return func() string {
		t.Helper()
		message := make([]byte, 4096)
		if err := socket.SetReadDeadline(time.Now().Add(time.Minute)); err != nil {
			t.Fatal(err)
		}
		n, err := socket.Read(message)
		if err != nil {
			t.Fatal(err)
		}
		return string(message[:n])
	}
}

func TestManagerIsToldReadyBeforeTheCacheIsWarm(t *testing.T) {
	path := socketPath(t)
	next := listenAsManager(t, path)
	t.Setenv("NOTIFY_SOCKET", path)
	var warm atomic.Bool
	stop := notifyManager(slog.New(slog.DiscardHandler), func() error {
		if warm.Load() {
			return nil
		}
		return errors.New("loading \xff\nMAINPID=1")
	}, false)
	for _, step := range []struct {
		want string
		then func()
	}{
		{"READY=1\nSTATUS=Up, but loading ? MAINPID=1", func() { warm.Store(true) }},
		{"STATUS=Serving", func() { stop(stopping) }},
		{"STOPPING=1\nSTATUS=Stopping", func() {}},
	} {
		if got := next(); got != step.want {
			t.Errorf("got %q, want %q", got, step.want)
		}
		step.then()
	}
}

type lineChannel chan string

func (c lineChannel) Write(line []byte) (int, error) {
	c <- string(line)
	return len(line), nil
}

func TestReadyIsSentAgainAfterAFailure(t *testing.T) {
	path, log := socketPath(t), make(lineChannel, 8)
	t.Setenv("NOTIFY_SOCKET", path)
	stop := notifyManager(slog.New(slog.NewTextHandler(log, nil)), func() error { return nil }, false)
	if line := <-log; !strings.Contains(line, path) {
		t.Errorf("the warning does not name the socket: %s", line)
	}
	if got := listenAsManager(t, path)(); got != "READY=1\nSTATUS=Serving" {
		t.Errorf("got %q", got)
	}
	stop(stopping)
}

func TestProcessNotifiesItsManager(t *testing.T) {
	path := socketPath(t)
	next := listenAsManager(t, path)
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	clients := filepath.Join(filepath.Dir(path), "clients")
	process := &exec.Cmd{
		Path: self, Args: append([]string{"varnishd"}, local(t, "-F", "-b", "none", "-a", clients)...),
		Env: append(os.Environ(), "NOTIFY_SOCKET="+path), Stderr: t.Output(),
	}
	if err := process.Start(); err != nil {
		t.Fatal(err)
	}
	defer process.Process.Kill() //nolint:errcheck // It has usually ended.

	if got := next(); got != "READY=1\nSTATUS=Serving" {
		t.Errorf("first message: %q", got)
	}
	if conn, err := net.Dial("unix", clients); err != nil {
		t.Errorf("ready, but not listening: %v", err)
	} else {
		conn.Close()
	}
	if err := process.Process.Signal(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	if got := next(); !strings.HasPrefix(got, "STOPPING=1\n") {
		t.Errorf("after SIGTERM: %q", got)
	}
	if err := process.Wait(); err != nil {
		t.Error(err)
	}
}
