//go:build compat

package compat_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"cached/internal/test/rig"

	"github.com/creack/pty"
)

func TestCompatMonitoringTools(t *testing.T) {
	t.Parallel()
	s := startCached(t, startSite(t)+"probe default { .timeout = 1m; .interval = 1h; .initial = 3; }")
	s.visitAll(t)
	s.await(t, "the counters", func() bool { return s.counter(t, "MAIN.sess_closed") == 5 })

	t.Run("varnishstat", func(t *testing.T) {
		wantLines(t, s.tool(t, "varnishstat", "-1"),
			`MGT.uptime +\d+ .*`, `MAIN.client_req +5 .*`, `MAIN.cache_hit +1 .*`, `MAIN.cache_miss +3 .*`, `MAIN.s_pass +1 .*`,
			`MAIN.s_synth +1 .*`, `MAIN.n_object +3 +\. .*`, `SMA.s0.g_bytes +[1-9]\d* .*`, `VBE.boot.default.req +4 .*`)
		var report struct {
			Counters map[string]struct {
				Flag, Format string
				Value        uint64
			}
		}
		check(t, json.Unmarshal([]byte(s.tool(t, "varnishstat", "-j")), &report))
		if c := report.Counters["MAIN.backend_req"]; c.Value != 4 || c.Flag != "c" || c.Format != "i" {
			t.Errorf("MAIN.backend_req is %+v in JSON", c)
		}
		s.onTerminal(t, "varnishstat").awaitText(t, "MAIN.cache_hit")
	})
	t.Run("varnishncsa", func(t *testing.T) {
		const start = `127\.0\.0\.1 - - \[\d\d/\w{3}/\d{4}(:\d\d){3} [+-]\d{4}\] "GET http://example\.test`
		wantLines(t, s.tool(t, "varnishncsa", "-d"),
			start+`/page HTTP/1\.1" 200 16 "-" "tester"`, start+`/synth HTTP/1\.1" 403 8 "-" "tester"`)
	})
	t.Run("varnishtop", func(t *testing.T) {
		wantLines(t, s.tool(t, "varnishtop", "-1", "-i", "ReqURL,RespStatus"),
			` *2\.00 ReqURL /page`, ` *1\.00 ReqURL /pass`, ` *1\.00 RespStatus 403`)
	})
	t.Run("prometheus-varnish-exporter", func(t *testing.T) {
		address := freeAddress(t, "127.0.0.2")
		exporter := background(t, command(t, "prometheus-varnish-exporter", "-n", s.workDir, "-web.listen-address", address))
		exporter.await(t, "the exporter's port", func() bool { return accepts(address) })
		wantLines(t, curl(t, "http://"+address+"/metrics"),
			`varnish_up 1`, `varnish_main_cache_hit 1`, `varnish_main_client_req 5`, `varnish_sma_g_bytes\{type="s0"\} [1-9].*`,
			`varnish_backend_req\{backend="default",.*\} 4`, `varnish_backend_up\{backend="default",.*\} 1`)
	})
	t.Run("varnishhist", func(t *testing.T) {
		screen := s.onTerminal(t, "varnishhist", "-p", "0.1")
		// It draws a hit as | and a miss as #. Its axis has bars too, before "1e".
		hit := regexp.MustCompile(`\|[^1]`)
		screen.await(t, "hits and misses in the histogram", func() bool {
			text := screen.String()
			s.get(t, "/page", nil)
			s.get(t, fmt.Sprint("/new/", len(text)), nil)
			return hit.MatchString(text) && strings.Contains(text, "#")
		})
	})
}

// A terminal is a process on a pseudo-terminal.
type terminal struct {
	*process
	keyboard io.Writer
}

func onTerminal(t *testing.T, cmd *exec.Cmd) terminal {
	t.Helper()
	master, slave, err := pty.Open()
	check(t, err)
	defer slave.Close()
	t.Cleanup(func() { master.Close() })
	check(t, pty.Setsize(master, &pty.Winsize{Rows: 50, Cols: 120}))
	cmd.Stdin, cmd.Stdout, cmd.Stderr = slave, slave, slave
	// varnishadm's line editor passes signals on to its whole process group.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	cmd.Env = append(os.Environ(), "TERM=xterm", "HOME="+t.TempDir())
	p := background(t, cmd)
	go func() { _, _ = io.Copy(p, master) }() // ends in an error when the process does
	return terminal{p, master}
}

