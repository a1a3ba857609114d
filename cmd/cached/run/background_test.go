package run

import (
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"cached/internal/test/watch"
)

func TestVarnishdGoesToTheBackground(t *testing.T) {
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	pidFile := filepath.Join(t.TempDir(), "pid")
	args := append([]string{"varnishd"}, local(t, "-b", "none", "-P", pidFile)...)
	if output, err := (&exec.Cmd{Path: self, Args: args}).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	text, _ := os.ReadFile(pidFile)
	pid, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil || pid <= 1 {
		t.Fatalf("the pid file holds %q", text)
	}

	second := &exec.Cmd{Path: self, Args: args}
	if output, _ := second.CombinedOutput(); second.ProcessState.ExitCode() != exitFailure || !strings.Contains(string(output), "already running") {
		t.Errorf("a second daemon: %v, %s", second.ProcessState, output)
	}

	if err := syscall.Kill(pid, syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	for _, file := range []string{pidFile, filepath.Join(args[2], "_.pid")} {
		for _, err := os.Stat(file); err == nil; _, err = os.Stat(file) {
			time.Sleep(5 * time.Millisecond)
		}
	}
}

// inBackground runs varnishd in dir, with its standard output in dir/stdout.
// It returns the output of a start that failed, or a function that ends the daemon.
func inBackground(t *testing.T, dir string, flags ...string) (stop func(), failure string) {
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	pidFile := filepath.Join(t.TempDir(), "pid")
	command := &exec.Cmd{Path: self, Dir: dir, Args: append([]string{"varnishd", "-P", pidFile}, local(t, flags...)...)}
	stdout, err := os.Create(filepath.Join(dir, "stdout"))
	if err != nil {
		t.Fatal(err)
	}
	defer stdout.Close()
	var stderr strings.Builder
	if command.Stdout, command.Stderr = stdout, &stderr; command.Run() != nil {
		return nil, stderr.String()
	}
	text, _ := os.ReadFile(pidFile)
	pid, err := strconv.Atoi(string(text))
	if err != nil || pid <= 1 {
		t.Fatalf("the pid file holds %q", text)
	}
	stop = sync.OnceFunc(func() {
		if err := syscall.Kill(pid, syscall.SIGTERM); err != nil {
			t.Fatal(err)
		}
		for deadline := time.Now().Add(time.Minute); len(text) > 0; time.Sleep(5 * time.Millisecond) {
			if text, _ = os.ReadFile(pidFile); time.Now().After(deadline) {
				t.Fatal("the daemon did not end")
			}
		}
	})
	t.Cleanup(stop)
	return stop, ""
}

func TestAccessLogKeepsStandardOutputInTheBackground(t *testing.T) {
	dir := t.TempDir()
	socket := socketPath(t)
	stop, failure := inBackground(t, dir, "-b", "none", "-a", socket, "--access-log", "-")
	if failure != "" {
		t.Fatal(failure)
	}
	defer stop()
	conn, err := net.Dial("unix", socket)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if _, err := io.WriteString(conn, "GET /logged HTTP/1.0\r\n\r\n"); err != nil {
		t.Fatal(err)
	}
	watch.Until(t, "the request's line", func() bool {
		text, _ := os.ReadFile(filepath.Join(dir, "stdout"))
		return strings.Contains(string(text), "/logged")
	})
}

func TestDiskStoreInTheBackground(t *testing.T) {
	dir := t.TempDir()
	flags := []string{"-b", "none", "-s", "disk,store,4m"}
	if _, failure := inBackground(t, dir, flags...); failure != "" {
		t.Fatal(failure)
	}
	if _, failure := inBackground(t, dir, flags...); !strings.Contains(failure, "/store: the directory is in use") {
		t.Errorf("a second daemon: %q", failure)
	}
	if _, err := os.Stat(filepath.Join(dir, "store", "format")); err != nil {
		t.Error(err)
	}
}
