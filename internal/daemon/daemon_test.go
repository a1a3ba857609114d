package daemon

import (
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"cached/internal/engine"
	"cached/internal/listen"
	"cached/internal/modules"
	"cached/internal/param"
	"cached/proto"
)

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/dlclark/regexp2/v2.runClock"))
}

// A site is a daemon in front of an origin whose pages say how many it has served.
type site struct {
	*Daemon
	t       *testing.T
	client  *proto.Client
	fetched chan string // the URLs that the origin was asked for
	release chan struct{}
}

func testConfig(t testing.TB) Config {
	params := param.NewTable()
	stores, err := engine.ParseStores(nil, 8<<20)
	if err != nil || params.Set("vsl_space", "1m") != nil {
		t.Fatal(err)
	}
	return Config{
		Modules: modules.Builtin(), Params: params, Stores: stores, Logger: slog.New(slog.DiscardHandler), Backend: "none", WorkDir: t.TempDir(),
		Listen: []listen.Spec{{Endpoint: "127.0.0.1:0"}}, Admin: []string{"127.0.0.1:0"}, Metrics: "127.0.0.1:0",
	}
}

func newSite(t *testing.T, config Config) *site {
	s := openSite(t, config)
	s.begin()
	return s
}

// openSite returns a site that serves nothing until begin.
func openSite(t *testing.T, config Config) *site {
	s := &site{t: t, fetched: make(chan string, 100), release: make(chan struct{})}
	var served atomic.Int32
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.fetched <- r.URL.Path
		if r.URL.Path == "/slow" {
			<-s.release
		}
		w.Header().Set("Cache-Tag", "all,page"+r.URL.Path[1:])
		fmt.Fprint(w, served.Add(1))
	}))
	t.Cleanup(origin.Close)
	config.Backend = origin.Listener.Addr().String()

	var err error
	if s.Daemon, err = Open(t.Context(), config); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

func (s *site) begin() {
	t := s.t
	err := s.Start(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	if s.client, err = proto.Dial(t.Context(), s.sockets.Listeners(listen.Admin)[0].Addr().String(), s.secret.read); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.client.Close() })
}

// ask sends a command, and expects "status body" to match a pattern.
func (s *site) ask(line, pattern string) string {
	s.t.Helper()
	reply, err := s.client.Send(s.t.Context(), line)
	if got := fmt.Sprintf("%d %s", reply.Status, reply.Body); err != nil || !regexp.MustCompile("(?s)^"+pattern).MatchString(got) {
		s.t.Fatalf("%s: got %q (%v), want %q", line, got, err, pattern)
	}
	if strings.Contains(line, " -j") && reply.Status == proto.StatusOK && !json.Valid([]byte(reply.Body)) {
		s.t.Fatalf("%s: not JSON: %s", line, reply.Body)
	}
	return reply.Body
}

// await repeats a command until "status body" matches a pattern.
func (s *site) await(line, pattern string) {
	s.t.Helper()
	eventually(s.t, pattern, func() string {
		reply, err := s.client.Send(s.t.Context(), line)
		if err != nil {
			s.t.Fatal(err)
		}
		return fmt.Sprintf("%d %s", reply.Status, reply.Body)
	})
}

func eventually(t *testing.T, pattern string, observe func() string) {
	t.Helper()
	want := regexp.MustCompile("(?s)^" + pattern)
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
		if got := observe(); want.MatchString(got) {
			return
		} else if time.Now().After(deadline) {
			t.Fatalf("got %q, want %q", got, pattern)
		}
	}
}

// awaitRoute waits until a route of the metrics port matches a pattern.
func (s *site) awaitRoute(path, pattern string) {
	s.t.Helper()
	eventually(s.t, pattern, func() string { return get(s.sockets.Listeners(listen.Metrics)[0].Addr().String(), path) })
}

// get returns "status body", or the error.
func get(address, path string) string {
	request, _ := http.NewRequest(http.MethodGet, "http://"+address+path, nil)
	request.Host, request.Close = "example.com", true
	response, err := new(http.Transport).RoundTrip(request)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return fmt.Sprintf("%d %s", response.StatusCode, body)
}

func (s *site) expect(path, want string) {
	s.t.Helper()
	if got := get(s.shared.Listeners[0].Addr().String(), path); !strings.Contains(got, want) {
		s.t.Fatalf("GET %s: got %q, want %q", path, got, want)
	}
}

func TestStopLosesTheCacheAndKeepsThePort(t *testing.T) {
	t.Parallel()
	s := newSite(t, testConfig(t))
	ready := func() string { return get(s.sockets.Listeners(listen.Metrics)[0].Addr().String(), "/readyz")[:3] }
	s.expect("/a", "200 1")
	s.expect("/a", "200 1")
	s.ask("ban req.url == /b", "200 $")
	s.ask("stats cache_hit n_object", `200 MAIN.cache_hit +1 .*MAIN.n_object +1 `)

	s.ask("stop", "200 $")
	s.expect("/a", "refused")
	s.ask("ban.list", "101 ")
	s.ask("banner", "200 .*Type 'start'")
	s.ask("stats n_object SMA.*", `200 MAIN.n_object +0 [^\n]*\n$`)
	whileStopped := ready()

	s.ask("start", "200 $")
	s.ask("ban.list", `200 Present bans:\n[^\n]* C  \n$`)
	s.expect("/a", "200 2")
	s.ask("stats -j cache_hit MGT.child_start", `200 .*"MAIN.cache_hit": {\s*"value": 0,.*"value": 2,`)
	if whileStopped != "503" || ready() != "200" {
		t.Errorf("/readyz gave %s while stopped and %s after", whileStopped, ready())
	}
}

