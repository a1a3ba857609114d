//go:build linux

package containers

import (
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
)

const welcome = "has no backend yet"

// onFreePorts returns s with ports of its own, and the one for HTTP.
func onFreePorts(t *testing.T, s spec) (_ spec, port string) {
	port = freePort(t)
	s.env = append(s.env, "VARNISH_HTTP_PORT="+port, "VARNISH_PROXY_PORT="+freePort(t))
	return s, port
}

// serve runs a container on free ports, until the first request for / gets the text.
func serve(t *testing.T, s spec, text string) (_ *container, port string) {
	t.Helper()
	s, port = onFreePorts(t, s)
	return create(t, s).serve(get(port, "/"), text), port
}

func TestImageAsItIs(t *testing.T) {
	c := create(t, spec{}).serve(get("80", "/"), welcome)
	if !slices.Equal(c.image.ports, []string{"80", "8443"}) {
		t.Errorf("it exposes %v", c.image.ports)
	}
	conn, err := net.Dial("tcp", "127.0.0.1:8443")
	must(t, err)
	defer conn.Close()
	fmt.Fprint(conn, "PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\nGET / HTTP/1.0\r\n\r\n")
	if reply, err := io.ReadAll(conn); !strings.Contains(string(reply), welcome) {
		t.Errorf("with PROXY: got %q, %v", reply, err)
	}

	c.expect("uid=1000(varnish) gid=1000(varnish)", "id")
	c.expect("/etc/varnish\n", "sh", "-c", "pwd")
	c.expect("", "stat", "-L", "index.html") // The default VCL of Varnish 8.0's image reads it.
	c.expect("", "stat", "/var/lib/varnish/varnishd/_.pid")
	c.expect("Value is: on", "varnishadm", "param.show", "resolve_later")
	c.expect("+http2", "varnishadm", "param.show", "feature")
	c.expect(" 10485", "/usr/bin/varnishadm", "stats", "SMA.s0.g_space") // 100M, less the one page
	c.expect("", c.image.healthCheck...)
	must(t, c.Stop())
}

func TestEveryUserOnEveryRoot(t *testing.T) {
	t.Parallel()
	for name, s := range map[string]spec{
		"read-only":                {readOnly: true},
		"any user":                 {user: "123456:0"},
		"any user, read-only":      {user: "123456:0", readOnly: true},
		"root":                     {user: "0:0"},
		"root, read-only":          {user: "0:0", readOnly: true},
		"tmpfs":                    {readOnly: true, mounts: []mount{{target: "/var/lib/varnish"}}},
		"tmpfs for the one daemon": {readOnly: true, mounts: []mount{{target: "/var/lib/varnish/varnishd"}}},
	} {
		t.Run(name, func(t *testing.T) {
			s.env = []string{"VARNISH_BACKEND_HOST=http://127.0.0.1:" + startOrigin(t).port}
			c, port := serve(t, s, "#1")
			c.expect("", "varnishreload")
			must(t, get(port, "/").answers(http.StatusOK, "#1"))
			c.expect("", "varnishadm", "ban", "obj.status != 0")
			must(t, get(port, "/").answers(http.StatusOK, "#2"))
			if s.mounts != nil {
				c.expect("", "stat", "/var/lib/varnish/varnishd/_.pid")
				c.expect("Value is: 80M", "varnishadm", "param.show", "vsl_space")
			}
			must(t, c.Stop())
		})
	}
}

