package daemon

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"cached/cache"
	"cached/internal/base/wake"
	"cached/internal/observe/txlog"
	"cached/memory"
	"cached/proto"
)

// A faultySink runs a fault, once, on the goroutine that logs an object's expiry.
type faultySink struct{ fault atomic.Pointer[func()] }

func (s *faultySink) Append(batch txlog.Batch) {
	for entry := range batch.Entries() {
		if strings.HasPrefix(entry.Text, "EXP_Expired") {
			if fault := s.fault.Swap(nil); fault != nil {
				(*fault)()
			}
		}
	}
}

// strike has the cache's expiry worker run a fault.
func (s *site) strike(sink *faultySink, fault func()) {
	sink.fault.Store(&fault)
	for _, setting := range []string{"vsl_mask +ExpKill", "default_grace 0", "default_ttl 0.01"} {
		s.ask("param.set "+setting, "200 ")
	}
	get(s.shared.Listeners[0].Addr().String(), "/brief")
	s.ask("param.reset default_ttl", "200 ")
}

func TestPanicInTheCacheReplacesIt(t *testing.T) {
	t.Parallel()
	s, sink := openSite(t, diskConfig(t, t.TempDir())), new(faultySink)
	s.shared.Log = txlog.New(sink)
	s.begin()
	s.expect("/a", "200 1")
	s.await("stats DISK.*.g_objects", `200 \S+ +1 `)

	s.strike(sink, func() { panic("a bug") })
	s.await("panic.show", "200 .*panic in expiry: a bug")
	s.await("stats MGT.child_exit", `200 \S+ +1 `)
	s.expect("/a", "200 3") // It waits for the new cache, and is not refused.
	s.expect("/a", "200 3")
	s.await("stats DISK.*.g_objects DISK.*.g_distrusted", `200 \S+ +1 [^\n]*\n\S+ +0 `)
	s.ask("ban req.url == /a", "200 $")
	s.expect("/a", "200 4")
}

func TestReplacementAbandonsWhatHangs(t *testing.T) {
	t.Parallel()
	s, release := newSite(t, testConfig(t)), make(chan struct{})
	defer close(release)
	s.expect("/a", "200 1")
	damaged := s.engines.Running()

	// A lookup calls Distrust with a lock of the cache held.
	config, stuck := cache.DefaultConfig(), make(chan struct{}, 1)
	config.Distrust = func() bool {
		wake.Nudge(stuck)
		<-release
		return false
	}
	damaged.Cache.Configure(config)
	go get(s.shared.Listeners[0].Addr().String(), "/a")
	<-stuck
	damaged.Invalidator.Publish = func(*cache.Invalidation) { panic("a bug") }
	if reply := s.admin.Run(t.Context(), "test", "ban.url", "/b"); reply.Status != proto.StatusCannot {
		t.Errorf("the ban that panicked got %v", reply)
	}

	s.await("ban req.url == /c", "200 $")
	s.expect("/a", "200 2")
	if budget := s.shared.Memory.Load(); budget == damaged.Env.Memory || budget.Used(memory.VCLs) == 0 {
		t.Error("the new cache does not have a budget of its own, with the VCLs charged to it")
	}
}

func TestStopAbandonsAWorkerThatHangs(t *testing.T) {
	t.Parallel()
	s, sink, stuck, release := openSite(t, testConfig(t)), new(faultySink), make(chan struct{}), make(chan struct{})
	defer close(release)
	s.shared.Log = txlog.New(sink)
	s.begin()
	s.strike(sink, func() {
		close(stuck)
		<-release
	})
	<-stuck
	s.ask("stop", "200 $")
	s.ask("start", "200 $")
	s.expect("/a", "200 2")
}

func TestHungDiskCostsMisses(t *testing.T) {
	t.Parallel()
	files := new(faultyFS)
	config := diskConfig(t, t.TempDir())
	config.DiskFS, config.DiskPatience = files, 2*time.Second
	s := newSite(t, config)
	s.expect("/banned", "200 1")
	s.expect("/kept", "200 2")
	s.await("stats DISK.*.g_objects", `200 \S+ +2 `)

	files.hang.Lock()
	answer := sync.OnceFunc(files.hang.Unlock)
	defer answer()
	s.expect("/new", "200 3")
	s.ask("ban req.url == /banned", "300 The invalidation applies, but may not outlast a restart")
	s.expect("/kept", "200 2")
	s.expect("/banned", "200 4")
	s.awaitRoute("/healthz", "200 ok\nwarning: the disk store has failed")
	s.ask("stop", "200 $")
	s.ask("start", "200 $")
	s.expect("/banned", "200 5")
	s.expect("/banned", "200 5")
	s.Close()

	answer()
	eventually(t, "<nil>", func() string { // until the store that hung has let go
		d, err := Open(t.Context(), config)
		if err == nil {
			d.Close()
		}
		return fmt.Sprint(err)
	})
	readySite(t, config).ask("stats n_object", `200 \S+ +0 `)
}

func TestReplacedNodeLeavesTheOthersAlone(t *testing.T) {
	t.Parallel()
	nats := startNATS(t)
	other := readySite(t, asNode(testConfig(t), nats, "other"))
	other.expect("/kept", "200 1")
	other.expect("/banned", "200 2")
	s, sink := openSite(t, asNode(diskConfig(t, t.TempDir()), nats, "edge")), new(faultySink)
	s.shared.Log = txlog.New(sink)
	s.begin()
	s.awaitRoute("/readyz", "200 ") // Joining empties the cache, and the object must live to expire.
	s.strike(sink, func() { panic("a bug") })
	s.await("stats MGT.child_start", `200 \S+ +2 `)
	s.ask("ban req.url == /banned", "200 $")
	s.await("cluster.sync", "200 Applied on 2 nodes")
	other.expect("/kept", "200 1")
	other.expect("/banned", "200 3")
}
