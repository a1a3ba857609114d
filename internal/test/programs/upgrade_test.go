package programs_test

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"cached/internal/test/certtest"
	"cached/internal/test/rig"
)

// An upgradable is a daemon whose program can be replaced. Its origin answers with the
// path and a count of its fetches, and holds the end of /slow until release is called.
type upgradable struct {
	*rig.Daemon
	t       *testing.T
	dir     string
	origin  string
	install func(program string) error
	release func()
}

const upgradeRules = `
include "./purge.vcl";
sub vcl_deliver { set resp.http.Client = client.ip; }
`

func newUpgradable(t *testing.T, flags ...string) *upgradable {
	t.Helper()
	u := &upgradable{t: t, dir: t.TempDir()}
	var fetches atomic.Int64
	released := make(chan struct{})
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/health" {
			return
		}
		fmt.Fprint(w, r.URL.Path, " ", fetches.Add(1))
		if r.URL.Path == "/slow" {
			w.(http.Flusher).Flush()
			<-released
			fmt.Fprint(w, " at last")
		}
	}))
	u.origin, u.release = origin.Listener.Addr().String(), sync.OnceFunc(func() { close(released) })
	t.Cleanup(origin.Close)
	t.Cleanup(u.release)
	u.write("purge.vcl", `sub vcl_recv { if (req.method == "PURGE") { return (purge); } }`)
	vcl := u.write("site.vcl", fmt.Sprintf("vcl 4.1;\nbackend default { .host = %q; }%s", u.origin, upgradeRules))
	var err error
	u.Daemon, err = rig.NewDaemon(rig.Tested.Path(t, "cached"), u.dir, append(flags, "-f", vcl, "-l", "1m", "-p", "timeout_idle=10m")...)
	check(t, err)
	u.install, err = u.Upgradable(u.dir)
	check(t, err)
	u.EndWith(t, "cached")
	return u
}

func startUpgradable(t *testing.T, flags ...string) *upgradable {
	t.Helper()
	u := newUpgradable(t, flags...)
	check(t, u.Serve(t.Context()))
	return u
}

func (u *upgradable) write(name, text string) string {
	path := filepath.Join(u.dir, name)
	syscall.ForkLock.RLock() // A child of another test must not have a script open for writing when it is run.
	defer syscall.ForkLock.RUnlock()
	check(u.t, os.WriteFile(path, []byte(text), 0o700))
	return path
}

func (u *upgradable) run(words ...string) string {
	u.t.Helper()
	reply, err := u.Run(u.t.Context(), words...)
	check(u.t, err)
	return reply
}

func (u *upgradable) expect(path, want string) {
	u.t.Helper()
	if body, err := rig.Get(nil, "http://"+u.Address+path); err != nil || string(body) != want {
		u.t.Fatalf("%s is %q, %v; want %q", path, body, err, want)
	}
}

func (u *upgradable) awaitLog(text string, times int) {
	u.t.Helper()
	check(u.t, rig.Await(u.t.Context(), func() error {
		if n := strings.Count(u.Log(), text); n < times {
			return fmt.Errorf("the log has %q %d times", text, n)
		}
		return nil
	}))
}

func (u *upgradable) worker() int {
	u.t.Helper()
	pid, err := u.Worker(u.t.Context())
	check(u.t, err)
	return pid
}

