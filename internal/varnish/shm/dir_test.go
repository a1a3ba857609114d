package shm

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"cached/internal/observe/stats"
)

var testArgs = Args{
	Identity: "test",
	Admin:    []netip.AddrPort{netip.MustParseAddrPort("127.0.0.1:6082"), netip.MustParseAddrPort("[::1]:6083")},
	Secret:   "/etc/a secret",
}

func openDir(t *testing.T, c Config) (*Dir, *stats.Registry) {
	t.Helper()
	c.Stats = stats.NewRegistry()
	c.Stats.AddGroup(stats.MGT, "").Inc(stats.MGTChildStart)
	d, err := Open(c)
	must(t, err)
	t.Cleanup(func() { must(t, d.Close()) })
	return d, c.Stats
}

// startDir returns the work directory of a running cache.
func startDir(t *testing.T) (*Dir, *stats.Registry) {
	t.Helper()
	d, registry := openDir(t, Config{Name: t.TempDir()})
	must(t, d.Announce(testArgs))
	must(t, d.Start(minLogSize))
	return d, registry
}

func TestLifeCycle(t *testing.T) {
	path := filepath.Join(t.TempDir(), "not", "yet")
	d, registry := openDir(t, Config{Name: path})
	expect := func(when string, daemon, cache bool) {
		t.Helper()
		counters := readCounters(t, path)
		_, err := ReadArgs(path)
		if errors.Is(err, ErrNotRunning) == daemon || (counters["MGT.child_start"] == 1) != daemon {
			t.Errorf("%s: daemon should be visible: %v; ReadArgs gives %v", when, daemon, err)
		}
		if (counters["MAIN.cache_hit"] > 0) != cache {
			t.Errorf("%s: cache should be visible: %v", when, cache)
		}
	}
	registry.Shard().Inc(stats.CacheHit)
	expect("opened", false, false)
	must(t, d.Announce(testArgs))
	expect("announced", true, false)
	if err := d.Start(minLogSize - 1); err == nil {
		t.Error("started with too small a log")
	}
	must(t, d.Start(minLogSize))
	expect("started", true, true)
	d.Stop(false)
	expect("stopped", true, false)
	must(t, d.Start(minLogSize))
	registry.Shard().Inc(stats.CacheHit)
	d.Stop(true)
	if hits := readCounters(t, path)["MAIN.cache_hit"]; hits != 2 {
		t.Errorf("kept files show %d hits, want the final 2", hits)
	}
	must(t, d.Start(minLogSize))
	expect("started over kept files", true, true)
	must(t, d.Close())
	expect("closed", false, false)
	if left, _ := os.ReadDir(path); len(left) != 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestCountersArePublishedUnasked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, registry := startDir(t)
		nextRound := func() map[string]uint64 {
			time.Sleep(publishInterval)
			synctest.Wait()
			return readCounters(t, d.Path())
		}
		registry.Shard().Add(stats.ClientReq, 7)
		backend := registry.AddGroup(stats.VBE, "boot.odd \"name\"\n")
		backend.Set(stats.VBEHappy, 1<<63|1)
		const happy = "VBE.boot.odd__name__.happy"
		if got := nextRound(); got["MAIN.client_req"] != 7 || got[happy] != 1<<63|1 {
			t.Errorf("got %d requests and probes %x", got["MAIN.client_req"], got[happy])
		}
		backend.Remove()
		if _, listed := nextRound()[happy]; listed {
			t.Error("a removed backend is still listed")
		}
	})
}

func TestComingAndGoingLeavesNothingBehind(t *testing.T) {
	d, registry := startDir(t)
	child := filepath.Join(d.Path(), childName)
	before, _ := os.ReadDir(child)
	for i := range 200 {
		backend := registry.AddGroup(stats.VBE, fmt.Sprintf("vcl%d.web", i))
		d.Publish()
		backend.Remove()
	}
	d.Publish()
	index, err := os.ReadFile(filepath.Join(child, indexName))
	must(t, err)
	after, _ := os.ReadDir(child)
	if lines := strings.Count(string(index), "\n"); lines > 2*indexSlack || len(after) != len(before) {
		t.Errorf("the index has %d lines, and %d files have become %d", lines, len(before), len(after))
	}
}

