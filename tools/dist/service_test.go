package main

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"
)

const (
	reloadScript   = "packaging/cached/reload"
	upgradeScript  = "packaging/cached/upgrade"
	instanceScript = "packaging/cached/default-instance"
)

// A service is a daemon that runs with the package's options and VCL, moved to
// free ports and a directory of its own.
type service struct {
	t              *testing.T
	dir, work, vcl string
	pid            string
	original       []byte
}

func startService(t *testing.T) *service {
	dir := filepath.Join(t.TempDir(), `a "b\`) // The reload has to pass a file name on whatever it holds.
	s := &service{t: t, dir: dir, work: filepath.Join(dir, "work"), vcl: filepath.Join(dir, "default.vcl")}
	files := tree{"secret": []byte("x")}
	must(t, files.add("default.vcl", "packaging/cached/default.vcl"))
	must(t, files.write(dir))
	s.original = files["default.vcl"]

	args := strings.Fields(succeed(t, "sh", "-c", `. packaging/cached/options; echo $DAEMON_OPTS`))
	for i, arg := range args {
		if host, _, isAddress := strings.Cut(arg, ":"); isAddress {
			if host != "127.0.0.1" && host != "localhost" {
				t.Fatalf("the package listens on %s", arg)
			}
			arg = "127.0.0.1:0"
		}
		args[i] = strings.Replace(arg, "/etc/cached", dir, 1)
	}
	process := exec.CommandContext(t.Context(), filepath.Join(bin, "cached"), append(args, "-j", "none", "-n", s.work, "--access-log", dir+"/log")...)
	process.Stderr = t.Output()
	must(t, process.Start())
	t.Cleanup(func() { _ = process.Wait() }) // The context has killed it.
	s.pid = strconv.Itoa(process.Process.Pid)
	s.admin("ping")
	return s
}

func (s *service) admin(args ...string) string {
	s.t.Helper()
	return succeed(s.t, filepath.Join(bin, "cacheadm"), append([]string{"-n", s.work, "-t", "60", "--literal"}, args...)...)
}

func (s *service) edit(more string) {
	must(s.t, os.WriteFile(s.vcl, append(s.original, more...), 0o644))
}

func (s *service) reload(args ...string) (string, error) {
	return execute(reloadScript, append([]string{"-n", s.work, "-p", s.pid}, args...)...)
}

func (s *service) mustReload(args ...string) {
	s.t.Helper()
	if text, err := s.reload(args...); err != nil {
		s.t.Fatalf("%v\n%s", err, text)
	}
}

var availableReload = regexp.MustCompile(`(?m)^available.* (reload_\S+)`)

func TestReloadKeepsOneWayBack(t *testing.T) {
	s := startService(t)
	s.admin("vcl.load", "reload_by_hand", s.vcl)
	for _, mark := range []string{"# first", "# second", "# third"} {
		s.edit(mark)
		s.mustReload()
		if source := s.admin("vcl.show"); !strings.Contains(source, mark) {
			t.Fatalf("the active VCL lacks %q", mark)
		}
	}
	list := s.admin("vcl.list")
	kept := availableReload.FindAllStringSubmatch(list, -1)
	if len(kept) != 2 || kept[0][1] != "reload_by_hand" || !strings.Contains(s.admin("vcl.show", kept[1][1]), "# second") {
		t.Errorf("after three reloads:\n%s", list)
	}
}

func TestReloadOfABrokenVCLFailsAndStillReopensTheLog(t *testing.T) {
	s := startService(t)
	before, log := s.admin("vcl.list"), filepath.Join(s.dir, "log")
	must(t, os.Remove(log))
	s.edit("nonsense")
	if text, err := s.reload(); err == nil || !strings.Contains(text, "nonsense") || !strings.Contains(text, "'boot' stays in use") {
		t.Errorf("%v\n%s", err, text)
	}
	if after := s.admin("vcl.list"); after != before {
		t.Errorf("the VCLs changed:\n%s", after)
	}
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
		if _, err := os.Stat(log); err == nil {
			break
		} else if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
}

func TestReloadMovesAnActiveLabel(t *testing.T) {
	s := startService(t)
	s.admin("vcl.label", "live", "boot")
	s.admin("vcl.use", "live")
	s.mustReload()
	if list := s.admin("vcl.list"); !regexp.MustCompile(`active +label .* live +-> +reload_`).MatchString(list) {
		t.Error(list)
	}
}

func TestReloadOfInlineVCLNeedsAFile(t *testing.T) {
	s := startService(t)
	s.admin("vcl.inline", "sent", "vcl 4.1; backend b none;")
	s.admin("vcl.use", "sent")
	if text, err := s.reload(); err == nil || !strings.Contains(text, "not from a file") {
		t.Errorf("%v\n%s", err, text)
	}
	s.mustReload(s.vcl)
	if source := s.admin("vcl.show"); !strings.Contains(source, "backend default") {
		t.Error(source)
	}
}

func TestDefaultInstance(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("the script is for Debian")
	}
	s := startService(t)
	run := func(action, path, workDir, varnishUnit string) string {
		t.Helper()
		fakes := t.TempDir()
		must(t, tree{"bin/systemctl": []byte("#!/bin/sh\necho " + varnishUnit)}.write(fakes))
		return succeed(t, "sh", "-c", `PATH=$0/bin:$PATH "$@"`, fakes, instanceScript, action, path, workDir)
	}

	absent, stale := filepath.Join(t.TempDir(), "new", "varnishd"), t.TempDir()
	must(t, tree{"_.pid": []byte("1")}.write(stale))
	for _, path := range []string{absent, stale} {
		for range 2 { // as after a power cut
			run("claim", path, s.work, "disabled")
			succeed(t, filepath.Join(bin, "cacheadm"), "-n", path, "-t", "60", "ping")
		}
		run("release", path, s.work, "disabled")
	}
	if pid, err := os.ReadFile(filepath.Join(stale, "_.pid")); string(pid) != "1" {
		t.Errorf("Varnish's directory is not back: %q, %v", pid, err)
	}

	if text := run("claim", absent, s.work, "enabled"); !strings.Contains(text, "varnish.service is enabled") {
		t.Errorf("beside an enabled Varnish: %q", text)
	}
	if _, err := os.Lstat(absent); err == nil {
		t.Error("a link was left")
	}
	if text := run("claim", s.work, stale, "disabled"); !strings.Contains(text, "Another daemon") {
		t.Errorf("beside a running daemon: %q", text)
	}
	run("release", s.work, stale, "disabled")
	s.admin("ping")
}

func TestUpgradeScriptSaysWhenARestartIsNeeded(t *testing.T) {
	s := startService(t)
	before := s.admin("pid")
	if text, err := execute(upgradeScript, s.work); err != nil || s.admin("pid") == before {
		t.Fatalf("%v\n%s", err, text)
	}
	s.admin("stop")
	_, err := execute(upgradeScript, s.work)
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != 3 {
		t.Errorf("with the cache stopped, the script ends with %v", err)
	}
}