func TestBackendFromTheEnvironment(t *testing.T) {
	t.Parallel()
	for variables, want := range map[string]string{
		"HOST=origin.test PORT=$P":                "origin.test:$P/",
		"HOST=origin.test:$P":                     "origin.test:$P/",
		"HOST=http://origin.test:$P/ PORT=1":      "origin.test:$P/",
		"HOST=http://127.0.0.1:$P/shop/en/ PORT=": "127.0.0.1:$P/shop/en/",
	} {
		t.Run(variables, func(t *testing.T) {
			o := startOrigin(t)
			s := spec{readOnly: true, hosts: []string{"origin.test"}}
			for variable := range strings.FieldsSeq(strings.ReplaceAll(variables, "$P", o.port)) {
				s.env = append(s.env, "VARNISH_BACKEND_"+variable)
			}
			want := strings.ReplaceAll(want, "$P", o.port)
			_, port := serve(t, s, want+" #1")
			for _, c := range []struct{ method, body, cache string }{
				{"GET", "a?b #2", "miss cached"}, {"GET", "a?b #2", "hit cached"}, {"POST", "a?b #3", "pass uncacheable"},
			} {
				got, err := request{method: c.method, port: port, path: "/a?b"}.send()
				if got.body != want+c.body || got.header.Get("x-cache") != c.cache {
					t.Errorf("want %v, got %v and %v", c, got, err)
				}
			}
		})
	}
}

func TestBackendWithTLS(t *testing.T) {
	t.Parallel()
	o := newOrigin(t)
	o.StartTLS()
	authority := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: o.Certificate().Raw})
	serve(t, spec{
		env:    []string{"VARNISH_BACKEND_HOST=" + o.URL},
		mounts: []mount{fileMount(t, "/etc/ssl/certs/ca-certificates.crt", string(authority))},
	}, "#1")
}

// The VCL answers before any fetch, and the backend's name is only listed.
func TestUsualPortsAndIPv6(t *testing.T) {
	t.Parallel()
	file := fileMount(t, "/etc/varnish/default.vcl", `vcl 4.1; include "environment.vcl";
		sub vcl_recv { return (synth(200)); }
		sub vcl_synth { set resp.body = "<" + req.http.Host + ">"; return (deliver); }`)
	for variables, want := range map[string][2]string{
		"HOST=localhost":                 {"<localhost>", "127.0.0.1:80 "},
		"HOST=localhost PORT=80":         {"<localhost>", "127.0.0.1:80 "},
		"HOST=localhost:80 PORT=81":      {"<localhost>", "127.0.0.1:80 "},
		"HOST=https://localhost PORT=81": {"<shop.example>", "127.0.0.1:443 "},
		"HOST=[::1] PORT=81":             {"<[::1]:81>", ""},
		"HOST=http://[::1]/":             {"<shop.example>", ""},
	} {
		s := spec{mounts: []mount{file}}
		for variable := range strings.FieldsSeq(variables) {
			s.env = append(s.env, "VARNISH_BACKEND_"+variable)
		}
		c, _ := serve(t, s, want[0])
		c.expect(want[1], "varnishadm", "backend.list", "-p", "environment_host")
		must(t, c.Stop())
	}
}

func TestFileServer(t *testing.T) {
	t.Parallel()
	files := []mount{fileMount(t, "/var/www/html/index.html", "home"), fileMount(t, "/var/www/html/css/site.css", "styles")}
	_, port := serve(t, spec{readOnly: true, mounts: files, env: []string{"VARNISH_FILESERVER=true"}}, "home")
	must(t, get(port, "/?a/").answers(http.StatusOK, "home"))
	must(t, get(port, "/missing").answers(http.StatusNotFound, ""))
	if got, err := get(port, "/css/site.css").send(); got.body != "styles" || !strings.HasPrefix(got.header.Get("Content-Type"), "text/css") {
		t.Errorf("got %v and %v", got, err)
	}

	// Without the variable, every URL gets the one page.
	_, port = serve(t, spec{readOnly: true, mounts: files}, "home")
	must(t, get(port, "/css/site.css").answers(http.StatusOK, "home"))
}

func TestEnvironmentAfterAVCLThatReturns(t *testing.T) {
	t.Parallel()
	serve(t, spec{
		env:    []string{"VARNISH_BACKEND_HOST=http://127.0.0.1:" + startOrigin(t).port},
		mounts: []mount{fileMount(t, "/etc/varnish/default.vcl", `vcl 4.1; sub vcl_recv { return (pass); } include "environment.vcl";`)},
	}, "/ #")
}

