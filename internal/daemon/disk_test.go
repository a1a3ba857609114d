package daemon

import (
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"cached/internal/disk"
	"cached/internal/engine"
	"cached/internal/listen"
	"cached/proto"
)

func diskConfig(t *testing.T, dir string) Config {
	config := testConfig(t)
	var err error
	if config.Stores, err = engine.ParseStores([]string{"disk," + dir + ",16m"}, 8<<20); err != nil {
		t.Fatal(err)
	}
	return config
}

// A faultyFS is the real file system, until its commits are held or its writes fail.
type faultyFS struct {
	hold   sync.RWMutex // commits wait while it is locked
	hang   sync.RWMutex // so do all other writes and syncs
	broken atomic.Bool
	delay  time.Duration // of each write
}

type faultyDir struct {
	disk.Dir
	*faultyFS
}

type faultyFile struct {
	disk.File
	*faultyFS
}

func (f *faultyFS) OpenDir(path string) (disk.Dir, error) {
	dir, err := disk.OS{}.OpenDir(path)
	return faultyDir{dir, f}, err
}

func (f *faultyFS) unlessBroken(do func() error) error {
	f.hang.RLock()
	defer f.hang.RUnlock()
	if f.broken.Load() {
		return syscall.EIO
	}
	return do()
}

func (d faultyDir) Commit(_ string, commit func() error) error {
	d.hold.RLock()
	defer d.hold.RUnlock()
	return d.unlessBroken(commit)
}

func (d faultyDir) Remove(name string) error {
	return d.unlessBroken(func() error { return d.Dir.Remove(name) })
}

func (d faultyDir) Open(name string, flag int) (disk.File, error) {
	file, err := d.Dir.Open(name, flag)
	return faultyFile{file, d.faultyFS}, err
}

func (f faultyFile) WriteAt(p []byte, offset int64) (int, error) {
	time.Sleep(f.delay)
	f.hang.RLock()
	defer f.hang.RUnlock()
	return f.File.WriteAt(p, offset)
}

func (f faultyFile) Sync() error { return f.unlessBroken(f.File.Sync) }

func TestConnectionsWaitForTheDiskTogether(t *testing.T) {
	t.Parallel()
	const connections = 64
	files := new(faultyFS)
	config := diskConfig(t, t.TempDir())
	config.DiskFS = files
	s := newSite(t, config)
	s.expect("/a", "200 1")
	s.await("stats DISK.*.g_objects", `200 \S+ +1 `)
	var clients []*proto.Client
	for range connections {
		client, err := proto.Dial(t.Context(), s.sockets.Listeners(listen.Admin)[0].Addr().String(), s.secret.read)
		if err != nil {
			t.Fatal(err)
		}
		defer client.Close()
		clients = append(clients, client)
	}

	files.hold.Lock()
	var replies atomic.Int32
	var bans sync.WaitGroup
	defer bans.Wait()
	defer files.hold.Unlock()
	for i, client := range clients {
		bans.Go(func() {
			if reply, err := client.Do(t.Context(), "ban", "req.url", "==", fmt.Sprint("/", i)); err != nil || reply.Status != proto.StatusOK {
				t.Errorf("got %v, %v", reply, err)
			}
			replies.Add(1)
		})
	}
	s.await("ban.log", fmt.Sprintf(`200 Time[^\n]*\n([^\n]* ban [^\n]*\n){%d}$`, connections))
	s.expect("/a", "200 1")
	if n := replies.Load(); n != 0 {
		t.Errorf("%d bans were acknowledged before the disk had them", n)
	}
}

