package daemon

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"cached/internal/listen"
	"cached/internal/observe/txlog"
	"cached/internal/test/txlogtest"
	"cached/proto"
)

// Under the race detector, this also checks what the commands share with requests.
func TestCommandsAndRequestsOutliveStopsAndSwitches(t *testing.T) {
	t.Parallel()
	s := newSite(t, testConfig(t))
	done := make(chan struct{})
	var others sync.WaitGroup
	repeat := func(step func(n int)) {
		others.Go(func() {
			for n := 0; ; n++ {
				select {
				case <-done:
					return
				case <-s.fetched:
				default:
					step(n)
				}
			}
		})
	}
	repeat(func(n int) { get(s.shared.Listeners[0].Addr().String(), fmt.Sprint("/", n%5)) })
	repeat(func(int) { get(s.sockets.Listeners(listen.Metrics)[0].Addr().String(), "/metrics") })
	commands := []string{
		"ban.now req.url ~ 1", "ban.soft req.url ~ 2", "tag.purge all", "ban.list", "backend.list -p *.*", "vcl.list",
		"stats", "cache.show example.com /3", "param.set soft_refresh_rate 100", "backend.set_health *.* auto",
	}
	repeat(func(n int) {
		if reply := s.admin.Run(t.Context(), "test", strings.Fields(commands[n%len(commands)])...); reply.Status == proto.StatusComms {
			t.Errorf("%s: %s", commands[n%len(commands)], reply.Body)
		}
	})
	defer others.Wait()
	defer close(done)

	source := proto.Quote(backendVCL(s.config.Backend).Text)
	for range 5 {
		for _, line := range []string{"vcl.inline v " + source, "vcl.use v", "vcl.state boot cold", "stop", "start", "vcl.state boot auto", "vcl.use boot", "vcl.discard v"} {
			s.ask(line, "200 ")
		}
	}
	s.ask("panic.show", "300 ")
}

