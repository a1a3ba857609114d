package run

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestRootsVCLCanBeReloadedAfterItIsGivenUp(t *testing.T) {
	jailUser(t)
	t.Setenv("STATE_DIRECTORY", t.TempDir())
	dir, key := t.TempDir(), certificateFile(t)
	main, part := filepath.Join(dir, "main.vcl"), filepath.Join(dir, "part.vcl")
	check(t, os.Chmod(dir, 0o700), os.Chmod(key, 0o600), os.WriteFile(part, nil, 0o600),
		os.WriteFile(main, []byte(`vcl 4.1; backend b none; include "./part.vcl";`), 0o600))
	d := startTLSDaemon(t, defaultJail, "-f", main, "--tls-cert", key)
	d.awaitLog("taking admin commands")

	check(t, os.WriteFile(part+".new", []byte("# changed"), 0o600), os.Rename(part+".new", part), d.process.Signal(syscall.SIGHUP))
	d.awaitLog("VCL in use")

	// The jail opens the key too, but not for the compiler, which would quote it.
	check(t, os.WriteFile(part, []byte(`include "`+key+`";`), 0o600), d.process.Signal(syscall.SIGHUP))
	d.awaitLog("cannot reload the VCL.*Permission denied")
}

func TestRotatingTheLogLeavesTheVCL(t *testing.T) {
	const text = "vcl 4.1; backend b none;"
	vcl, log := writeFile(t, text), filepath.Join(t.TempDir(), "access.log")
	d := startTLSDaemon(t, "-f", vcl, "--tls-cert", certificateFile(t), "--access-log", log)
	d.awaitLog("taking admin commands")
	check(t, os.WriteFile(vcl, []byte(text+"# not finished"), 0o600), os.Remove(log), d.process.Signal(syscall.SIGUSR1))
	d.awaitLog("reloaded")
	_, err := os.Stat(log)
	check(t, err, os.WriteFile(vcl, []byte(text), 0o600), d.process.Signal(syscall.SIGHUP))
	if outcome := d.awaitLog("VCL in use|VCL is unchanged")[0]; outcome == "VCL in use" {
		t.Error("the edit was loaded")
	}
}

func TestWatchFlagLoadsAChange(t *testing.T) {
	vcl := writeFile(t, "vcl 4.1; backend b none;")
	d := startTLSDaemon(t, "-f", vcl, "--tls-cert", certificateFile(t), "--watch-vcl")
	check(t, os.WriteFile(vcl, []byte("vcl 4.1; backend other none;"), 0o600))
	d.awaitLog("VCL in use.*by=--watch-vcl")
}

func TestLogCanBeJSON(t *testing.T) {
	for want, args := range map[string][]string{
		`"msg":"cannot start","error":"Message from VCC-compiler:\n`: {"-f", writeFile(t, "vcl 4.1; nonsense")},
		`"deadline":"1s"`: {"-d", "-b", "none", "-I", writeFile(t, "ping\nstart\n")},
	} {
		status, _, stderr := execute("", local(t, append(args, "--log-format", "json")...)...)
		if !strings.Contains(stderr, want) || (status == exitFailure) != strings.Contains(want, "cannot start") {
			t.Errorf("status %d, and the log lacks %s:\n%s", status, want, stderr)
		}
		for line := range strings.Lines(stderr) {
			if !json.Valid([]byte(line)) {
				t.Errorf("not JSON: %s", line)
			}
		}
	}
}
