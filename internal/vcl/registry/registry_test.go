package registry

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"cached/cli"
	"cached/internal/backend"
	"cached/internal/base/arena"
	"cached/internal/modules"
	"cached/internal/observe/stats"
	"cached/internal/param"
	"cached/internal/txn"
	"cached/internal/vcl"
	"cached/proto"
)

// fixture is a registry with a runtime that records what it is asked to do.
type fixture struct {
	*Registry
	t      *testing.T
	pools  backend.Pools
	names  map[*vcl.Program]string
	events []string
	dead   sync.Map // of the names of finished VCLs
}

func newFixture(t *testing.T) *fixture {
	r := New(Config{Modules: modules.Builtin(), Params: param.NewTable(), Stats: stats.NewRegistry()})
	return &fixture{Registry: r, t: t, names: map[*vcl.Program]string{}}
}

// started returns a running registry whose active VCL is "boot".
func started(t *testing.T) *fixture {
	f := newFixture(t)
	f.must(f.load("boot", ""), f.use("boot"), f.Start(f))
	t.Cleanup(f.Stop)
	return f
}

func (f *fixture) context() *txn.Context {
	return &txn.Context{Now: time.Now(), Arena: new(arena.Arena), Params: f.config.Params.Values(), Server: new(txn.Server)}
}

func (f *fixture) Init(name string, program *vcl.Program) error {
	f.names[program], f.events = name, append(f.events, "init "+name)
	return program.Init(f.context(), backend.Env{VCL: name, Params: f.config.Params, Stats: f.config.Stats, Pools: &f.pools})
}

func (f *fixture) Fini(program *vcl.Program) {
	f.events = append(f.events, "fini "+f.names[program])
	f.dead.Store(f.names[program], true)
	program.Fini(f.context())
}

func (f *fixture) load(name, subs string) error {
	_, err := f.Load(name, "auto", source(subs))
	return err
}

func source(subs string) func() (*vcl.Source, error) {
	return func() (*vcl.Source, error) {
		return &vcl.Source{Name: "test", Text: `vcl 4.1; backend b { .host = "127.0.0.1"; } ` + subs}, nil
	}
}

func (f *fixture) use(name string) error {
	_, err := f.Use(name)
	return err
}

func (f *fixture) discard(patterns ...string) error { return f.Discard(patterns) }

func (f *fixture) must(errs ...error) {
	f.t.Helper()
	if err := errors.Join(errs...); err != nil {
		f.t.Fatal(err)
	}
}

// expect compares the list, written as "name:status:temperature", with want.
func (f *fixture) expect(want string) {
	f.t.Helper()
	var got []string
	for _, info := range f.List() {
		got = append(got, info.Name+":"+info.Status+":"+info.Temperature)
	}
	if strings.Join(got, " ") != want {
		f.t.Fatalf("got  %s\nwant %s", strings.Join(got, " "), want)
	}
}

func (f *fixture) expectEvents(want ...string) {
	f.t.Helper()
	f.mu.Lock()
	defer f.mu.Unlock()
	if !slices.Equal(f.events, want) {
		f.t.Fatalf("got events %q, want %q", f.events, want)
	}
	f.events = nil
}

const failingInit = "sub vcl_init { return (fail); }"

func returnTo(label string) string { return "sub vcl_recv { return (vcl(" + label + ")); }" }