func TestLogShowsTheCommandsThatWereSent(t *testing.T) {
	t.Parallel()
	config := testConfig(t)
	file := filepath.Join(t.TempDir(), "site.vcl")
	if err := os.WriteFile(file, []byte("vcl 4.1; backend b none;"), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := config.Params.Set("ping_interval", "0"); err != nil {
		t.Fatal(err)
	}
	d, err := Open(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	defer d.Close()
	var recorder txlogtest.Recorder
	d.shared.Log = txlog.New(&recorder)
	if err := d.Start(t.Context()); err != nil {
		t.Fatal(err)
	}
	d.admin.Run(t.Context(), "test", "vcl.load", "boot", file)
	d.admin.Run(t.Context(), "test", "vcl.load", "site", file)
	want := []string{
		`Rd vcl.load "boot" <-b argument> (implied by start)`, `Loaded "<-b argument>" as "boot"`,
		"Rd vcl.load boot " + file, "Wr 106 24 Already a VCL named boot",
		"Rd vcl.load site " + file, fmt.Sprintf(`Loaded %q as "site"`, file), "Wr 200 0 ",
	}
	if got := recorder.Texts(txlog.CLI); !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}

func TestPanicInInitOrFiniIsContained(t *testing.T) {
	t.Parallel()
	s := newSite(t, testConfig(t))
	if err := s.engines.Running().Init("broken", nil); err == nil {
		t.Error("vcl_init succeeded")
	}
	s.ask("panic.show", "200 .*panic in vcl_init")
	s.engines.Running().Fini(nil)
	s.ask("panic.show", "200 .*panic in vcl_fini")
}

// brokenSink panics once, on a record of the URL /bug.
type brokenSink struct{ struck atomic.Bool }

func (s *brokenSink) Append(batch txlog.Batch) {
	for entry := range batch.Entries() {
		if entry.Text == "/bug" && !s.struck.Swap(true) {
			panic("a bug")
		}
	}
}

func TestPanicInARequestCostsItsConnectionAndIsShown(t *testing.T) {
	t.Parallel()
	s := openSite(t, testConfig(t))
	s.shared.Log = txlog.New(new(brokenSink))
	s.begin()
	s.ask("param.set debug +syncvsl", "200")
	s.expect("/a", "200 1")
	if got := get(s.shared.Listeners[0].Addr().String(), "/bug"); !strings.Contains(got, "EOF") {
		t.Errorf("the client of the panic got %q", got)
	}
	s.await("panic.show", "200 Panic at: .*panic in a connection: a bug.*brokenSink")
	s.ask("stats MGT.child_panic", "200 MGT.child_panic +1 ")
	s.expect("/a", "200 1")
	s.expect("/bug", "200 2")
}

func TestParametersWithoutEffectAreNamed(t *testing.T) {
	t.Parallel()
	var log strings.Builder
	config := testConfig(t)
	config.Logger = slog.New(slog.NewTextHandler(&log, nil))
	if err := config.Params.Set("thread_pools", "4"); err != nil {
		t.Fatal(err)
	}
	s := newSite(t, config)
	s.ask("param.set thread_pool_min 200", "200 $")
	s.ask("param.set default_ttl 200", "200 $")
	s.Close()
	if text := log.String(); strings.Count(text, "no effect") != 2 || !strings.Contains(text, "name=thread_pools") || !strings.Contains(text, "name=thread_pool_min") {
		t.Errorf("the log holds:\n%s", text)
	}
}

func TestStopCutsCountsShort(t *testing.T) {
	t.Parallel()
	// Each object takes the pattern to its time limit of 250 ms.
	const pages, expression = 400, `obj.http.Slow ~ ^(a+)+\1$`
	for name, count := range map[string]func(*site) string{
		"command": func(s *site) string {
			return s.admin.Run(s.t.Context(), "test", append([]string{"ban.now"}, strings.Fields(expression)...)...).Body
		},
		"VCL": func(s *site) string { return get(s.shared.Listeners[0].Addr().String(), "/ban") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, testConfig(t))
			s.ask("vcl.inline v "+proto.Quote(backendVCL(s.config.Backend).Text+`
				import invalidate;
				sub vcl_recv { if (req.url == "/ban") { return (synth(200, invalidate.ban_now("`+expression+`"))); } }
				sub vcl_backend_response { set beresp.http.Slow = "`+strings.Repeat("a", 60)+`!"; }`), "200 ")
			s.ask("vcl.use v", "200 ")
			s.ask("param.set ban_lurker_sleep 0", "200 ")
			for i := range pages {
				s.expect(fmt.Sprint("/", i), "200 ")
				<-s.fetched
			}
			c, answer := s.engines.Running(), make(chan string)
			go func() { answer <- count(s) }()
			s.await("stats bans_added", `200 \S+ +2 `)
			s.ask("stop", "200 $")
			if got := <-answer; c.Cache.Stats().Objects == 0 {
				t.Errorf("the stop waited for the whole count: %s", got)
			}
		})
	}
}

func TestFiniCanCountAtAStop(t *testing.T) {
	t.Parallel()
	s := newSite(t, testConfig(t))
	s.ask("vcl.inline v "+proto.Quote(backendVCL(s.config.Backend).Text+`
		import invalidate;
		sub vcl_fini { if (invalidate.ban_test("obj.status == 200") == 1) { ban("req.url == /counted"); } }`), "200 ")
	s.expect("/a", "200 1")
	c := s.engines.Running()
	s.ask("stop", "200 $")
	if history := c.Invalidator.History(); len(history) != 1 {
		t.Errorf("vcl_fini did not find the object: %+v", history)
	}
}

func TestBansAreKeptWhileRequestsDrain(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := newSite(t, diskConfig(t, dir))
	s.expect("/banned", "200 1")
	s.expect("/kept", "200 2")
	var underWay sync.WaitGroup
	underWay.Go(func() { get(s.shared.Listeners[0].Addr().String(), "/slow") })
	for range 3 { // the last is the slow one
		<-s.fetched
	}
	underWay.Go(s.Close)
	s.await("status", "200 .*stopped")
	s.ask("ban req.url == /banned", "200 ")
	close(s.release)
	underWay.Wait()

	s = newSite(t, diskConfig(t, dir))
	s.awaitRoute("/readyz", "200 ")
	s.ask("ban.test req.url == /banned", "200 0 objects")
	s.ask("ban.test req.url == /kept", "200 1 object")
}