func TestUpgradeKeepsWhatTheOperatorHasSet(t *testing.T) {
	t.Parallel()
	u := startUpgradable(t, "-p", "default_grace=7", "-p", "default_keep=3", "-r", "default_keep")
	u.expect("/kept", "/kept 1")
	u.expect("/banned", "/banned 2")
	// Its first probe is an hour away.
	probed := fmt.Sprintf(`vcl 4.1; import directors; backend b { .host = %q; .probe = { .url = "/health"; .interval = 1h; .window = 2; .threshold = 2; .initial = 1; } }
		sub vcl_init { new d = directors.round_robin(); d.add_backend(b); } # caf`+"\xe9\n", u.origin)
	for _, command := range [][]string{
		{"vcl.inline", "probed", probed},
		{"vcl.label", "target", "probed"},
		{"vcl.inline", "router", `vcl 4.1; backend b none; sub vcl_recv { return (vcl(target)); }`},
		{"vcl.load", "later", filepath.Join(u.dir, "site.vcl")},
		{"vcl.label", "target", "later"},
		{"vcl.load", "cold", filepath.Join(u.dir, "site.vcl"), "cold"},
		{"vcl.use", "router"},
		{"backend.set_health", "probed.d", "sick"},
		{"param.set", "thread_pool_max", "9000"},
		{"param.set", "thread_pool_min", "8000"},
		{"param.set", "thread_pool_max", "8500"},
		{"param.set", "feature", "+http2"},
		{"param.set", "feature", "+esi_ignore_https"},
		{"param.reset", "default_grace"},
		{"ban", "req.http.Cookie", "==", "id=1"},
		{"ban", "req.url", "==", "/banned"},
	} {
		u.run(command...)
	}
	check(t, u.Await(t.Context(), func() error {
		if list := u.run("backend.list", "probed.b"); !strings.Contains(list, "2/2") {
			return errors.New(list)
		}
		return nil
	}))
	check(t, os.Remove(filepath.Join(u.dir, "purge.vcl")))
	u.write("site.vcl", "half written")
	volatile := regexp.MustCompile(`(?m)^\d+\.\d+ +\d+ C.*\n|^\d+\.\d+ +\d+ |\w{3}, \d\d \w{3} \d{4} [\d:]+ GMT`)
	state := func() string {
		var all string
		for _, command := range []string{"vcl.list", "vcl.deps", "vcl.show -v later", "vcl.show probed", "backend.list probed.*", "param.show changed", "ban.list"} {
			all += volatile.ReplaceAllString(u.run(strings.Fields(command)...), "")
		}
		return all
	}
	before := state()

	if reply := u.run("upgrade"); !strings.Contains(reply, "has taken over with 1 object ") {
		t.Errorf("the reply is %q", reply)
	}
	if after := state(); after != before {
		t.Errorf("before the upgrade:\n%s\nand after it:\n%s", before, after)
	}
	if log := u.run("ban.log"); !strings.Contains(log, "/banned") {
		t.Errorf("ban.log is %q", log)
	}
	u.expect("/kept", "/kept 1")
	u.expect("/banned", "/banned 3")
	if reply := u.run("vcl.rollback"); !strings.Contains(reply, "boot") {
		t.Errorf("vcl.rollback says %q", reply)
	}
	check(t, u.Stop())
	if left, _ := filepath.Glob(filepath.Join(u.WorkDir, "_.[pv]*")); left != nil {
		t.Errorf("the stop has left %v", left)
	}
}

func TestFailedUpgradeSaysWhy(t *testing.T) {
	t.Parallel()
	u := startUpgradable(t)
	u.expect("/page", "/page 1")
	first, program := u.worker(), rig.Tested.Path(t, "cached")
	fails := func(want string) {
		t.Helper()
		if _, err := u.Run(t.Context(), "upgrade"); err == nil || !strings.Contains(err.Error(), "status 300") || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		u.expect("/page", "/page 1")
		u.run("param.set", "default_ttl", "100")
	}
	for replacement, want := range map[string]string{
		filepath.Join(u.dir, "missing"):                                "no such file or directory",
		u.write("garbage", "\x7fELF and no more"):                      "exec format error",
		u.write("quits", "#!/bin/sh\nexit 3\n"):                        "the new process ended (exit status 3)",
		u.write("fussy", "#!/bin/sh\nexec "+program+` "$@" --no-such`): "unknown flag: --no-such",
	} {
		check(t, u.install(replacement))
		fails(want)
	}

	// This one fails only when the old process has made way.
	check(t, u.install(program))
	needed := u.write("needed", "")
	u.run("vcl.inline", "needy", fmt.Sprintf(`vcl 4.1; import std; backend b none; sub vcl_init { if (!std.file_exists(%q)) { return (fail); } }`, needed))
	check(t, os.Remove(needed))
	fails(`VCL "needy" Failed initialization`)
	if _, err := os.Stat(filepath.Join(u.WorkDir, "_.vsm_child", "_.index")); err != nil || u.worker() != first {
		t.Errorf("process %d serves in place of %d, and its log: %v", u.worker(), first, err)
	}

	u.run("stop")
	if _, err := u.Run(t.Context(), "upgrade"); err == nil || !strings.Contains(err.Error(), "the cache is stopped") {
		t.Errorf("got %v", err)
	}
	check(t, u.Stop())
}

func TestSettingsHoldStillDuringAnUpgrade(t *testing.T) {
	t.Parallel()
	u := startUpgradable(t)
	check(t, u.install(u.write("hangs", "#!/bin/sh\nexec sleep 600\n")))
	check(t, u.Signal(syscall.SIGUSR2))
	u.awaitLog("msg=upgrading", 1)
	if _, err := u.Run(t.Context(), "param.set", "default_ttl", "1"); err == nil || !strings.Contains(err.Error(), "an upgrade is under way") {
		t.Errorf("got %v", err)
	}
	u.run("ban", "req.url", "==", "/")
	check(t, u.Stop())
	u.awaitLog("a signal to stop has come", 1)
}