func TestRefusalsChangeNothing(t *testing.T) {
	f := started(t)
	f.must(f.load("a", ""), f.Label("to_a", "a"), f.load("b", returnTo("to_a")), f.load("c", ""), f.SetState("c", "cold"))
	const bad, cannot = proto.StatusBadArgument, proto.StatusCannot
	for _, c := range []struct {
		err    error
		status proto.Status
		text   string
	}{
		{f.load("1x", ""), bad, "Illegal character in VCL name ('1')"},
		{f.load("xå", ""), bad, "Illegal character in VCL name (0xc3)"},
		{f.load(strings.Repeat("x", maxNameLength+1), ""), bad, "VCL name longer"},
		{f.load("a", ""), bad, "Already a VCL named a"},
		{f.load("x", "nonsense"), bad, "Message from VCC-compiler:\n"},
		{f.load("x", returnTo("nowhere")), bad, "Message from VCC-compiler:\n"},
		{f.load("x", failingInit), cannot, `VCL "x" Failed initialization`},
		{f.use("x"), bad, "No VCL named x known\n"},
		{f.use("c"), cannot, "VCL 'c' is cold - set to auto or warm first"},
		{f.SetState("a", "hot"), bad, "State must be one of auto, cold or warm."},
		{f.SetState("to_a", "cold"), bad, "Labels are always warm"},
		{f.SetState("a", "cold"), cannot, "A labeled VCL cannot be set cold"},
		{f.SetState("boot", "cold"), cannot, "Cannot set the active VCL cold."},
		{f.Label("a", "b"), bad, "a is not a label"},
		{f.Label("l", "to_a"), cannot, "VCL labels cannot point to labels"},
		{f.Label("l", "c"), cannot, "VCL 'c' is cold"},
		{f.Label("to_a", "b"), bad, "Vcl b uses Label to_a\nPointing label to_a at b would create a loop"},
		{f.discard("c", "x*"), bad, "No VCL name matches x*\n"},
		{f.discard("["), bad, "No VCL name matches [\n"},
		{f.discard("c", "b*"), cannot, "Cannot discard active VCL program boot\n"},
		{f.discard("c", "a"), cannot, "Cannot discard labeled VCL program a:\n\tto_a\n"},
		{f.discard("a", "to_a"), cannot, "Cannot discard VCL label to_a, other VCLs depend on it:\n\tb\n"},
	} {
		if got, ok := errors.AsType[*cli.Error](c.err); !ok || got.Status != c.status || !strings.HasPrefix(got.Text, c.text) {
			t.Errorf("got %#v, want %d %q", c.err, c.status, c.text)
		}
	}
	f.expect("boot:active:warm a:available:warm to_a:available:warm b:available:warm c:available:cold")
	f.must(f.discard("[!b]*", "b"))
	f.expect("boot:active:warm")
}

func TestBusyVCLOutlivesItsDiscard(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := started(t)
		request := f.Active(3)
		fetch := request.Retain()
		f.must(f.load("next", ""), f.use("next"), f.discard("boot"), f.load("boot", ""))
		request.Release()
		f.expect("boot:discarded:busy next:active:warm boot:available:warm")
		f.expectEvents("init boot", "init next", "init boot")
		if n := f.config.Stats.Value(stats.NVCLDiscard); n != 1 {
			t.Errorf("n_vcl_discard is %d", n)
		}

		fetch.Release()
		time.Sleep(time.Second)
		f.expectEvents("fini boot")
		f.expect("next:active:warm boot:available:warm")
	})
}

func TestCooldown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := started(t)
		f.must(f.config.Params.Set("vcl_cooldown", "10"))
		f.must(f.load("next", ""), f.load("kept", ""), f.SetState("kept", "warm"), f.load("labelled", ""), f.Label("l", "labelled"))
		const rest = " kept:available:warm labelled:available:warm l:available:warm"
		time.Sleep(9 * time.Second)
		f.must(f.use("next"))
		time.Sleep(9 * time.Second)
		f.expect("boot:available:warm next:active:warm" + rest)
		time.Sleep(2 * time.Second)
		if samples, _ := f.config.Stats.Snapshot("VBE.boot.*"); len(samples) > 0 {
			t.Error("a cold VCL still has backend counters")
		}
		f.expect("boot:available:cold next:active:warm" + rest)
		f.must(f.use("boot"))
		f.expect("boot:active:warm next:available:warm" + rest)
	})
}

