package stats

import (
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

func TestEveryCounterHasItsOwnRow(t *testing.T) {
	wellFormed := regexp.MustCompile(`^[a-z][a-z0-9_]*$`)
	for _, kind := range Kinds() {
		seen := make(map[string]bool)
		for i, def := range kind.Defs() {
			if !wellFormed.MatchString(def.Name) || def.Help == "" || seen[def.Name] {
				t.Errorf("row %d of %v is missing, malformed or repeated: %+v", i, kind, def)
			}
			seen[def.Name] = true
		}
		if n := len(kind.Defs()); n == 0 || n > maxCounters {
			t.Errorf("%v has %d counters, want 1 to %d", kind, n, maxCounters)
		}
	}
}

func TestShardsAddUp(t *testing.T) {
	r := NewRegistry()
	var workers sync.WaitGroup
	for range 20 {
		workers.Go(func() {
			shard := r.Shard()
			for range 100 {
				shard.Inc(CacheHit)
				shard.Add(SRespBodybytes, 3)
				r.Shard().Inc(NPipe)
				r.Shard().Add(NPipe, -1)
			}
			r.AddGroup(VBE, "boot.b").Remove()
			r.Value(CacheHit)
		})
	}
	workers.Wait()
	r.Set(CacheHit, 5)
	for c, want := range map[Counter]uint64{CacheHit: 2005, SRespBodybytes: 6000, NPipe: 0} {
		if got := r.Value(c); got != want {
			t.Errorf("%s is %d, want %d", MAIN.Defs()[c].Name, got, want)
		}
	}
	r.Shard().Add(NPipe, -1)
	if got := r.Value(NPipe); got != 0 {
		t.Errorf("a gauge below zero reads %d", got)
	}
}

func TestCollectorsRunUntilCancelled(t *testing.T) {
	r := NewRegistry()
	var runs uint64
	cancel := r.OnCollect(func() {
		runs++
		r.Set(NObject, runs)
	})
	first, second := r.Value(NObject), r.Value(NObject)
	cancel()
	if third := r.Value(NObject); first != 1 || second != 2 || third != 2 {
		t.Errorf("read %d, %d, %d; want 1, 2, 2", first, second, third)
	}
}

func TestResetSparesGauges(t *testing.T) {
	r := NewRegistry()
	r.Shard().Inc(CacheHit)
	r.Shard().Inc(NBackend)
	r.Shard().ObserveFetch(time.Second)
	r.Set(NExpired, 4)
	r.Reset()
	got := []uint64{r.Value(CacheHit), r.Value(NExpired), r.FetchLatency().Count, r.Value(NBackend)}
	if want := []uint64{0, 0, 0, 1}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestSnapshot(t *testing.T) {
	r := NewRegistry()
	backend := r.AddGroup(VBE, "boot.web")
	backend.Add(VBEConn, 3)
	backend.Add(VBEConn, -1)
	r.AddGroup(VBE, "old.web").Remove()
	r.AddGroup(SMA, "s0").Set(SMAGBytes, 9)
	r.AddGroup(MGT, "")

	for patterns, want := range map[string]string{
		"*.uptime":                     "MGT.uptime MAIN.uptime",
		"uptime":                       "MAIN.uptime",
		"*.conn SMA.*.g_b*":            "SMA.s0.g_bytes VBE.boot.web.conn",
		"MAIN.cache_* ^*hit[_pm]*":     "MAIN.cache_hit MAIN.cache_miss",
		"^M* ^VBE.* ^*.c_* ^*.g_[ab]*": "SMA.s0.g_space",
		"nothing":                      "",
	} {
		samples, err := r.Snapshot(strings.Fields(patterns)...)
		var names []string
		for _, s := range samples {
			names = append(names, s.Name)
		}
		if got := strings.Join(names, " "); err != nil || got != want {
			t.Errorf("%q selects %q, %v; want %q", patterns, got, err, want)
		}
	}
	if s, _ := r.Snapshot("VBE.*.conn"); s[0].Value != 2 || s[0].Def.Type != Gauge {
		t.Errorf("got %+v", s[0])
	}
	if _, err := r.Snapshot("MAIN.[x"); err == nil || !strings.Contains(err.Error(), "MAIN.[x") {
		t.Errorf("a malformed pattern gives %v", err)
	}
}

func TestLatency(t *testing.T) {
	r := NewRegistry()
	for _, d := range []time.Duration{-time.Second, time.Millisecond, time.Millisecond + 1, time.Hour} {
		r.Shard().ObserveRequest(HandlingMiss, d)
	}
	l := r.RequestLatency(HandlingMiss)
	got := []uint64{l.AtMost[0.00005], l.AtMost[0.001], l.AtMost[0.0025], l.AtMost[60], l.Count}
	if want := []uint64{1, 2, 3, 3, 4}; !slices.Equal(got, want) {
		t.Errorf("buckets are %v, want %v", got, want)
	}
	if l.Seconds < 3600.0019 || l.Seconds > 3600.0021 {
		t.Errorf("sum is %v", l.Seconds)
	}
	if n := r.RequestLatency(HandlingHit).Count; n != 0 {
		t.Errorf("%d hits", n)
	}
}

func TestCountingAndReadingDoNotAllocate(t *testing.T) {
	r := NewRegistry()
	r.AddGroup(SMA, "s0")
	if n := testing.AllocsPerRun(10, func() {
		r.Shard().Inc(CacheHit)
		r.Shard().ObserveRequest(HandlingHit, time.Millisecond)
		r.Read(func(Section) {})
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