func TestBackendThatComesLater(t *testing.T) {
	t.Parallel()
	s, port := onFreePorts(t, spec{env: []string{"VARNISH_BACKEND_HOST=late.test:" + startOrigin(t).port}})
	c := create(t, s)
	must(t, c.Start())
	c.EndWith(t, "the container")
	c.await(get(port, "/"), http.StatusServiceUnavailable, "")
	c.setHosts("late.test")
	c.await(get(port, "/"), http.StatusOK, "#1")
}

func TestBadVariablesAreRefused(t *testing.T) {
	t.Parallel()
	for variable, want := range map[string]string{
		`VARNISH_BACKEND_HOST=a"; .port = "1`:     "must be HOST",
		"VARNISH_BACKEND_HOST=a\nb":               "must be HOST",
		"VARNISH_BACKEND_HOST=$(id)":              "must be HOST",
		"VARNISH_BACKEND_HOST=http://user:pw@a:1": "must not have a user",
		"VARNISH_BACKEND_HOST=ftp://a":            "must be HOST",
		`VARNISH_BACKEND_HOST=[::"]`:              "must be HOST",
		`VARNISH_BACKEND_HOST=a:1"`:               "must be HOST",
		"VARNISH_BACKEND_HOST=http://a/?b":        "no query",
		"VARNISH_BACKEND_HOST=a:65536":            "no port",
		"VARNISH_SIZE=1M -C":                      "1M -C",
	} {
		s, _ := onFreePorts(t, spec{env: []string{variable}})
		if _, err := create(t, s).run(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an error with %q", variable, err, want)
		}
	}
}

func TestWhichVCLIsLoaded(t *testing.T) {
	t.Parallel()
	usual, old := fileMount(t, "/etc/varnish/default.vcl", saying("usual")), fileMount(t, "/etc/cached/default.vcl", saying("old"))
	other := fileMount(t, "/my site.vcl", saying("other"))
	including := fileMount(t, usual.target, saying("includes")+`include "/etc/varnish/hit-miss.vcl"; include "verbose_builtin.vcl";`)
	for _, c := range []struct {
		spec
		want string
	}{
		{spec{mounts: []mount{usual}, env: []string{"VARNISH_BACKEND_HOST=for another use"}}, "usual"},
		{spec{mounts: []mount{old}}, "old"},
		{spec{mounts: []mount{old, other}, env: []string{"VARNISH_VCL_FILE=" + other.target}}, "other"},
		{spec{mounts: []mount{other}, args: []string{"-f", other.target}}, "other"},
		{spec{mounts: []mount{including}}, "includes"},
		{spec{args: []string{"-b", "127.0.0.1:" + startOrigin(t).port}}, "shop.example/ #1"},
	} {
		running, _ := serve(t, c.spec, c.want)
		must(t, running.Stop())
	}
}

func TestReload(t *testing.T) {
	t.Parallel()
	file := fileMount(t, "/etc/varnish/default.vcl", saying("first"))
	c, port := serve(t, spec{readOnly: true, mounts: []mount{file, fileMount(t, "/other.vcl", saying("other"))}}, "first")
	must(t, writeFile(file.source, "vcl 4.1; broken"))
	if _, err := c.exec("varnishreload"); err == nil {
		t.Error("a broken VCL was reloaded")
	}
	must(t, writeFile(file.source, saying("second")))
	c.expect("", "varnishreload")
	must(t, get(port, "/").answers(http.StatusOK, "second"))
	c.expect("", "varnishreload", "-n", "varnishd", "/other.vcl")
	must(t, get(port, "/").answers(http.StatusOK, "other"))
}