func TestCountersPastTheLimitWaitForRoom(t *testing.T) {
	d, registry := startDir(t)
	d.Publish()
	d.mu.Lock()
	d.child.limit = len(d.child.mirrors) + 1
	d.mu.Unlock()
	shown := func(name string) bool {
		d.Publish()
		d.Publish() // Room is made at the end of a round.
		index, err := os.ReadFile(filepath.Join(d.Path(), childName, indexName))
		must(t, err)
		return strings.Contains(string(index), name)
	}
	first := registry.AddGroup(stats.VBE, "boot.first")
	d.Publish()
	registry.AddGroup(stats.VBE, "boot.second")
	if !shown("boot.first") || shown("boot.second") {
		t.Error("the limit does not fall between the two backends")
	}
	if first.Remove(); !shown("boot.second") {
		t.Error("the second backend did not take the room of the first")
	}
}

func TestSecondDaemonIsRefused(t *testing.T) {
	d, _ := startDir(t)
	_, err := Open(Config{Name: d.Path(), Stats: stats.NewRegistry()})
	want := fmt.Sprintf("Varnishd is already running (pid=%d) (pidfile=%s/_.pid)", os.Getpid(), d.Path())
	if err == nil || err.Error() != want {
		t.Errorf("got %v, want %s", err, want)
	}
	if args, err := ReadArgs(d.Path()); err != nil || !reflect.DeepEqual(args, testArgs) {
		t.Errorf("the first daemon now shows %+v, %v", args, err)
	}
}

func TestDeadDaemonsFilesAreIgnoredThenRemoved(t *testing.T) {
	live, _ := startDir(t)
	live.mu.Lock() // hold the publisher still
	dead := t.TempDir()
	err := os.CopyFS(dead, os.DirFS(live.Path())) // the same files, without the lock
	live.mu.Unlock()
	must(t, err)
	if _, err := ReadArgs(dead); !errors.Is(err, ErrNotRunning) {
		t.Errorf("ReadArgs gives %v", err)
	}
	d, _ := openDir(t, Config{Name: dead})
	if stale := readCounters(t, dead); len(stale) != 0 {
		t.Errorf("%d stale counters", len(stale))
	}
	must(t, d.Announce(Args{}))
	if args, err := ReadArgs(dead); err != nil || !reflect.DeepEqual(args, Args{}) {
		t.Errorf("got %+v, %v", args, err)
	}
}

func TestReadArgsOfDamagedFiles(t *testing.T) {
	for name, tt := range map[string]struct{ index, segment, want string }{
		"offset":       {"+ seg 2 8 Arg -T\n", "xx::1 80\n\x00", "[[::1]:80]"},
		"withdrawn":    {"+ seg 0 8 Arg -T\n- seg 0 8 Arg -T\n", "::1 80\n\x00", "[]"},
		"torn line":    {"junk\n\n+ seg 0 8 Arg -T", "::1 80\n\x00", "[]"},
		"no NUL":       {"+ seg 0 8 Arg -T\n", "::1 http\n\x00", "cut short"},
		"bad port":     {"+ seg 0 99 Arg -T\n", "::1 http\n\x00", "malformed admin address"},
		"outside file": {"+ ../_.pid 0 8 Arg -T\n", "", "escapes"},
	} {
		d, _ := openDir(t, Config{Name: t.TempDir()})
		must(t, os.WriteFile(filepath.Join(d.Path(), mgtName, "seg"), []byte(tt.segment), 0o600))
		must(t, os.WriteFile(filepath.Join(d.Path(), mgtName, indexName), []byte("# 1 2\n"+tt.index), 0o600))
		args, err := ReadArgs(d.Path())
		got := fmt.Sprint(args.Admin)
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, tt.want) {
			t.Errorf("%s: got %s, want %s", name, got, tt.want)
		}
	}
}

func TestUnusableWorkDir(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(file, nil, 0o600))
	if _, err := Open(Config{Name: file}); err == nil || !strings.HasPrefix(err.Error(), "Cannot create working directory ("+file) {
		t.Errorf("got %v", err)
	}
}

