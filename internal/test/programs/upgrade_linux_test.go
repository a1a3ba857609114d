package programs_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"cached/internal/test/rig"
	"cached/proto"
)

func TestUpgradeAsTheFirstProcessOfAContainer(t *testing.T) {
	t.Parallel()
	contained := []string{"unshare", "--pid", "--fork", "--kill-child"}
	if out, err := exec.Command(contained[0], append(contained[1:], "true")...).CombinedOutput(); err != nil {
		t.Skipf("this needs a pid namespace: %v: %s", err, out)
	}
	u := newUpgradable(t)
	u.Command = append(contained, u.Command...)
	check(t, u.Serve(t.Context()))
	u.expect("/page", "/page 1")
	children := func(pid string) []string {
		lists, _ := filepath.Glob("/proc/" + pid + "/task/*/children")
		var all []string
		for _, list := range lists {
			text, _ := os.ReadFile(list)
			all = append(all, strings.Fields(string(text))...)
		}
		return all
	}
	first := children(fmt.Sprint(u.Pid()))[0]
	for range 3 {
		u.run("upgrade")
	}
	check(t, u.Await(t.Context(), func() error {
		environment, _ := os.ReadFile("/proc/" + first + "/environ")
		if !strings.Contains(string(environment), "CACHED_STAND_IN=") {
			return errors.New("the first process still has its old heap")
		}
		if left := children(first); len(left) != 1 {
			return fmt.Errorf("the first process has the children %v", left)
		}
		return nil
	}))
	u.expect("/page", "/page 1")

	// The stand-in has only just started, and the first process of a container gets no signal that it does not catch.
	var pid int
	_, err := fmt.Sscan(first, &pid)
	check(t, err)
	check(t, u.Await(t.Context(), func() error {
		if err := syscall.Kill(pid, syscall.SIGUSR1); err != nil || !strings.Contains(u.Log(), "reloaded the access log") {
			return errors.Join(err, errors.New("no signal has reached the daemon"))
		}
		return nil
	}))
	check(t, syscall.Kill(pid, syscall.SIGTERM))
	check(t, u.Wait())
	u.awaitLog("msg=stopped", 1)
}

func TestUpgradeAfterRootWasGivenUp(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 {
		t.Skip("this needs root")
	}
	// The user can reach the program, and nothing else.
	public, err := os.MkdirTemp("", "program")
	check(t, err)
	t.Cleanup(func() { os.RemoveAll(public) })
	check(t, errors.Join(os.Chmod(public, 0o755), exec.Command("cp", rig.Tested.Path(t, "cached"), public).Run()))
	private := t.TempDir()
	secret, accessLog := filepath.Join(private, "secret"), filepath.Join(private, "access.log")
	check(t, errors.Join(os.Chmod(private, 0o700), os.WriteFile(secret, []byte("old"), 0o600)))
	u := newUpgradable(t, "-s", "disk,"+private+"/store,8m", "--access-log", accessLog, "-P", private+"/pid")
	check(t, os.Chmod(u.dir, 0o700))
	u.Command[0], u.Env = filepath.Join(public, "cached"), append(os.Environ(), "STATE_DIRECTORY="+private)
	u.Command[slices.Index(u.Command, "-j")+1], u.Command[slices.Index(u.Command, "-S")+1] = "unix,user=nobody", secret
	check(t, u.Serve(t.Context()))
	run := func(key string, words ...string) {
		t.Helper()
		client, err := proto.Dial(t.Context(), u.AdminAddress, func() ([]byte, error) { return []byte(key), nil })
		check(t, err)
		defer client.Close()
		_, err = rig.Admin{Client: client}.Run(t.Context(), words...)
		check(t, err)
	}
	u.expect("/page", "/page 1")
	run("old", "upgrade")
	run("old", "upgrade")

	check(t, errors.Join(os.Remove(secret), os.WriteFile(secret, []byte("new"), 0o600)))
	run("new", "vcl.reload")
	u.expect("/page", "/page 1")
	run("new", "stop")
	run("new", "start")
	u.expect("/page", "/page 1")
	if _, err := os.Stat(filepath.Join(u.WorkDir, "_.vsm_child", "_.index")); err != nil {
		t.Error(err)
	}
	check(t, u.Stop())
	if lines, err := os.ReadFile(accessLog); err != nil || strings.Count(string(lines), "/page") != 3 || strings.Contains(u.Log(), "level=ERROR") {
		t.Errorf("the access log has %q, %v", lines, err)
	}
}
