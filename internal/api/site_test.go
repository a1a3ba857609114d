package api_test

import (
	"cmp"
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

	"go.uber.org/goleak"

	"cached/cli"
	"cached/internal/daemon"
	"cached/internal/engine"
	"cached/internal/listen"
	"cached/internal/modules"
	"cached/internal/param"
	"cached/internal/test/rig"
	"cached/internal/test/watch"
	"cached/proto"
)

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/dlclark/regexp2/v2.runClock"))
}

// A site is a daemon with a credential for each scope, named after it. Its origin tags each page
// with "all" and with its path, and numbers its responses.
type site struct {
	*testing.T
	dir                 string
	address, admin, api string
	client              *http.Client
	log                 watch.Transcript
	// frozen has the origin repeat one response.
	frozen atomic.Bool
}

func tokenOf(scope cli.Scope) string { return "0123456789-token-to-" + string(scope) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newSite(t *testing.T, rules string, adjust ...func(*daemon.Config)) *site {
	s := &site{T: t, dir: t.TempDir(), client: &http.Client{Transport: new(http.Transport)}}
	var served atomic.Int64
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Tag", "all,tag"+r.URL.Path)
		w.Header().Set("Vary", "Accept-Language")
		if !s.frozen.Load() {
			fmt.Fprint(w, served.Add(1))
		}
	}))
	t.Cleanup(origin.Close)
	check(t, rig.FreeAddresses(&s.address, &s.admin, &s.api))
	stores, err := engine.ParseStores(nil, 32<<20)
	check(t, err)
	config := daemon.Config{
		Modules: modules.Builtin(), Params: param.NewTable(), Stores: stores, WorkDir: filepath.Join(s.dir, "work"),
		Logger:   slog.New(slog.NewTextHandler(&s.log, &slog.HandlerOptions{Level: slog.LevelDebug})),
		VCLFiles: []string{s.write("site.vcl", fmt.Sprintf("vcl 4.1;\nbackend default { .host = %q; }\n%s", origin.Listener.Addr(), rules))},
		Listen:   []listen.Spec{{Endpoint: s.address}}, Admin: []string{s.admin}, API: []string{s.api},
	}
	check(t, config.Params.Set("vsl_space", "1m"))
	for _, scope := range cli.Scopes() {
		file := s.write(string(scope), tokenOf(scope)+"\n")
		config.Credentials = append(config.Credentials, daemon.Credential{Identity: cli.Identity{Name: string(scope), Scope: scope}, File: file})
	}
	for _, change := range adjust {
		change(&config)
	}
	d, err := daemon.Open(t.Context(), config)
	check(t, err)
	t.Cleanup(d.Close)
	t.Cleanup(s.client.CloseIdleConnections)
	check(t, d.Start(t.Context()))
	watch.Until(t, "the daemon is ready", func() bool { return d.Ready() == nil })
	return s
}

func (s *site) write(name, text string) string {
	path := filepath.Join(s.dir, name)
	check(s.T, os.WriteFile(path+".new", []byte(text), 0o600))
	check(s.T, os.Rename(path+".new", path))
	return path
}

// send returns "status body". Each of headers is a whole line.
func (s *site) send(method, url, body string, headers ...string) string {
	s.Helper()
	request, err := http.NewRequestWithContext(s.Context(), method, url, strings.NewReader(body))
	check(s.T, err)
	for _, line := range headers {
		name, value, _ := strings.Cut(line, ": ")
		request.Header.Add(name, value)
	}
	request.Host = cmp.Or(request.Header.Get("Host"), request.Host)
	response, err := s.client.Do(request)
	check(s.T, err)
	defer response.Body.Close()
	reply, err := io.ReadAll(response.Body)
	check(s.T, err)
	return fmt.Sprintf("%d %s", response.StatusCode, reply)
}

func (s *site) match(what, got, pattern string) string {
	s.Helper()
	if !regexp.MustCompile("(?s)^" + pattern).MatchString(got) {
		s.Errorf("%.200s: got %.2000s, want %s", what, got, pattern)
	}
	return got
}

// call sends "METHOD target" to the API. The response must match a pattern, and the OpenAPI file.
func (s *site) call(line, body, pattern string, headers ...string) string {
	s.Helper()
	method, target, _ := strings.Cut(line, " ")
	got := s.send(method, "http://"+s.api+target, body, headers...)
	var reply any
	check(s.T, json.Unmarshal([]byte(got[len("200 "):]), &reply))
	if err := loadSpec(s.T).checkReply(method, target, got[:len("200")], reply); err != nil {
		s.Errorf("%s: the OpenAPI file does not describe %s: %v", line, got, err)
	}
	return s.match(line+" "+body, got, pattern)
}

func bearer(scope cli.Scope) string { return "Authorization: Bearer " + tokenOf(scope) }

func (s *site) invalidate(body, pattern string) {
	s.Helper()
	s.call("POST /v1/invalidations", body, pattern, bearer(cli.ScopeInvalidate))
}

// visit takes "host/path", with any headers after a "|" each.
func (s *site) visit(page string) string {
	s.Helper()
	headers := strings.Split(page, "|")
	host, path, _ := strings.Cut(headers[0], "/")
	headers[0] = "Host: " + host
	return s.send(http.MethodGet, "http://"+s.address+"/"+path, "", headers...)
}

// removes stores some pages, and expects that after do only the first are fetched again.
func (s *site) removes(gone, kept []string, do func()) {
	s.Helper()
	before := make(map[string]string)
	for _, page := range append(gone[:len(gone):len(gone)], kept...) {
		before[page] = s.match(page, s.visit(page), "200 ")
	}
	do()
	for _, page := range kept {
		if s.visit(page) != before[page] {
			s.Errorf("%s was removed", page)
		}
	}
	for _, page := range gone {
		if s.visit(page) == before[page] {
			s.Errorf("%s was kept", page)
		}
	}
}

func (s *site) dial(secret string) (*proto.Client, error) {
	client, err := proto.Dial(s.Context(), s.admin, func() ([]byte, error) { return []byte(secret), nil })
	if err == nil {
		s.Cleanup(func() { client.Close() })
	}
	return client, err
}

// logIn returns a function that sends a command, and expects "status body" to match a pattern.
func (s *site) logIn(scope cli.Scope) func(line, pattern string) string {
	client, err := s.dial(tokenOf(scope) + "\n")
	check(s.T, err)
	return func(line, pattern string) string {
		s.Helper()
		reply, err := client.Send(s.Context(), line)
		check(s.T, err)
		return s.match(string(scope)+": "+line, fmt.Sprintf("%d %s", reply.Status, reply.Body), pattern)
	}
}
