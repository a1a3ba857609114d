// These tests run the built programs. Most are scripts: see testdata/README.md.
package programs_test

import (
	"fmt"
	"log"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"

	"cached/internal/test/e2e"
	"cached/internal/test/rig"
)

func TestMain(m *testing.M) {
	if err := os.Chdir("../../.."); err != nil {
		log.Fatal(err)
	}
	m.Run()
}

func TestScripts(t *testing.T) {
	examples, err := filepath.Abs("examples")
	check(t, err)
	e2e.RunScripts(t, "testdata", rig.Tested.Dir(t), examples)
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A site is cached in front of an origin written in Go, for what a script cannot say.
type site struct {
	*e2e.Daemon
	client *http.Client
}

// startSite runs cached with a VCL that has these rules and origin as its backend.
func startSite(t *testing.T, build rig.Build, origin http.Handler, rules string, flags ...string) *site {
	t.Helper()
	server := httptest.NewServer(origin)
	t.Cleanup(server.Close)

	dir := t.TempDir()
	vcl := fmt.Sprintf("vcl 4.1;\nbackend default { .host = %q; }\n%s", server.Listener.Addr(), rules)
	check(t, os.WriteFile(filepath.Join(dir, "site.vcl"), []byte(vcl), 0o600))
	daemon, err := e2e.StartDaemon(t, build.Dir(t), dir, nil, append(flags, "-f", "site.vcl")...)
	check(t, err)
	s := &site{daemon, &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64, DisableCompression: true}, Timeout: 4 * e2e.Patience}}
	t.Cleanup(func() {
		s.client.CloseIdleConnections()
		if err := daemon.Stop(); err != nil || t.Failed() {
			t.Errorf("cached ended with %v, and logged:\n%s", err, daemon.Log())
		}
	})
	return s
}

// request returns a response whose status is 200.
func (s *site) request(method, url string, header http.Header) (*http.Response, error) {
	request, err := http.NewRequest(method, "http://"+s.Listeners["http"]+url, nil)
	if err != nil {
		return nil, err
	}
	maps.Copy(request.Header, header)
	response, err := s.client.Do(request)
	if err == nil && response.StatusCode != http.StatusOK {
		response.Body.Close()
		return nil, fmt.Errorf("%s %s: %s", method, url, response.Status)
	}
	return response, err
}
