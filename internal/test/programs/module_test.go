package programs_test

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// The test follows the commands in examples/module. So that it needs no network, our
// own go.sum and -mod=mod stand in for "go mod tidy".
func TestThirdPartyModule(t *testing.T) {
	t.Parallel()
	source, err := os.Getwd()
	check(t, err)
	dir := t.TempDir()
	for _, path := range []string{"examples/module/main.go", "go.sum"} {
		text, err := os.ReadFile(path)
		check(t, err)
		check(t, os.WriteFile(filepath.Join(dir, filepath.Base(path)), text, 0o600))
	}
	for _, args := range [][]string{
		{"mod", "init", "mycached"},
		{"mod", "edit", "-require=cached@v0.0.0", "-replace=cached=" + source},
		{"build", "-mod=mod", "-o", "cached"},
	} {
		command := exec.CommandContext(t.Context(), "go", args...)
		command.Dir = dir
		if output, err := command.CombinedOutput(); err != nil {
			t.Fatalf("go %s: %v\n%s", args, err, output)
		}
	}

	origin := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Header.Get("X-Device")) })
	s := startSite(t, func() (string, error) { return dir, nil }, origin, `
		import device;
		import std;
		import tally;
		sub vcl_deliver { set resp.http.X-Seen = tally.add("a") + " " + tally.add("b") + " " + tally.add("a"); }
		sub vcl_recv { set req.http.X-Device = std.toupper(device.kind(user_agent = req.http.User-Agent)); }`)
	response, err := s.request(http.MethodGet, "/", fields("User-Agent: Mobile Safari"))
	check(t, err)
	defer response.Body.Close()
	if body, err := io.ReadAll(response.Body); err != nil || string(body) != "PHONE" {
		t.Errorf("got %q, %v", body, err)
	}
	if seen := response.Header.Get("X-Seen"); seen != "1 1 2" {
		t.Errorf("tally counted %q", seen)
	}
}