func TestPermissionsIgnoreTheUmask(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o077))
	d, _ := openDir(t, Config{Name: filepath.Join(t.TempDir(), "new")})
	must(t, d.Announce(testArgs))
	for name, want := range map[string]fs.FileMode{".": 0o755, mgtName: 0o750, mgtName + "/" + indexName: 0o640} {
		info, err := os.Stat(filepath.Join(d.Path(), name))
		must(t, err)
		if got := info.Mode().Perm(); got != want {
			t.Errorf("%s has mode %v, want %v", name, got, want)
		}
	}
}

func TestNamedInstances(t *testing.T) {
	p := places{system: filepath.Join(t.TempDir(), "system"), private: filepath.Join(t.TempDir(), "private"), uid: os.Geteuid()}
	for name, want := range map[string]string{"": "varnishd", "shop": "shop"} {
		path, err := p.create(name)
		if want := filepath.Join(p.system, want); path != want || err != nil {
			t.Errorf("-n %q is %s, %v; want %s", name, path, err, want)
		}
	}

	// An absent system daemon does not hide a private one.
	must(t, os.Mkdir(p.private, 0o700))
	d, _ := openDir(t, Config{Name: filepath.Join(p.private, "shop")})
	must(t, d.Announce(testArgs))
	if args, err := p.readArgs("shop"); err != nil || args.Identity != "test" {
		t.Errorf("got %+v, %v", args, err)
	}
	must(t, os.Chmod(p.private, 0o777))
	if _, err := p.readArgs("shop"); !errors.Is(err, ErrNotRunning) {
		t.Errorf("a directory that anyone can write to is trusted: %v", err)
	}
}

const nobody = 65534

// inOwnProcess runs the calling test again in a new process, where it may give
// up root. There it returns a directory that everyone can enter; here, "".
func inOwnProcess(t *testing.T) string {
	const variable = "SHM_TEST_DIR"
	if dir := os.Getenv(variable); dir != "" {
		return dir
	}
	dir := t.TempDir()
	must(t, errors.Join(os.Chmod(filepath.Dir(dir), 0o755), os.Chmod(dir, 0o755)))
	cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), variable+"="+dir)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, output)
	}
	return ""
}

func giveUpRoot(t *testing.T) {
	if os.Geteuid() == 0 {
		must(t, errors.Join(syscall.Setgroups(nil), syscall.Setgid(nobody), syscall.Setuid(nobody)))
	}
}

func TestOrdinaryUserGetsAPrivateDirectory(t *testing.T) {
	dir := inOwnProcess(t)
	if dir == "" {
		return
	}
	p := places{system: filepath.Join(dir, "system"), private: filepath.Join(dir, "tmp", "private")}
	must(t, os.Mkdir(p.system, 0o555))
	must(t, errors.Join(os.Mkdir(filepath.Dir(p.private), 0o777), os.Chmod(filepath.Dir(p.private), 0o777)))
	giveUpRoot(t)
	p.uid = os.Geteuid()

	path, err := p.create("")
	must(t, err)
	want := []string{filepath.Join(p.private, "varnishd"), filepath.Join(p.system, "varnishd")}
	if got := p.candidates(""); path != want[0] || !slices.Equal(got, want) {
		t.Errorf("created %s, and would look in %q; want %q", path, got, want)
	}
	must(t, os.Chmod(p.private, 0o755))
	if _, err := p.create(""); err == nil {
		t.Error("used a private directory that others can read")
	}
}

func TestWorksAfterGivingUpRoot(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("needs root")
	}
	dir := inOwnProcess(t)
	if dir == "" {
		return
	}
	d, registry := openDir(t, Config{Name: filepath.Join(dir, "work"), Owner: &Owner{nobody, nobody}})
	must(t, d.Announce(testArgs))
	must(t, d.Start(minLogSize))
	giveUpRoot(t)

	registry.AddGroup(stats.SMA, "s0").Inc(stats.SMACReq)
	d.Stop(false)
	if _, shown := readCounters(t, d.Path())["MAIN.uptime"]; shown {
		t.Error("a stopped cache still shows")
	}
	must(t, d.Start(minLogSize))
	if got := readCounters(t, d.Path()); got["SMA.s0.c_req"] != 1 || got["MGT.child_start"] != 1 {
		t.Error("counters are missing after a restart")
	}
	must(t, d.Close())
	if _, err := ReadArgs(d.Path()); !errors.Is(err, ErrNotRunning) {
		t.Errorf("after Close, ReadArgs gives %v", err)
	}
}