func (s *server) onTerminal(t *testing.T, tool string, args ...string) terminal {
	t.Helper()
	return onTerminal(t, command(t, tool, s.toolArgs(args...)...))
}

func (term terminal) awaitText(t *testing.T, text string) {
	t.Helper()
	term.await(t, fmt.Sprintf("%q on the terminal", text), func() bool { return strings.Contains(term.String(), text) })
}

func (term terminal) enter(t *testing.T, line string) {
	t.Helper()
	_, err := io.WriteString(term.keyboard, line+"\n")
	check(t, err)
}

func TestCompatVarnishadm(t *testing.T) {
	t.Parallel()
	s := startCached(t, startSite(t))
	for name, flags := range map[string][]string{
		"by name":    s.toolArgs(),
		"by address": {"-T", s.adminAddress, "-S", s.secretFile, "-t", "120"},
	} {
		varnishadm := func(t *testing.T, args ...string) *exec.Cmd {
			return command(t, "varnishadm", slices.Concat(flags, args)...)
		}
		// banning checks that action removes a page that was cached.
		banning := func(t *testing.T, action func()) {
			s.get(t, "/page", nil)
			if !s.get(t, "/page", nil).hit() {
				t.Fatal("the page is not cached")
			}
			action()
			if s.get(t, "/page", nil).hit() {
				t.Error("the page survived its ban")
			}
		}
		t.Run(name+"/arguments", func(t *testing.T) {
			wantLines(t, output(t, varnishadm(t, "status")), "Child in state running")
			banning(t, func() { output(t, varnishadm(t, "ban req.url ~ ^/page")) })
			out, err := varnishadm(t, "ban", "req.nothing", "==", "x").CombinedOutput()
			if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != 1 {
				t.Errorf("a refused command ends with %v", err)
			}
			wantLines(t, string(out), `Unknown or unsupported field "req.nothing"`, "Command failed with error code 106")
		})
		t.Run(name+"/pipe", func(t *testing.T) {
			// varnishadm drops the replies that are outstanding when its input ends.
			cmd := varnishadm(t)
			input, err := cmd.StdinPipe()
			check(t, err)
			script := terminal{background(t, cmd), input}
			banning(t, func() {
				script.enter(t, "ban obj.status == 200\nping")
				script.awaitText(t, "PONG")
			})
			wantLines(t, script.String(), `PONG \d+ 1\.0`)
		})
		t.Run(name+"/terminal", func(t *testing.T) {
			shell := onTerminal(t, varnishadm(t))
			shell.awaitText(t, "Type 'quit' to close CLI session.")
			banning(t, func() {
				shell.enter(t, "ban obj.http.Content-Type ~ html")
				shell.enter(t, "ping")
				shell.awaitText(t, "PONG")
			})
			shell.enter(t, "backend.l\t") // completed from our help -j
			shell.awaitText(t, "boot.default")
		})
	}
}

func TestCompatVarnishreload(t *testing.T) {
	t.Parallel()
	site := startSite(t)
	s := startCached(t, site)
	s.get(t, "/page", nil)
	for _, edition := range []string{"second", "third", "fourth"} {
		writeFile(t, s.vclFile, site+`sub vcl_deliver { set resp.http.Edition = "`+edition+`"; }`)
		wantLines(t, run(t, "varnishreload", "-n", s.workDir, "-m", "1"), `VCL 'reload_\w+' compiled`, `VCL 'reload_\w+' now active`)
		if resp := s.get(t, "/page", nil); resp.header.Get("Edition") != edition || !resp.hit() {
			t.Errorf("want a hit through the %s VCL, got %v", edition, resp.header)
		}
	}
	if list := s.do(t, "vcl.list"); len(regexp.MustCompile(`(?m)^available .* reload_`).FindAllString(list, -1)) != 1 {
		t.Errorf("-m 1 should leave one spare reload:\n%s", list)
	}

	writeFile(t, s.vclFile, site+"sub vcl_deliver { mistake; }")
	if out, err := command(t, "varnishreload", "-n", s.workDir).CombinedOutput(); err == nil || !strings.Contains(string(out), "mistake") {
		t.Errorf("reloading a broken VCL: %v\n%s", err, out)
	}
	if edition := s.get(t, "/page", nil).header.Get("Edition"); edition != "fourth" {
		t.Errorf("after a failed reload the VCL is the %q one", edition)
	}
}