func TestCountedInvalidation(t *testing.T) {
	t.Parallel()
	s := newSite(t, testConfig(t))
	for i, path := range []string{"/1", "/10", "/2"} {
		s.expect(path, fmt.Sprint("200 ", i+1))
	}
	s.ask("ban.test obj.http.Cache-Tag ~ page1", `200 2 objects would be removed .*example.com/10\n.*Indexed: yes`)
	s.ask("ban.test -j obj.http.Nowhere ~ zzz|", `200 .*"objects": 0,.*"warnings": \[\s*"`)
	s.ask("cache.show example.com /1", `200 1 object stored .*fresh, status 200.*Tags: all page1\n`)
	s.ask("cache.show -j example.com /1", `200 .*"state": "fresh"`)

	s.ask("tag.purge page1", "200 1 object removed\n$")
	s.ask("cache.show example.com /1", "200 0 objects ")
	s.ask("tag.purge -j -s page2", `200 .*"objects": 1,\s*"soft": true`)
	s.ask("cache.show example.com /2", `200 .*: stale,`)
	s.ask("ban.now req.url ~^/1", "200 1 object removed\n$")
	s.ask("ban.now req.http.cookie == x", "200 0 objects removed\nNote: ")
	s.ask("ban.now req.url ~(", "106 Regex compile error")
	s.ask("ban.now req.url ==", "104 ")
	s.ask("tag.purge -s", "104 ")
	s.ask(`purge.url "a\nb"`, "200 $")

	s.ask("ban.log 3", `200 Time[^\n]*\n[^\n]* ban +0 +req.url ~ a\\nb\n([^\n]*127.0.0.1[^\n]*rejected[^\n]*\n){2}$`)
	s.ask("ban.log -j", `200 .*"kind": "tag.purge",[^}]*"text": "page1",\s*"objects": 1`)
	s.ask("ban.list -j", `200 .*"spec": "req.url ~ a\\nb"`)
}

func TestRefresherRenewsStaleObjects(t *testing.T) {
	t.Parallel()
	s := newSite(t, testConfig(t))
	s.ask("param.set soft_refresh_rate 100", "200 $")
	s.expect("/a", "200 1")
	<-s.fetched
	s.ask("ban.soft obj.status == 200", "200 1 object made stale\n$")
	if url := <-s.fetched; url != "/a" {
		t.Errorf("refreshed %s", url)
	}
	s.ask("stats n_refreshes", `200 \S+ +1 `)
}

func TestCloseDrainsAndFlushesTheAccessLog(t *testing.T) {
	t.Parallel()
	config := testConfig(t)
	config.AccessLog = filepath.Join(t.TempDir(), "access.log")
	s := newSite(t, config)
	if err := os.Rename(config.AccessLog, config.AccessLog+".1"); err != nil {
		t.Fatal(err)
	}
	s.Reload()

	answer, closed := make(chan string), make(chan struct{})
	go func() { answer <- get(s.shared.Listeners[0].Addr().String(), "/slow") }()
	<-s.fetched
	go func() { s.Close(); close(closed) }()
	for strings.HasSuffix(s.ask("status", "200 "), "running") {
	}
	close(s.release)
	if got := <-answer; got != "200 1" {
		t.Errorf("the request under way got %q", got)
	}
	<-closed
	if log, err := os.ReadFile(config.AccessLog); !strings.Contains(string(log), "/slow") {
		t.Errorf("the reopened access log holds %q (%v)", log, err)
	}
}

func TestParametersAndPanics(t *testing.T) {
	t.Parallel()
	config := testConfig(t)
	if err := config.Params.Protect("ban_dups"); err != nil {
		t.Fatal(err)
	}
	s := newSite(t, config)
	s.ask("param.set ban_dup off", `107 parameter "ban_dup" is protected.`)
	s.ask("param.set vsl_space 2m", "200 \nChange will take effect when child is restarted$")
	s.ask("param.show changed", `200 vsl_space +2M \[bytes\]\n$`)
	s.ask("param.set -j cli_banner_version 4.1.11", `200 \[ 2, \["param.set", "-j", "cli_banner_version"\].*"value": "4.1.11"`)
	s.ask("banner", `200 ([^\n]+\n){4}varnish-4.1.11 revision [0-9a-f]+\n`)
	s.ask("backend.list -pj", `200 \[ 3, .*"boot.default"`)

	s.shared.ReportPanic("a report")
	s.ask("panic.show -j", "200 .*a report")
	s.ask("panic.clear", "200 $")
	s.ask("panic.clear", "300 No panic to clear")
	s.ask("panic.clear -z", "200 $")
}

func TestFailedOpenReleasesEverything(t *testing.T) {
	t.Parallel()
	config := testConfig(t)
	config.PIDFiles = []string{filepath.Join(t.TempDir(), "pid")}
	broken := config
	broken.Masters = []string{"127.0.0.1"}
	if _, err := Open(t.Context(), broken); err == nil || !strings.Contains(err.Error(), "-M") {
		t.Fatalf("got %v", err)
	}
	newSite(t, config)
	if _, err := Open(t.Context(), config); err == nil || !strings.Contains(err.Error(), "already running") {
		t.Errorf("a second daemon in the same directory: %v", err)
	}
}
