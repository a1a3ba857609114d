//go:build linux

package containers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"cached/internal/test/rig"
)

// repository is the top of the source tree.
const repository = "../../.."

// The tests in the namespaces get these from the process that made them.
var (
	// scratch is a file system that ends with the namespaces, and all mounts in it too.
	scratch     = os.Getenv("CONTAINERS_SCRATCH")
	programsDir = os.Getenv("CONTAINERS_PROGRAMS")
	natsDir     = os.Getenv("CONTAINERS_NATS")
)

// notIsolated says why the tests have no namespaces, if they have none.
var notIsolated error

// With a process namespace, nothing that a test has started outlives it.
var isolate = []string{"unshare", "--net", "--mount", "--pid", "--kill-child", "--mount-proc"}

func TestMain(m *testing.M) {
	var err error
	if scratch != "" {
		err = furnishNamespaces()
	} else {
		_, notIsolated = output(nil, append(isolate, "true")...)
	}
	switch {
	case err != nil:
	case scratch == "" && notIsolated == nil:
		err = runIsolated()
	default:
		m.Run()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// runIsolated builds the programs while there is a network, and runs the tests anew.
func runIsolated() error {
	programs, programsErr := rig.Shipped()
	nats, natsErr := rig.NATSServer()
	dir, dirErr := os.MkdirTemp("", "containers")
	defer os.Remove(dir)
	if err := errors.Join(programsErr, natsErr, dirErr); err != nil {
		return err
	}
	cmd := exec.Command(isolate[0], append(isolate[1:], os.Args...)...)
	cmd.Env = append(os.Environ(), "CONTAINERS_SCRATCH="+dir, "CONTAINERS_PROGRAMS="+programs, "CONTAINERS_NATS="+nats)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	return cmd.Run()
}

func furnishNamespaces() error {
	unix.Umask(0o022)
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	defer unix.Close(socket)
	loopback, _ := unix.NewIfreq("lo") // It fails only for a long name.
	loopback.SetUint16(unix.IFF_UP)
	return errors.Join(
		unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, loopback),
		// Docker does this too.
		os.WriteFile("/proc/sys/net/ipv4/ip_unprivileged_port_start", []byte("0"), 0),
		unix.Mount("tmpfs", scratch, "tmpfs", 0, "mode=755"),
	)
}

func needIsolation(t *testing.T) {
	t.Helper()
	if notIsolated != nil {
		t.Skip("this needs root and namespaces:", notIsolated)
	}
}

func needPrograms(t *testing.T, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			t.Skipf("%s is not installed; .ci/run names its package", name)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// output runs a command to its end. An error holds all that it printed.
func output(env []string, command ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), rig.Patience)
	defer cancel()
	var stderr strings.Builder
	cmd := exec.CommandContext(ctx, command[0], command[1:]...)
	cmd.Env, cmd.Stderr = env, &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s%s", cmd, err, out, &stderr)
	}
	return string(out), err
}

// writeFile makes a file that all may read, and its directories.
func writeFile(path, text string) error {
	return errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(text), 0o644))
}

func freePort(t *testing.T) string {
	var address string
	must(t, rig.FreeAddresses(&address))
	_, port, _ := net.SplitHostPort(address)
	return port
}

// An origin answers with the request's host and URL, and the number of the fetch.
type origin struct {
	*httptest.Server
	port    string
	fetches atomic.Int64
	// A request for /slow sends on held, and then waits to receive from it.
	held chan struct{}
}

// newOrigin returns an origin that has yet to be started.
func newOrigin(t *testing.T) *origin {
	o := &origin{held: make(chan struct{})}
	o.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/slow" {
			o.held <- struct{}{}
			select {
			case <-o.held:
			case <-t.Context().Done():
			}
		}
		w.Header().Set("Cache-Control", "public, max-age=3600")
		w.Header().Set("X-Magento-Tags", "page")
		fmt.Fprintf(w, "%s%s #%d", r.Host, r.URL, o.fetches.Add(1))
	}))
	_, o.port, _ = net.SplitHostPort(o.Listener.Addr().String())
	t.Cleanup(o.Close)
	return o
}

func startOrigin(t *testing.T) *origin {
	o := newOrigin(t)
	o.Start()
	return o
}

// A request goes to shop.example, at a port of loopback.
type request struct {
	method, port, path string
	header             http.Header
}

type response struct {
	status int
	header http.Header
	body   string
}

var client = http.Client{Timeout: rig.Patience, Transport: &http.Transport{DisableKeepAlives: true}}

func (r request) send() (response, error) {
	req, err := http.NewRequest(cmp.Or(r.method, http.MethodGet), "http://127.0.0.1:"+r.port+r.path, nil)
	if err != nil {
		return response{}, err
	}
	req.Host, req.Header = "shop.example", r.header
	resp, err := client.Do(req)
	if err != nil {
		return response{}, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return response{resp.StatusCode, resp.Header, string(body)}, err
}

// answers returns an error unless the response has the status, and the text in its body.
func (r request) answers(status int, text string) error {
	got, err := r.send()
	if err == nil && (got.status != status || !strings.Contains(got.body, text)) {
		err = fmt.Errorf("%s: got %d %q, want %d with %q", r.path, got.status, got.body, status, text)
	}
	return err
}

func get(port, path string) request { return request{port: port, path: path} }
