//go:build compat

package compat_test

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"cached/internal/test/rig"
)

// Varnish's Helm chart has a command line, a sidecar with probes, and a hook that waits for
// the sessions to end. Only the addresses and the paths differ here.
func TestCompatVarnishsChart(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	varnishd := filepath.Join(dir, "varnishd")
	check(t, os.Symlink(rig.Shipped.Path(t, "cached"), varnishd))
	vcl := startOrigin(t, func(http.ResponseWriter, *http.Request) {})
	s := &server{name: "cached", workDir: filepath.Join(dir, "work")}
	daemon := command(t, varnishd, "-F", "-a", "http=127.0.0.1:0,HTTP", "-f", writeFile(t, filepath.Join(dir, "default.vcl"), vcl),
		"-T", "127.0.0.1:0", "-t", "120", "-p", "thread_pool_min=50", "-p", "thread_pool_max=1000", "-p", "thread_pool_timeout=120",
		"-j", "none", "-p", "timeout_idle=10m")
	daemon.Env = append(os.Environ(), "VARNISH_DEFAULT_N="+s.workDir)
	s.process = background(t, daemon)
	s.connect(t)

	sidecar := command(t, "varnishncsa", "-c", "-n", s.workDir)
	probe := command(t, "varnishncsa", "-d", "-t 3", "-n", s.workDir)
	sidecar.Env = append(os.Environ(), "VSM_NOPID=1")
	probe.Env = sidecar.Env
	if canUnshare := command(t, "unshare", "--pid", "--fork", "true").Run() == nil; canUnshare {
		own := &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID}
		sidecar.SysProcAttr, probe.SysProcAttr = own, own
	}
	sidecar.Cancel = func() error { return sidecar.Process.Signal(syscall.SIGKILL) }
	logged := background(t, sidecar)
	output(t, probe)

	live := func() string {
		sum := command(t, "awk", `/MEMPOOL\.sess[0-9]+\.live/ { total += $2 } END { print total }`)
		sum.Stdin = strings.NewReader(s.tool(t, "varnishstat", "-1"))
		return strings.TrimSpace(output(t, sum))
	}
	conn, err := net.Dial("tcp", s.addresses[0])
	check(t, err)
	defer conn.Close()
	responses := bufio.NewReader(conn)
	logged.await(t, "the sidecar's line", func() bool { // It starts at the log's end, whenever that is.
		_, err := io.WriteString(conn, "GET /page HTTP/1.1\r\nHost: shop.example\r\n\r\n")
		check(t, err)
		response, err := http.ReadResponse(responses, nil)
		check(t, err)
		check(t, response.Body.Close())
		return strings.Contains(logged.String(), `"GET http://shop.example/page HTTP/1.1" 200`)
	})
	s.await(t, "one live session", func() bool { return live() == "1" })
	check(t, conn.Close())
	s.await(t, "no live session", func() bool { return live() == "0" })
}