func TestRepliesSayWhenInvalidationsAreNotDurable(t *testing.T) {
	t.Parallel()
	files := new(faultyFS)
	config := diskConfig(t, t.TempDir())
	config.DiskFS = files
	s := newSite(t, config)
	s.ask("vcl.inline v "+proto.Quote(backendVCL(s.config.Backend).Text+`
		sub vcl_recv { if (req.url == "/ban") { ban("req.url == /a"); return (synth(200)); } }`), "200 ")
	s.ask("vcl.use v", "200 ")
	s.expect("/a", "200 1")
	s.await("stats DISK.*.g_objects", `200 \S+ +1 `)

	files.broken.Store(true)
	for _, line := range []string{
		"ban req.url == /a", "purge req.url == /b", "ban.url /c", "purge.url /d", "url.purge /e",
		"ban.now req.url == /f", "ban.soft -j req.url == /g", "tag.purge h", "tag.purge -s i",
	} {
		s.ask(line, "300 The invalidation applies, but may not outlast a restart: .*input/output error")
	}
	s.ask("ban req.url ~ (", "106 Regex")
	s.expect("/a", "200 2")
	s.expect("/ban", "503 ")
	s.expect("/a", "200 3")
	s.awaitRoute("/healthz", "200 ok\nwarning: the disk store has failed")
	s.awaitRoute("/readyz", "200 ")

	// Once the failure can be recorded, the store is certain to come back empty.
	files.broken.Store(false)
	s.await("ban req.url == /j", "200 $")
	s.ask("stop", "200 $")
	s.ask("start", "200 $")
	s.expect("/a", "200 4")
}

// A broken disk shows who waits for it: only they can say that it failed.
func TestEveryInvalidationFromVCLWaitsForTheDisk(t *testing.T) {
	t.Parallel()
	const ban = `ban("req.url == /x")`
	routes := []struct{ sub, statement, want string }{
		{"recv", ban, "503 "},
		{"recv", "return (purge)", "503 "},
		{"recv", "std." + ban, "503 "},
		{"recv", `set req.http.n = xkey.purge("x")`, "503 "},
		{"recv", `set req.http.n = xkey.softpurge("x")`, "503 "},
		{"recv", `set req.http.n = invalidate.ban_now("req.url == /x")`, "503 "},
		{"recv", `set req.http.n = invalidate.ban_soft("req.url == /x")`, "503 "},
		{"recv", `set req.http.n = invalidate.tag_purge("x")`, "503 "},
		{"recv", ban + "; return (restart)", "503 "},
		{"hash", ban, "503 "},
		{"miss", "purge.hard()", "503 "},
		{"miss", "purge.soft()", "503 "},
		{"hit", "purge.hard()", "503 "},
		{"pass", ban, "503 "},
		{"pipe", ban, "503 "},
		{"deliver", ban, "503 "},
		{"synth", ban, "500 "},
		{"backend_fetch", ban, "503 "},
		{"backend_response", ban, "503 "},
		{"backend_error", ban + "; set beresp.status = 200; return (deliver)", "503 "},
		{"recv", `set req.http.n = invalidate.ban_test("req.url == /x")`, "200 "},
	}
	files := new(faultyFS)
	config := diskConfig(t, t.TempDir())
	config.DiskFS = files
	s := newSite(t, config)
	text := backendVCL(s.config.Backend).Text + "import std; import purge; import xkey; import invalidate;\n"
	for i, route := range routes {
		url := "req.url"
		if strings.HasPrefix(route.sub, "backend") {
			url = "bereq.url"
		}
		text += fmt.Sprintf("sub vcl_%s { if (%s == \"/%s/%d\") { %s; } }\n", route.sub, url, route.sub, i, route.statement)
	}
	s.ask("vcl.inline v "+proto.Quote(text+`
		sub vcl_recv {
			if (req.url ~ "^/pass") { return (pass); }
			if (req.url ~ "^/pipe") { return (pipe); }
			if (req.url ~ "^/synth" || req.restarts > 0) { return (synth(200)); }
		}
		sub vcl_backend_fetch { if (bereq.url ~ "^/backend_error") { return (error); } }`), "200 ")
	s.ask("vcl.use v", "200 ")

	files.broken.Store(true)
	defer files.broken.Store(false)
	s.ask("ban req.url == /x", "300 ")
	for i, route := range routes {
		path := fmt.Sprintf("/%s/%d", route.sub, i)
		if route.sub == "hit" {
			s.expect(path, "200 ")
		}
		if got := get(s.shared.Listeners[0].Addr().String(), path); !strings.HasPrefix(got, route.want) {
			t.Errorf("%s in vcl_%s: got %.40q, want %s", route.statement, route.sub, got, route.want)
		}
	}
}

