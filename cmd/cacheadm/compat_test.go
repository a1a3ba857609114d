//go:build compat

package main

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"cached/internal/test/rig"
	"cached/proto"
)

// stockVarnishadm returns Varnish's own client. TestMain puts ours ahead of it
// in the PATH, beside cacheadm.
func stockVarnishadm(t *testing.T) string {
	ours, _ := exec.LookPath("cacheadm")
	for _, dir := range filepath.SplitList(os.Getenv("PATH")) {
		if path, err := exec.LookPath(filepath.Join(dir, "varnishadm")); err == nil && dir != filepath.Dir(ours) {
			return path
		}
	}
	t.Fatal("varnishadm is not installed")
	return ""
}

// startVarnish runs a real varnishd, and returns its work directory. Its backend
// is there to be listed, and gets no request.
func startVarnish(t *testing.T) string {
	workDir := t.TempDir()
	cmd := exec.CommandContext(t.Context(), "varnishd", "-F", "-j", "none", "-n", workDir,
		"-a", "127.0.0.1:0", "-T", "127.0.0.1:0", "-b", startDaemon(t).address, "-p", "thread_pool_min=10")
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() })
	// The manager answers only once it has started its child.
	// It names its port a moment before its secret.
	err := rig.Await(t.Context(), func() error {
		if stdout, stderr, _ := execute(t, "", "cacheadm", "-n", workDir, "-t", "120", "status"); !strings.Contains(stdout, "running") {
			return fmt.Errorf("varnishd did not start: %s%s", stdout, stderr)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return workDir
}

// expectSameOutput runs each command with both clients.
func expectSameOutput(t *testing.T, flags []string, commands ...[]string) {
	stock, clock := stockVarnishadm(t), regexp.MustCompile(`\d{10}(\.\d+)?`)
	for _, command := range commands {
		args := slices.Concat(flags, command)
		wantOut, wantErr, wantCode := execute(t, "", stock, args...)
		gotOut, gotErr, gotCode := execute(t, "", "cacheadm", args...)
		gotErr = strings.TrimSuffix(gotErr, backslashHint+"\n")
		if clock.ReplaceAllString(gotOut, "") != clock.ReplaceAllString(wantOut, "") || gotErr != wantErr || gotCode != wantCode {
			t.Errorf("%q:\n cacheadm   %q, %q, %d\n varnishadm %q, %q, %d", command, gotOut, gotErr, gotCode, wantOut, wantErr, wantCode)
		}
	}
}

func TestCompatVarnishadmAgainstOurServer(t *testing.T) {
	d, stock := startDaemon(t), stockVarnishadm(t)
	expectSameOutput(t, d.flags(),
		[]string{"echo", "a", `"b c"`}, []string{"ban"}, []string{"fail"}, []string{"flood"}, []string{"quit"},
		[]string{"help"}, []string{"-p", "ping", "-j"}, []string{"-p", "fail"}, []string{"echo", `\.`},
		[]string{"echo << END\ntext\nEND"})

	if stdout, _, code := execute(t, "echo << END\npiped\nEND\n", stock, d.flags()...); stdout != "<piped\n>\n" || code != 0 {
		t.Errorf("piped: got %q, %d", stdout, code)
	}

	s := openTerminal(t, "", stock, d.flags()...)
	s.expect(`200\r\nWelcome aboard.*varnish> `)
	s.press("ech\t")
	s.expect(`o `)
	s.press("typed\r")
	s.expect(`200\r\n<typed>.*varnish> `)
	s.press("quit\r")
	s.expectExit(0)
}

func TestCompatCacheadmAgainstVarnish(t *testing.T) {
	workDir := startVarnish(t)
	flags := []string{"-n", workDir, "-t", "60"}
	expectSameOutput(t, flags,
		[]string{"status"}, []string{"status", "-j"}, []string{"ban", "obj.status != 0"}, []string{"ban", "req.url"},
		[]string{"ban", "req.url", "~", `\.png$`}, []string{"nothing"}, []string{"-p", "vcl.list"}, []string{"quit"})

	const script = "vcl.inline blue << EOF\nvcl 4.1;\nbackend b none;\nEOF\nvcl.use blue\nvcl.show blue"
	if stdout, stderr, code := execute(t, script, "cacheadm", flags...); code != 0 || !strings.Contains(stdout, "now active\nvcl 4.1;") {
		t.Errorf("script: got %q, %q, %d", stdout, stderr, code)
	}
	stdout, _, _ := execute(t, "", "cacheadm", append(flags, "--literal", "ping", "-j", `\.a "b"`)...)
	if !strings.Contains(stdout, `"\\.a \"b\""`) {
		t.Errorf("--literal: got %q", stdout)
	}

	s := openTerminal(t, "", "cacheadm", flags...)
	s.expect(`Varnish Cache CLI.*cached> `)
	s.enter("param.sh\tban_lurker_ag\t", `200\r\nban_lurker_age`)
	s.enter("vcl.us\tbo\t", `VCL 'boot' now active`)
	s.enter("backend.li\tbo\t", `200\r\n.*boot\.default `)
}

// TestCompatTokenizer has Varnish split random lines, and compares with ours.
func TestCompatTokenizer(t *testing.T) {
	r, err := (&options{instance: startVarnish(t), timeout: "60"}).connect()
	if err != nil {
		t.Fatal(err)
	}
	server := r.servers[0]
	defer server.disconnect()

	pieces := []string{" ", "\t", `"`, `"`, `\\`, `\"`, `\n`, `\`, `\x4`, `\10`, `\0`, "1", "8", "a", "'", "#", ","}
	differsOnPurpose := regexp.MustCompile(`"\s+"`)
	random := rand.New(rand.NewPCG(1, 2))
	for range 5000 {
		line := "ping -j "
		for range random.IntN(7) {
			line += pieces[random.IntN(len(pieces))]
		}
		if differsOnPurpose.MatchString(line) {
			continue
		}
		reply, err := server.send(t.Context(), line, server.timeout)
		if err != nil {
			t.Fatal(err)
		}
		words, err := proto.Split(line)
		var same bool
		switch {
		case err != nil:
			same = strings.HasSuffix(reply.Body, "Syntax Error: "+err.Error()+"\n")
		case len(words) > 3:
			same = reply.Status == proto.StatusTooMany
		default:
			var echoed []string
			envelope := []any{new(int), &echoed}
			same = json.Unmarshal([]byte(reply.Body), &envelope) == nil && slices.Equal(echoed, words)
		}
		if !same {
			t.Errorf("%q: we read %q, %v; Varnish says %v", line, words, err, reply)
		}
	}
}