// A wire is a client's connection, which it never opens again.
type wire struct {
	t *testing.T
	net.Conn
	responses *bufio.Reader
}

func dialWire(t *testing.T, network, address, greeting string) wire {
	conn, err := net.Dial(network, address)
	check(t, err)
	t.Cleanup(func() { conn.Close() })
	w := wire{t, conn, bufio.NewReader(conn)}
	w.send(greeting)
	return w
}

func (w wire) send(text string) {
	_, err := io.WriteString(w, text)
	check(w.t, err)
}

func (w wire) receive() (http.Header, io.Reader) {
	response, err := http.ReadResponse(w.responses, nil) //nolint:bodyclose // The connection is closed instead.
	check(w.t, err)
	return response.Header, response.Body
}

func (w wire) expectPage(want string) http.Header {
	w.t.Helper()
	w.send("GET /page HTTP/1.1\r\nHost: site\r\n\r\n")
	header, content := w.receive()
	if body, err := io.ReadAll(content); err != nil || string(body) != want {
		w.t.Fatalf("the page is %q, %v; want %q", body, err, want)
	}
	return header
}

func TestRequestsOutlastUpgrades(t *testing.T) {
	t.Parallel()
	dir, err := os.MkdirTemp("", "upgrade") // short enough for a socket
	check(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	socket := filepath.Join(dir, "socket")
	u := startUpgradable(t, "-a", socket+",PROXY")
	proxied := dialWire(t, "unix", socket, "PROXY TCP4 192.0.2.7 192.0.2.1 1234 80\r\n")
	proxied.expectPage("/page 1")
	download, purge := dialWire(t, "tcp", u.Address, "GET /slow HTTP/1.1\r\nHost: site\r\n\r\n"), dialWire(t, "tcp", u.Address, "")
	_, slow := download.receive()
	purge.expectPage("/page 1")
	purge.send("PURGE /page HTTP/1.1\r\n")

	// The first process has to reach the third through the second.
	u.run("upgrade")
	u.run("upgrade")
	if client := proxied.expectPage("/page 1").Get("Client"); client != "192.0.2.7" {
		t.Errorf("the client is %s", client)
	}
	purge.send("Host: site\r\n\r\n")
	_, purged := purge.receive()
	_, err = io.Copy(io.Discard, purged)
	check(t, err)
	proxied.expectPage("/page 3")
	u.release()
	if body, err := io.ReadAll(slow); err != nil || string(body) != "/slow 2 at last" {
		t.Errorf("the download is %q, %v", body, err)
	}
	u.awaitLog("an old process has finished", 2)
	download.expectPage("/page 3")
	check(t, u.Stop())
	if _, err := os.Stat(socket); err == nil {
		t.Error("the stop has left the socket")
	}
}

func startWithTLS(t *testing.T) (u *upgradable, secure string, config *tls.Config) {
	certificate := certtest.New(t, "localhost")
	pem := filepath.Join(t.TempDir(), "site.pem")
	check(t, errors.Join(os.WriteFile(pem, append(certificate.CertPEM, certificate.KeyPEM...), 0o600), rig.FreeAddresses(&secure)))
	return startUpgradable(t, "-a", secure+",https", "--tls-cert", pem), secure, &tls.Config{RootCAs: certificate.Roots, ServerName: "localhost"}
}

func TestClientsOfTLSConnectAgain(t *testing.T) {
	t.Parallel()
	u, secure, config := startWithTLS(t)
	ctx, cancel := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer cancel()
	var responses [3]atomic.Int64
	for i, transport := range []*http.Transport{{}, {ForceAttemptHTTP2: true}, {ForceAttemptHTTP2: true, DisableKeepAlives: true}} {
		transport.TLSClientConfig = config.Clone()
		clients.Go(func() {
			defer transport.CloseIdleConnections()
			for ; ctx.Err() == nil; responses[i].Add(1) {
				response, err := (&http.Client{Transport: transport}).Get("https://" + secure + "/page")
				if err != nil {
					t.Errorf("client %d: %v", i, err)
					return
				}
				if body, err := io.ReadAll(response.Body); err != nil || !strings.HasPrefix(string(body), "/page ") {
					t.Errorf("client %d got %q, %v", i, body, err)
				}
				response.Body.Close()
			}
		})
	}
	for round := range 3 {
		for i := range responses {
			goal := responses[i].Load() + 3
			check(t, u.Await(ctx, func() error {
				if responses[i].Load() < goal && !t.Failed() {
					return errors.New("a client has stalled")
				}
				return nil
			}))
		}
		u.run("upgrade")
		u.awaitLog("an old process has finished", round+1)
	}
}

func TestFirstProcessStandsInForTheDaemon(t *testing.T) {
	t.Parallel()
	pidFile := filepath.Join(t.TempDir(), "pid")
	u := startUpgradable(t, "-P", pidFile)
	u.expect("/page", "/page 1")
	for round := 1; round <= 2; round++ {
		check(t, u.Signal(syscall.SIGUSR2))
		u.awaitLog("msg=\"upgraded;", round)
	}
	if id, err := os.ReadFile(pidFile); err != nil || string(id) != fmt.Sprint(u.Pid()) || !strings.Contains(u.run("pid"), fmt.Sprintf(" %d\nWorker", u.Pid())) {
		t.Errorf("the pid file has %q, %v, and pid says %q; the first process is %d", id, err, u.run("pid"), u.Pid())
	}
	check(t, u.Signal(syscall.SIGHUP))
	u.awaitLog("the VCL is unchanged", 1)
	u.expect("/page", "/page 1")

	u.Kill()
	check(t, rig.Await(t.Context(), func() error {
		if u.Ready() == nil {
			return errors.New("the daemon has outlived its stand-in")
		}
		return nil
	}))
}

func TestSystemdIsToldOfTheNewProcess(t *testing.T) {
	t.Parallel()
	dir, err := os.MkdirTemp("", "notify") // short enough for a socket
	check(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	manager, err := net.ListenPacket("unixgram", filepath.Join(dir, "socket"))
	check(t, err)
	defer manager.Close()
	u := newUpgradable(t, "-P", filepath.Join(dir, "pid"))
	u.Env = append(os.Environ(), "NOTIFY_SOCKET="+manager.LocalAddr().String(), "INVOCATION_ID=1")
	check(t, u.Serve(t.Context()))
	u.expect("/page", "/page 1")
	u.run("upgrade")
	worker := u.worker()
	t.Cleanup(func() { _ = syscall.Kill(worker, syscall.SIGKILL) })
	check(t, u.Wait())
	u.expect("/page", "/page 1")
	for message := make([]byte, 256); ; {
		n, _, err := manager.ReadFrom(message)
		check(t, err)
		if text := string(message[:n]); text == fmt.Sprint("MAINPID=", worker) {
			break
		} else if !strings.HasPrefix(text, "READY=1") {
			t.Fatalf("systemd hears %q", text)
		}
	}
	if id, err := os.ReadFile(filepath.Join(dir, "pid")); err != nil || string(id) != fmt.Sprint(worker) {
		t.Errorf("the pid file has %q, %v; want %d", id, err, worker)
	}
}

func TestIdleTLSConnectionGetsAHitAfterUpgrades(t *testing.T) {
	t.Parallel()
	u, secure, config := startWithTLS(t)
	conn, err := tls.Dial("tcp", secure, config)
	check(t, err)
	defer conn.Close()
	client := wire{t, conn, bufio.NewReader(conn)}
	client.expectPage("/page 1")
	u.run("upgrade")
	u.run("upgrade")
	if address := client.expectPage("/page 1").Get("Client"); address != "127.0.0.1" {
		t.Errorf("the client is %s", address)
	}
	conn.Close()
	u.awaitLog("an old process has finished", 2)
}

func TestHTTP2StreamsOnTheirWayAreAnswered(t *testing.T) {
	t.Parallel()
	u := startUpgradable(t, "-p", "feature=+http2")
	conn := dialWire(t, "tcp", u.Address, http2.ClientPreface)
	frames := http2.NewFramer(conn, conn.responses)
	check(t, frames.WriteSettings())
	ask := func(stream uint32) {
		var block bytes.Buffer
		for _, field := range [][2]string{{":method", "GET"}, {":scheme", "http"}, {":authority", "site"}, {":path", "/page"}} {
			check(t, hpack.NewEncoder(&block).WriteField(hpack.HeaderField{Name: field[0], Value: field[1], Sensitive: true}))
		}
		check(t, frames.WriteHeaders(http2.HeadersFrameParam{StreamID: stream, BlockFragment: block.Bytes(), EndStream: true, EndHeaders: true}))
	}
	ask(1)
	for answered := false; !answered; {
		frame, err := frames.ReadFrame()
		check(t, err)
		switch frame := frame.(type) {
		case *http2.DataFrame:
			answered = frame.StreamID == 3
			if !answered && len(frame.Data()) > 0 {
				check(t, u.Signal(syscall.SIGUSR2))
			}
		case *http2.GoAwayFrame:
			if frame.LastStreamID < 3 {
				t.Fatalf("the streams after %d are turned away", frame.LastStreamID)
			}
			ask(3) // as if it had crossed the GOAWAY
		}
	}
}
