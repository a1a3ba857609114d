//go:build compat

package compat_test

import (
	"cmp"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"cached/internal/test/rig"
	"cached/internal/test/watch"
	"cached/internal/varnish/shm"
	"cached/proto"
)

// A server is a running cached or Varnish.
type server struct {
	*process
	name         string
	workDir      string
	vclFile      string
	secretFile   string
	adminAddress string
	addresses    []string // one for each -a
	admin        *proto.Client
	client       *http.Client
}

func startCached(t *testing.T, vcl string, flags ...string) *server {
	t.Helper()
	return start(t, "cached", rig.Shipped.Path(t, "cached"), vcl, flags)
}

func startVarnish(t *testing.T, vcl string, flags ...string) *server {
	t.Helper()
	return start(t, "Varnish", "varnishd", vcl, append([]string{"-p", "thread_pool_min=10"}, flags...))
}

func start(t *testing.T, name, program, vcl string, flags []string) *server {
	t.Helper()
	dir := t.TempDir()
	s := &server{name: name, workDir: filepath.Join(dir, "work"), vclFile: writeFile(t, filepath.Join(dir, "main.vcl"), vcl)}
	args := []string{"-F", "-j", "none", "-n", s.workDir, "-a", "127.0.0.1:0", "-T", "127.0.0.1:0", "-f", s.vclFile, "-s", "malloc,64m", "-l", "8m"}
	s.process = background(t, command(t, program, append(args, flags...)...))
	s.connect(t)
	return s
}

// connect logs in to the server in s.workDir, and waits until it takes requests.
func (s *server) connect(t *testing.T) {
	t.Helper()
	s.await(t, s.name+"'s admin port", func() bool {
		args, err := shm.ReadArgs(s.workDir)
		if err != nil || len(args.Admin) == 0 || args.Secret == "" {
			return false
		}
		s.adminAddress, s.secretFile = args.Admin[0].String(), args.Secret
		return true
	})
	var err error
	s.admin, err = proto.Dial(t.Context(), s.adminAddress, func() ([]byte, error) { return os.ReadFile(s.secretFile) })
	check(t, err)
	t.Cleanup(func() { s.admin.Close() })
	s.await(t, s.name+"'s start", func() bool { return strings.Contains(s.do(t, "status"), "running") })

	for line := range strings.Lines(s.do(t, "debug.listen_address")) {
		if words := strings.Fields(line); len(words) == 3 {
			s.addresses = append(s.addresses, net.JoinHostPort(words[1], words[2]))
		}
	}
	transport := &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 16}
	t.Cleanup(transport.CloseIdleConnections)
	s.client = &http.Client{
		Transport:     transport,
		Timeout:       watch.Patience,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// try runs an admin command that may be refused.
func (s *server) try(t *testing.T, words ...string) proto.Reply {
	t.Helper()
	reply, err := s.admin.Do(t.Context(), words...)
	if err != nil {
		t.Fatalf("%s: %.200q: %v", s.name, words, err)
	}
	return reply
}

func (s *server) do(t *testing.T, words ...string) string {
	t.Helper()
	reply := s.try(t, words...)
	if !reply.Status.Succeeded() {
		t.Fatalf("%s: %.200q: %d %s", s.name, words, reply.Status, reply.Body)
	}
	return reply.Body
}

// tool runs one of Varnish's tools against the server.
func (s *server) tool(t *testing.T, name string, args ...string) string {
	t.Helper()
	return run(t, name, s.toolArgs(args...)...)
}

func (s *server) toolArgs(args ...string) []string {
	return append([]string{"-n", s.workDir, "-t", fmt.Sprint(watch.Patience.Seconds())}, args...)
}

// counter reads a counter from shared memory, which lags behind the requests.
func (s *server) counter(t *testing.T, name string) int {
	t.Helper()
	words := strings.Fields(s.tool(t, "varnishstat", "-1", "-f", name))
	if len(words) < 2 {
		t.Fatalf("%s has no counter %s", s.name, name)
	}
	n, err := strconv.Atoi(words[1])
	check(t, err)
	return n
}

func (s *server) url(path string) string { return "http://" + s.addresses[0] + path }

type response struct {
	status int
	header http.Header
	body   string
}

func (r response) hit() bool { return strings.Contains(r.header.Get("X-Varnish"), " ") }

// fetch is get for goroutines that may not end the test.
func (s *server) fetch(path string, header http.Header) (response, error) {
	req, err := http.NewRequest(http.MethodGet, s.url(path), nil)
	if err != nil {
		return response{}, err
	}
	req.Header, req.Host = header, cmp.Or(header.Get("Host"), "example.test")
	resp, err := s.client.Do(req)
	if err != nil {
		return response{}, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return response{resp.StatusCode, resp.Header, string(body)}, err
}

func (s *server) get(t *testing.T, path string, header http.Header) response {
	t.Helper()
	if header == nil {
		header = http.Header{}
	}
	resp, err := s.fetch(path, header)
	if err != nil {
		t.Fatalf("%s: %v", s.name, err)
	}
	return resp
}

// startOrigin serves handler, and returns the start of a VCL that fetches from it.
func startOrigin(t *testing.T, handler http.HandlerFunc) string {
	origin := httptest.NewServer(handler)
	t.Cleanup(origin.Close)
	return vclFor(origin.Listener.Addr().String())
}

func vclFor(backend string) string {
	return fmt.Sprintf("vcl 4.1;\nimport std;\nbackend default { .host = %q; }\n", backend)
}

// freeAddress is for programs that cannot say which port the kernel gave them.
// It is on a loopback address that nothing else here uses, so that no other
// test can take the port meanwhile.
func freeAddress(t *testing.T, host string) string {
	t.Helper()
	l, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
	check(t, err)
	defer l.Close()
	return l.Addr().String()
}

func accepts(address string) bool {
	conn, err := net.Dial("tcp", address)
	if err == nil {
		conn.Close()
	}
	return err == nil
}