func TestCompatVarnishtest(t *testing.T) {
	t.Parallel()
	cmd := command(t, "varnishtest", "-t", "120", "testdata/tags.vtc")
	links := t.TempDir()
	check(t, os.Symlink(rig.Shipped.Path(t, "cached"), filepath.Join(links, "varnishd")))
	cmd.Env = append(os.Environ(), "PATH="+links+string(filepath.ListSeparator)+os.Getenv("PATH"))
	wantLines(t, output(t, cmd), `# +top +TEST testdata/tags.vtc passed .*`)
}

// The unit's command line runs as it is, but for its addresses and files. Our
// copies of those files have the owner and the modes that Debian gives them.
func TestCompatDebianService(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 {
		t.Skip("only root can give up root")
	}
	installed(t, "varnishd")
	unit, err := os.ReadFile("/lib/systemd/system/varnish.service")
	check(t, err)
	_, line, _ := strings.Cut(strings.ReplaceAll(string(unit), "\\\n", " "), "\nExecStart=")
	line, _, _ = strings.Cut(line, "\n")
	args := strings.Fields(line)[1:]

	stock, err := os.ReadFile("/etc/varnish/default.vcl")
	check(t, err)
	origin, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer origin.Close()
	go func() { _ = http.Serve(origin, http.NotFoundHandler()) }() // until the listener closes
	_, port, _ := net.SplitHostPort(origin.Addr().String())
	vcl := regexp.MustCompile(`(?s)backend default \{.*?\}`).ReplaceAllString(string(stock), `backend default { .host = "127.0.0.1"; .port = "`+port+`"; }`)

	dir := openDir(t)
	s := &server{name: "cached", workDir: filepath.Join(dir, "work"), vclFile: writeFile(t, filepath.Join(dir, "default.vcl"), vcl)}
	secret := filepath.Join(dir, "secret")
	check(t, os.WriteFile(secret, []byte("only root reads this\n"), 0o600))
	for flag, value := range map[string]string{"-a": "127.0.0.1:0", "-T": "localhost:0", "-f": s.vclFile, "-S": secret} {
		i := slices.Index(args, flag)
		if i < 0 {
			t.Fatalf("the unit has no %s: %s", flag, line)
		}
		args[i+1] = value
	}
	varnishd := filepath.Join(t.TempDir(), "varnishd")
	if err := os.Symlink(rig.Shipped.Path(t, "cached"), varnishd); err != nil {
		t.Fatal(err)
	}
	s.process = background(t, command(t, varnishd, append(args, "-n", s.workDir)...))
	s.connect(t)

	account, err := user.Lookup("vcache")
	check(t, err)
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", s.pid))
	if len(threads) == 0 {
		t.Fatalf("found no threads: %v", err)
	}
	for _, thread := range threads {
		status, err := os.ReadFile(thread)
		check(t, err)
		wantLines(t, string(status), `Uid:(\t`+account.Uid+`){4}`, `Gid:(\t`+account.Gid+`){4}`, `Groups:\t([1-9]\d* ?)*`, `CapPrm:\t0+`)
	}

	// All that an operator does next must work without root.
	serves := func() {
		t.Helper()
		if first, second := s.get(t, "/", nil), s.get(t, "/", nil); first.status != http.StatusNotFound || !second.hit() {
			t.Errorf("got %d and then %v", first.status, second.header)
		}
		s.await(t, "the hit in varnishstat", func() bool { return s.counter(t, "MAIN.cache_hit") == 1 })
	}
	serves()
	wantLines(t, run(t, "varnishreload", "-n", s.workDir), `VCL 'reload_\w+' now active`)
	s.tool(t, "varnishadm", "stop")
	s.tool(t, "varnishadm", "start")
	s.client.CloseIdleConnections()
	serves()
}