func TestLabelsRoute(t *testing.T) {
	f := started(t)
	name := func(held txn.VCL) string {
		if held == nil {
			return ""
		}
		defer held.Release()
		return held.Name()
	}
	f.must(f.load("a", ""), f.load("b", ""), f.Label("l", "a"), f.use("l"))
	before := name(f.Active(0)) + name(f.Labelled("l", 1)) + name(f.Labelled("a", 2))
	f.must(f.Label("l", "b"))
	if after := name(f.Active(0)) + name(f.Labelled("l", 1)); before != "aa" || after != "bb" {
		t.Errorf("routed to %q, then to %q", before, after)
	}
	if allocations := testing.AllocsPerRun(100, func() { f.Active(7).Release() }); allocations != 0 {
		t.Errorf("taking a hold allocates %v times", allocations)
	}
}

func TestStartAndStop(t *testing.T) {
	f := newFixture(t)
	for _, want := range []string{"No VCL loaded", "No active VCL"} {
		if err := f.Startable(); err == nil || err.Error() != want {
			t.Fatalf("got %v, want %s", err, want)
		}
		_ = f.load("a", "") // a duplicate the second time
	}
	f.must(f.use("a"), f.load("broken", failingInit), f.Startable())
	if f.Start(f) == nil || f.Active(0) != nil {
		t.Fatal("started in spite of a failed vcl_init")
	}
	f.expectEvents("init a", "init broken", "fini a")

	f.must(f.discard("broken"))
	for range 2 {
		f.must(f.Start(f))
		f.Stop()
		f.expectEvents("init a", "fini a")
	}
	if f.Active(0) != nil || f.Backends() != nil || f.List()[0].Busy != nil {
		t.Error("a stopped registry still offers its VCL")
	}
}

func TestMaxVCL(t *testing.T) {
	f := started(t)
	f.must(f.config.Params.Set("max_vcl", "1"), f.Label("l", "boot"))
	if warnings, err := f.Load("a", "cold", source("")); err != nil || !strings.HasPrefix(warnings, "2 VCLs loaded\n") {
		t.Errorf("got %q, %v", warnings, err)
	}
	f.must(f.config.Params.Set("max_vcl_handling", "2"))
	if err := f.load("b", ""); err == nil || !strings.HasPrefix(err.Error(), "Too many (2) VCLs") {
		t.Errorf("got %v", err)
	}
}

func TestNoTransactionGetsAFinishedVCL(t *testing.T) {
	f := started(t)
	var done atomic.Bool
	var clients sync.WaitGroup
	for shard := range uint32(4) {
		clients.Go(func() {
			for !done.Load() {
				held := f.Active(shard)
				if _, finished := f.dead.Load(held.Name()); finished || held.DefaultBackend() == nil {
					t.Errorf("got %s after its vcl_fini", held.Name())
				}
				held.Release()
			}
		})
	}
	defer clients.Wait()
	defer done.Store(true)
	for i, previous := 0, "boot"; i < 30; i++ {
		name := fmt.Sprint("v", i)
		f.must(f.load(name, ""), f.use(name), f.discard(previous))
		previous = name
	}
}

func TestOtherCommandsRunWhileAVCLCompiles(t *testing.T) {
	f := started(t)
	f.must(f.load("site", ""))
	for want, meanwhile := range map[string]func() error{
		"Already a VCL named new": func() error { return f.load("new", "") },
		"Label l was discarded":   func() error { return f.discard("l") },
	} {
		f.must(f.Label("l", "site"))
		_, err := f.Load("new", "auto", func() (*vcl.Source, error) {
			f.must(meanwhile())
			return source("sub vcl_recv { return (vcl(l)); }")()
		})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		_ = f.discard("new") // Only one of the cases leaves it.
	}
}

func TestBackendsNameEachVCLOnce(t *testing.T) {
	f := started(t)
	request := f.Active(0)
	defer request.Release()
	f.must(f.load("next", ""), f.use("next"), f.discard("boot"), f.load("boot", ""))
	f.expect("boot:discarded:busy next:active:warm boot:available:warm")
	if backends := f.Backends(); len(backends) != 2 {
		t.Errorf("got %+v", backends)
	}
}