func TestInitAndFiniWaitForTheDisk(t *testing.T) {
	t.Parallel()
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { log.Close() })
	logged := func() string {
		text, _ := os.ReadFile(log.Name())
		return string(text)
	}
	files := new(faultyFS)
	config := diskConfig(t, t.TempDir())
	config.DiskFS, config.Logger = files, slog.New(slog.NewTextHandler(log, nil))
	s := newSite(t, config)

	files.broken.Store(true)
	defer files.broken.Store(false)
	s.ask("vcl.inline v "+proto.Quote(backendVCL("none").Text+`
		sub vcl_init { ban("req.url == /a"); }
		sub vcl_fini { ban("req.url == /b"); }`), "200 ")
	eventually(t, `.*may not outlast a restart" after=vcl_init`, logged)
	s.ask("vcl.discard v", "200 ")
	eventually(t, `.*may not outlast a restart" after=vcl_fini`, logged)
}

func TestShutdownWaitsForASlowDisk(t *testing.T) {
	t.Parallel()
	const pages = 20
	dir := t.TempDir()
	config := diskConfig(t, dir)
	config.DiskFS = &faultyFS{delay: 20 * time.Millisecond}
	s := newSite(t, config)
	for i := range pages {
		s.expect(fmt.Sprint("/", i), "200 ")
	}
	s.Close()
	s = newSite(t, diskConfig(t, dir))
	s.awaitRoute("/readyz", "200 ")
	s.ask("stats n_object", fmt.Sprintf(`200 \S+ +%d `, pages))
}

func TestTagPurgeOfAStoppedCacheKeepsItsHeaders(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := newSite(t, diskConfig(t, dir))
	s.expect("/a", "200 1")
	s.ask("stop", "200 $")
	s.ask("param.set tag_headers none", "200 ")
	s.ask("tag.purge other", "200 ")
	s.ask("param.set tag_headers Cache-Tag", "200 ")
	s.ask("tag.purge pagea", "200 ")
	s.Close()

	config := diskConfig(t, dir)
	if err := config.Params.Set("tag_headers", "xkey"); err != nil {
		t.Fatal(err)
	}
	s = newSite(t, config)
	s.awaitRoute("/readyz", "200 ")
	s.ask("stats DISK.*.c_discarded", `200 \S+ +1 `)
}

func TestNothingIsRestoredWhileTheScriptRuns(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	first := newSite(t, diskConfig(t, dir))
	first.expect("/a", "200 1")
	first.expect("/b", "200 2")
	first.expect("/c", "200 3")
	first.Close()

	d, err := Open(t.Context(), diskConfig(t, dir))
	if err != nil {
		t.Fatal(err)
	}
	defer d.Close()
	script, lines := io.Pipe()
	d.script, d.config.Transcript = script, io.Discard
	started := make(chan error)
	go func() { started <- d.Start(t.Context()) }()
	fmt.Fprintln(lines, "start")
	eventually(t, "loading the catalogue: 0 of 3 records", func() string { return fmt.Sprint(d.Ready()) })
	address := d.shared.Listeners[0].Addr().String()
	if got := get(address, "/c"); !strings.HasPrefix(got, "503 ") { // There is no backend.
		t.Errorf("during the script: %s", got)
	}
	fmt.Fprintln(lines, "ban req.url == /a")
	lines.Close()
	if err := <-started; err != nil {
		t.Fatal(err)
	}
	eventually(t, "<nil>", func() string { return fmt.Sprint(d.Ready()) })
	if a, b := get(address, "/a"), get(address, "/b"); !strings.HasPrefix(a, "503 ") || b != "200 2" {
		t.Errorf("after the script: %q and %q", a, b)
	}
}

func TestBansDuringStopsAndStartsAreKept(t *testing.T) {
	t.Parallel()
	const pages = 60
	s := newSite(t, diskConfig(t, t.TempDir()))
	for i := range pages {
		s.expect(fmt.Sprint("/", i), "200 ")
	}
	var bans sync.WaitGroup
	var finished atomic.Bool
	bans.Go(func() {
		defer finished.Store(true)
		for i := 1; i < pages; i++ {
			if reply := s.admin.Run(t.Context(), "test", "tag.purge", fmt.Sprint("page", i)); reply.Status != proto.StatusOK {
				t.Errorf("page %d: %v", i, reply)
			}
		}
	})
	defer bans.Wait()
	for again := true; again; {
		again = !finished.Load()
		s.ask("stop", "200 $")
		s.ask("start", "200 $")
	}
	s.awaitRoute("/readyz", "200 ")
	s.ask("stats n_object", `200 \S+ +1 `)
	s.expect("/0", "200 1")
}
