package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"cached/internal/test/watch"
)

// A watchedSite has its VCL in dir, and a watch that is quicker than a daemon's.
type watchedSite struct {
	*site
	dir   string
	log   watch.Transcript
	watch *vclWatch
}

const mainVCL = `vcl 4.1; backend b none; include +glob "./parts/*.vcl";`

func answering(status int) string { return fmt.Sprintf("sub vcl_recv { return (synth(%d)); }", status) }

func newWatchedSite(t *testing.T, prepare func(*watchedSite)) *watchedSite {
	s := &watchedSite{site: &site{t: t}, dir: t.TempDir()}
	prepare(s)
	config := testConfig(t)
	config.Backend, config.VCLFiles, config.Logger = "", []string{s.dir + "/main.vcl"}, slog.New(slog.NewTextHandler(&s.log, nil))
	var err error
	s.Daemon, err = Open(t.Context(), config)
	s.must(err)
	t.Cleanup(s.Close)
	s.begin()
	s.watch = newVCLWatch(s.shared.VCLs, config.Logger, s.created, func() { s.reloadVCL("a test") })
	s.watch.settle = 20 * time.Millisecond
	return s
}

func plainFiles(s *watchedSite) {
	s.write("main.vcl", mainVCL)
	s.write("parts/b.vcl", answering(201))
}

func (s *watchedSite) run() {
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { s.watch.run(ctx) })
	s.t.Cleanup(func() {
		stop()
		running.Wait()
	})
}

func (s *watchedSite) must(errs ...error) {
	s.t.Helper()
	if err := errors.Join(errs...); err != nil {
		s.t.Fatal(err)
	}
}

func (s *watchedSite) write(name, text string) {
	name = filepath.Join(s.dir, name)
	s.must(os.MkdirAll(filepath.Dir(name), 0o700), os.WriteFile(name, []byte(text), 0o600))
}

func (s *watchedSite) link(target, name string) {
	name = filepath.Join(s.dir, name)
	s.must(os.Symlink(target, name+"_tmp"), os.Rename(name+"_tmp", name))
}

// awaitStatus fails if only polling can have found the change.
func (s *watchedSite) awaitStatus(status int) {
	s.t.Helper()
	start := time.Now()
	eventually(s.t, fmt.Sprint(status), func() string { return get(s.shared.Listeners[0].Addr().String(), "/") })
	if took := time.Since(start); took >= pollInterval {
		s.t.Errorf("status %d took %v", status, took)
	}
}

// settle drives a watch that is not running until it has done all that it will.
func (s *watchedSite) settle() {
	watch.Until(s.t, "the watch to settle", func() bool { return !s.watch.look() })
}

func TestWatchFollowsEditors(t *testing.T) {
	t.Parallel()
	s := newWatchedSite(t, plainFiles)
	s.run()
	s.write("parts/b.vcl", answering(202))
	s.awaitStatus(202)

	for _, status := range []int{203, 205} { // A watch on the file itself would see only the first.
		s.write("parts/.b.vcl.swp", answering(status))
		s.must(os.Rename(s.dir+"/parts/.b.vcl.swp", s.dir+"/parts/b.vcl"))
		s.awaitStatus(status)
	}

	s.write("parts/a.vcl", answering(206)[:25])
	watch.Until(t, "the reason", func() bool { return strings.Contains(s.log.String(), "cannot reload the VCL") })
	s.expect("/", "205")
	s.write("parts/a.vcl", answering(206))
	s.awaitStatus(206)
	s.await("stats n_vcl", `200 \S+ +3 `)
}

func TestWatchFollowsAConfigMap(t *testing.T) {
	t.Parallel()
	publish := func(s *watchedSite, status int) {
		version := fmt.Sprint("..", status)
		s.write(version+"/main.vcl", mainVCL)
		s.write(version+"/parts/b.vcl", answering(status))
		s.link(version, "..data")
		s.must(os.RemoveAll(fmt.Sprint(s.dir, "/..", status-1)))
	}
	s := newWatchedSite(t, func(s *watchedSite) {
		publish(s, 201)
		s.link("..data/main.vcl", "main.vcl")
		s.link("..data/parts", "parts")
	})
	s.run()
	for _, status := range []int{202, 203} {
		publish(s, status)
		s.awaitStatus(status)
	}
}

func TestWatchLoadsOnlyChanges(t *testing.T) {
	t.Parallel()
	s := newWatchedSite(t, plainFiles)
	s.settle()
	plainFiles(s)
	s.settle()
	s.ask("stats n_vcl", `200 \S+ +1 `)

	// What is still being written is not loaded, even if it compiles.
	s.write("parts/b.vcl", answering(202))
	s.watch.look()
	s.expect("/", "201")
	s.write("parts/b.vcl", answering(203))
	s.settle()
	s.expect("/", "203")
	s.ask("stats n_vcl", `200 \S+ +2 `)

	s.ask("vcl.rollback", "200 ")
	s.settle()
	s.expect("/", "201")

	// Nor does a successor's watch undo the rollback. It does load a change that the other had yet to see.
	handled, reloads := s.watch.shared, 0
	for want := range 2 {
		s.watch = newVCLWatch(s.shared.VCLs, s.config.Logger, s.created, func() { reloads++ })
		s.watch.settle = 0
		s.watch.share(handled)
		s.settle()
		if reloads != want {
			t.Errorf("it has reloaded %d times, want %d", reloads, want)
		}
		s.write("parts/b.vcl", answering(204))
	}
}

func TestWatchFollowsTheActiveVCL(t *testing.T) {
	t.Parallel()
	s := newWatchedSite(t, plainFiles)
	s.settle()
	const head = "vcl 4.1; backend b none;"
	s.write("other/site.vcl", head+answering(202))
	s.ask("vcl.deploy "+s.dir+"/other/site.vcl", "200 ")
	s.write("other/site.vcl", head+answering(203)) // before the watch knows of the file
	s.settle()
	s.expect("/", "203")

	s.write("parts/b.vcl", answering(205))
	s.settle()
	s.expect("/", "203")

	s.ask("vcl.inline sent \""+head+answering(206)+"\"", "200 ")
	s.ask("vcl.use sent", "200 ")
	s.write("other/site.vcl", head)
	s.settle()
	s.expect("/", "206")
}