func TestArgumentsHaveTheLastWord(t *testing.T) {
	t.Parallel()
	c, _ := serve(t, spec{readOnly: true, env: []string{"VARNISH_SIZE="},
		args: []string{"-p", "resolve_later=off", "-l", "2M", "-s", "malloc,3M", "-p", "vcl_path=/etc/varnish:/usr/share/varnish/vcl:/two words"}}, welcome)
	c.expect("Value is: off", "varnishadm", "param.show", "resolve_later")
	c.expect("Value is: 2M", "varnishadm", "param.show", "vsl_space")
	c.expect(" 314", "varnishadm", "stats", "SMA.s0.g_space") // 3M, less the one page
}

func TestOtherCommands(t *testing.T) {
	t.Parallel()
	for want, args := range map[string][]string{
		"<a b><>": {"sh", "-c", `printf '<%s>' "$@"`, "sh", "a b", ""},
		"cached":  {"-V"},
		"":        {"-C"},
	} {
		if got, err := create(t, spec{readOnly: true, args: args}).run(); err != nil || !strings.Contains(got, want) {
			t.Errorf("%q: got %q, %v", args, got, err)
		}
	}
}

// Varnish's own chart runs this, without the entry point.
func TestCommandOfVarnishsChart(t *testing.T) {
	t.Parallel()
	port := freePort(t)
	c := create(t, spec{user: "999:999", mounts: []mount{{target: "/var/lib/varnish"}}, entrypoint: strings.Fields(
		"/usr/sbin/varnishd -F -a http=127.0.0.1:" + port + ",HTTP -f /etc/varnish/default.vcl -T 127.0.0.1:" + freePort(t) +
			" -t 120 -p thread_pool_min=50 -p thread_pool_max=1000 -p thread_pool_timeout=120")})
	c.serve(get(port, "/"), welcome).expect("PONG", "varnishadm", "ping")
	c.expect("varnish-9.0.2", "varnishadm", "banner")
	// Its drain hook sums this counter.
	c.expect("MEMPOOL.sess0.live ", "varnishstat", "-1")
	c.expect("MAIN.client_req ", "varnishstat", "-1", "-f", "MAIN.client*")
}

func TestHealthCheck(t *testing.T) {
	t.Parallel()
	for name, args := range map[string][]string{"hung": nil, "no admin port": {"-T", "none"}, "another work directory": {"-n", "other"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, _ := serve(t, spec{args: args}, welcome)
			if name == "hung" {
				must(t, c.Signal(syscall.SIGSTOP))
			}
			if _, err := c.exec(c.image.healthCheck...); (err != nil) != (name == "hung") {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestVolumeOfTheFirstRelease(t *testing.T) {
	t.Parallel()
	needIsolation(t)
	volume := mount{source: t.TempDir(), target: "/var/lib/cached"}
	must(t, os.Chmod(volume.source, 0o755))
	must(t, os.Chown(volume.source, 65532, 65532))
	args := []string{"-b", "127.0.0.1:" + startOrigin(t).port, "-s", "disk,/var/lib/cached/disk,16M"}
	current := spec{args: args, mounts: []mount{volume, {target: "/var/lib/varnish"}}}

	first, port := current, freePort(t)
	first.user, first.entrypoint = "65532:65532", []string{"/usr/bin/cached", "-a", ":" + port}
	must(t, create(t, first).serve(get(port, "/"), "#1").Stop())

	unchanged, _ := onFreePorts(t, current)
	if _, err := create(t, unchanged).run(); err == nil || !strings.Contains(err.Error(), "belongs to user 65532") {
		t.Errorf("as another user: %v", err)
	}

	isWarm := func(s spec) {
		t.Helper()
		metrics := freePort(t)
		s.args = append(s.args, "--metrics", ":"+metrics)
		s, port := onFreePorts(t, s)
		c := create(t, s).serve(get(metrics, "/readyz"), "ok")
		must(t, get(port, "/").answers(http.StatusOK, "#1"))
		must(t, c.Stop())
	}
	asBefore := current
	asBefore.user = first.user
	isWarm(asBefore)
	_, err := create(t, spec{user: "0:0", mounts: []mount{volume}, args: []string{"chown", "-R", "varnish:", volume.target}}).run()
	must(t, err)
	isWarm(current)
}
