package run

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"cached/internal/jail"
	"cached/internal/test/watch"
	"cached/internal/varnish/shm"
	"cached/proto"
)

// defaultJail takes back the -j none of local.
const defaultJail = "--jail="

// jailUser returns whom root becomes by default.
func jailUser(t *testing.T) int {
	j, err := jail.Parse("")
	if os.Geteuid() != 0 {
		t.Skip("this needs root")
	}
	check(t, err)
	return j.UID
}

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func ownerOf(t *testing.T, name string) int {
	t.Helper()
	var info syscall.Stat_t
	check(t, syscall.Stat(name, &info))
	return int(info.Uid)
}

func TestRootsFilesCanBeReplacedAfterItIsGivenUp(t *testing.T) {
	uid := jailUser(t)
	dir, state, socket := t.TempDir(), t.TempDir(), socketPath(t)
	t.Setenv("STATE_DIRECTORY", state) // in case dir is in memory
	secret, accessLog, vcl := filepath.Join(dir, "secret"), filepath.Join(dir, "access.log"), filepath.Join(dir, "site.vcl")
	check(t, os.Chmod(dir, 0o700), os.WriteFile(secret, []byte("old"), 0o600), os.WriteFile(vcl, []byte("vcl 4.1; backend b none;"), 0o600))
	d := startTLSDaemon(t, defaultJail, "--tls-cert", certificateFile(t), "-n", dir, "-S", secret, "-a", socket, "--access-log", accessLog, "-s", "disk,"+dir+"/store,4m")
	d.awaitLog("taking admin commands")
	args, err := shm.ReadArgs(dir)
	check(t, err)
	run := func(key string, words ...string) (proto.Reply, error) {
		client, err := proto.Dial(t.Context(), args.Admin[0].String(), func() ([]byte, error) { return []byte(key), nil })
		if err != nil {
			return proto.Reply{}, err
		}
		defer client.Close()
		return client.Do(t.Context(), words...)
	}

	if reply, err := run("old", "vcl.load", "next", vcl); !strings.Contains(reply.Body, "Permission denied to user") {
		t.Errorf("loading a file of root's: %+v, %v", reply, err)
	}
	check(t, os.WriteFile(secret+".new", []byte("new"), 0o600), os.Rename(secret+".new", secret))
	if _, err := run("old", "ping"); err == nil {
		t.Error("the old secret still logs in")
	}
	for _, command := range []string{"stop", "start"} {
		if reply, err := run("new", command); reply.Status != proto.StatusOK {
			t.Fatalf("%s: %+v, %v", command, reply, err)
		}
	}

	if records, _ := filepath.Glob(state + "/instances/*/last-run"); ownerOf(t, append(records, dir+"/_.state/last-run")[0]) != uid {
		t.Error("the run was not recorded as the jail's user")
	}

	check(t, os.Rename(accessLog, accessLog+".1"), d.process.Signal(syscall.SIGHUP))
	d.awaitLog("reloaded")
	conn, err := net.Dial("unix", socket)
	check(t, err)
	defer conn.Close()
	_, err = conn.Write([]byte("GET /logged HTTP/1.0\r\n\r\n"))
	check(t, err)
	watch.Until(t, "the request's line", func() bool {
		text, _ := os.ReadFile(accessLog)
		return strings.Contains(string(text), "/logged")
	})

	_, err = run("new", "stop")
	check(t, err, os.Rename(dir+"/store", dir+"/aside"))
	if reply, err := run("new", "start"); !strings.Contains(reply.Body, "must reach and own the directory") {
		t.Errorf("starting after the store was moved aside: %+v, %v", reply, err)
	}
}

func TestDiskStoreBelongsToTheJailsUser(t *testing.T) {
	uid, dir := jailUser(t), t.TempDir()
	check(t, os.Chmod(dir, 0o700), os.Mkdir(dir+"/empty", 0o700), os.Mkdir(dir+"/photos", 0o755), os.WriteFile(dir+"/photos/format", []byte("JPEG"), 0o644))
	run := func(jail, name string) string {
		stop, failure := inBackground(t, dir, jail, "-b", "none", "-s", "disk,"+name+",4m")
		if stop != nil {
			stop()
		}
		return failure
	}
	if failure := run("-jnone", "roots"); failure != "" {
		t.Fatal(failure)
	}
	for _, name := range []string{"new/store", "new/store", "empty", "roots"} {
		if failure := run(defaultJail, name); failure != "" {
			t.Fatal(failure)
		}
		for _, file := range []string{".", "format", "catalogue"} {
			if owner := ownerOf(t, filepath.Join(dir, name, file)); owner != uid {
				t.Errorf("%s/%s belongs to %d", name, file, owner)
			}
		}
	}
	if failure := run(defaultJail, "photos"); failure == "" || ownerOf(t, dir+"/photos") != 0 || ownerOf(t, dir+"/photos/format") != 0 {
		t.Errorf("a directory that is no store was taken over: %q", failure)
	}
}
