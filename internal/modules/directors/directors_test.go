package directors

import (
	"encoding/json"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"cached/internal/backend"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/param"
	"cached/internal/test/txlogtest"
	"cached/internal/txn"
	"cached/internal/vcl/registry"
	"cached/vmod"
)

// fixture stands in for a loaded VCL, and calls the module as one would.
type fixture struct {
	*testing.T
	module  *vmod.Module
	server  txn.Server
	env     backend.Env
	records *txlogtest.Recorder
	ctx     *txn.Context
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{T: t, module: Module(), records: new(txlogtest.Recorder)}
	f.env = backend.Env{Params: param.NewTable(), Stats: stats.NewRegistry(), Log: txlog.New(f.records), Pools: new(backend.Pools)}
	f.env.Log.Configure(txlog.Mask{}, 255, false)
	f.server.Random.Seed(1)
	f.begin(txn.SubInit)
	return f
}

// begin ends the current transaction and starts another in sub.
func (f *fixture) begin(sub txn.Sub) {
	var directors []txn.ManagedDirector
	if f.ctx != nil {
		f.ctx.ClearSlots()
		directors = f.ctx.Directors
	}
	f.ctx = &txn.Context{Directors: directors, Sub: sub, Params: new(param.Values), Now: time.Now(), Server: &f.server, Log: new(txlog.Buffer)}
	f.ctx.Log.Start(f.env.Log, 0)
	if sub.In(vmod.ClientSubs) {
		f.ctx.Req = new(txn.Request)
	} else if sub.In(vmod.BackendSubs) {
		f.ctx.Fetch = new(txn.Fetch)
	}
}

// origins declares backends, which are never connected to.
func (f *fixture) origins(names ...string) (origins []vmod.Director) {
	for _, name := range names {
		b := backend.New(backend.Config{Name: name, Host: "127.0.0.1"}, f.env)
		f.Cleanup(b.Close)
		origin := &txn.Origin{Backend: b}
		f.ctx.Directors = append(f.ctx.Directors, origin)
		origins = append(origins, origin)
	}
	return origins
}

func (f *fixture) backends() (all registry.Backends) {
	for _, d := range f.ctx.Directors {
		all = append(all, registry.Backend{ManagedDirector: d, VCL: "boot", Active: true})
	}
	return all
}

func (f *fixture) setHealth(pattern, state string) {
	f.Helper()
	if err := f.backends().SetHealth(pattern, state); err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) wantFailure(text string) {
	f.Helper()
	if got := f.ctx.TakeFailure(); !strings.Contains(got, text) {
		f.Errorf("failure = %q, want %q", got, text)
	}
}

func (f *fixture) wantLogged(tag txlog.Tag, text string) {
	f.Helper()
	f.ctx.Log.Flush()
	if got := f.records.Texts(tag); !slices.ContainsFunc(got, func(s string) bool { return strings.Contains(s, text) }) {
		f.Errorf("logged %q, want %q", got, text)
	}
}

// args are the arguments of a call by name. The unnamed one has the name "".
type args map[string]any

// call stands in for the compiler.
type call struct {
	object
	given args
}

func (call) Version() int { return 41 }

func (c call) Object() (string, *any) { return c.name, c.place }

func (c call) Argument(p *vmod.Spec, dst any) {
	arg, ok := c.given[p.Name]
	if !ok {
		return
	}
	if p.Words != nil {
		arg = slices.Index(p.Words, arg.(string))
	}
	compute := reflect.ValueOf(dst).Elem()
	result := reflect.New(compute.Type().Out(0)).Elem()
	if arg != nil {
		result.Set(reflect.ValueOf(arg).Convert(result.Type()))
	}
	switch dst := dst.(type) { // The common types avoid reflection at run time, which allocates.
	case *func(vmod.Context) string:
		*dst = func(vmod.Context) string { return result.String() }
	case *func(vmod.Context) int64:
		*dst = func(vmod.Context) int64 { return result.Int() }
	default:
		compute.Set(reflect.MakeFunc(compute.Type(), func([]reflect.Value) []reflect.Value { return []reflect.Value{result} }))
	}
}

type object struct {
	*fixture
	class vmod.Class
	name  string
	place *any
}

func (f *fixture) new(name, class string, given args) object {
	c := f.module.Classes[slices.IndexFunc(f.module.Classes, func(c vmod.Class) bool { return c.Constructor.Name == class })]
	o := object{f, c, name, new(any)}
	c.Constructor.Bind(call{o, given}).(func(vmod.Context) vmod.Nothing)(f.ctx)
	return o
}

func (o object) method(name string, given args) any {
	i := slices.IndexFunc(o.class.Methods, func(m vmod.Function) bool { return m.Name == name })
	return o.class.Methods[i].Bind(call{o, given})
}

func (o object) do(method string, given args) {
	reflect.ValueOf(o.method(method, given)).Call([]reflect.Value{reflect.ValueOf(o.ctx)})
}

func get[T any](o object, method string, given args) T {
	return o.method(method, given).(func(vmod.Context) T)(o.ctx)
}

func (o object) add(members ...vmod.Director) object {
	for _, d := range members {
		o.do("add_backend", args{"": d, "backend": d})
	}
	return o
}

func (o object) backend(given args) vmod.Director { return get[vmod.Director](o, "backend", given) }

// picks returns the names of the origins of n fetches, "-" for none.
func (o object) picks(n int, given args) string {
	names := ""
	for range n {
		if origin := txn.ResolveOrigin(o.ctx, o.backend(given)); origin != nil {
			names += origin.Name()
		} else {
			names += "-"
		}
	}
	return names
}

func (o object) wantPicks(want string, given args) {
	o.Helper()
	if got := o.picks(len(want), given); got != want {
		o.Errorf("picked %s, want %s (%v)", got, want, given)
	}
}

func TestRoundRobin(t *testing.T) {
	f := newFixture(t)
	rr := f.new("rr", "round_robin", nil)
	rr.wantPicks("-", nil)
	origins := f.origins("a", "b", "c")
	rr.add(origins...).wantPicks("abca", nil)
	f.setHealth("b", "sick")
	rr.wantPicks("caca", nil)
	rr.do("remove_backend", args{"": origins[0]})
	rr.wantPicks("cc", nil)
	f.setHealth("c", "sick")
	if rr.wantPicks("-", nil); rr.backend(nil).Healthy(f.ctx) {
		t.Error("healthy without a healthy member")
	}
	rr.add(nil).wantFailure("rr: None backend cannot be added")
}

func TestRoundRobinIsFairUnderConcurrency(t *testing.T) {
	f := newFixture(t)
	origins := f.origins("a", "b", "c")
	d := f.new("rr", "round_robin", nil).add(origins...).backend(nil)
	picks := make([]string, 4)
	var fetches sync.WaitGroup
	for i := range picks {
		fetches.Go(func() {
			for range 300 {
				picks[i] += d.Resolve(f.ctx).Name()
			}
		})
	}
	fetches.Wait()
	for _, origin := range origins {
		if n := strings.Count(strings.Join(picks, ""), origin.Name()); n != 400 {
			t.Errorf("%s had %d turns", origin.Name(), n)
		}
	}
}

func TestFallback(t *testing.T) {
	f := newFixture(t)
	origins := f.origins("a", "b", "c")
	plain := f.new("plain", "fallback", nil).add(origins...)
	sticky := f.new("sticky", "fallback", args{"sticky": true}).add(origins...)
	f.setHealth("a", "sick")
	plain.wantPicks("bb", nil)
	sticky.wantPicks("bb", nil)
	f.setHealth("a", "auto")
	plain.wantPicks("aa", nil)
	sticky.wantPicks("bb", nil)
	sticky.do("remove_backend", args{"": origins[0]})
	sticky.wantPicks("bb", nil)
	sticky.do("remove_backend", args{"": origins[1]})
	sticky.wantPicks("cc", nil)
}

func TestStackedDirectors(t *testing.T) {
	f := newFixture(t)
	origins := f.origins("a", "b", "c")
	inner := f.new("inner", "round_robin", nil).add(origins[:2]...)
	outer := f.new("outer", "fallback", nil).add(inner.backend(nil), origins[2])
	outer.wantPicks("abab", nil)
	f.setHealth("inner", "sick")
	outer.wantPicks("cc", nil)

	inner.add(outer.backend(nil)).wantFailure("contain itself")
	ring := f.new("ring", "shard", nil)
	inner.add(ring.backend(nil))
	ring.add(outer.backend(nil)).do("reconfigure", nil)
	f.wantFailure("contain itself")
}

func TestWeights(t *testing.T) {
	f := newFixture(t)
	random, hash := f.new("random", "random", nil), f.new("hash", "hash", nil)
	for i, d := range f.origins("a", "b", "c", "d") {
		weighted := args{"": d, "weight": []float64{3, 1, -1, 5}[i]}
		random.do("add_backend", weighted)
		hash.do("add_backend", weighted)
	}
	f.setHealth("d", "sick")
	hashed := ""
	for i := range 1000 {
		key := args{"": strings.Repeat("k", i)}
		hashed += hash.picks(1, key)
		hash.wantPicks(hashed[i:], key)
	}
	for _, picks := range []string{random.picks(1000, nil), hashed} {
		if a, b := strings.Count(picks, "a"), strings.Count(picks, "b"); a < 700 || a > 800 || a+b != 1000 {
			t.Errorf("weights 3 and 1 gave %d and %d of 1000", a, b)
		}
	}
	f.setHealth("[ab]", "sick")
	random.wantPicks("-", nil)
}

func TestLookup(t *testing.T) {
	f := newFixture(t)
	a := f.origins("a")[0]
	find := func(name string) vmod.Director {
		return f.module.Functions[0].Bind(call{given: args{"": name}}).(func(vmod.Context) vmod.Director)(f.ctx)
	}
	if find("a") != a || find("b") != nil {
		t.Error("wrong result")
	}
	f.begin(txn.SubRecv)
	find("a")
	f.wantFailure("may only be called from vcl_init")
}

func TestChoosingDoesNotAllocate(t *testing.T) {
	f := newFixture(t)
	origins := f.origins("a", "b", "c")
	var calls []func(vmod.Context) vmod.Director
	for _, class := range []string{"round_robin", "fallback", "random", "hash", "shard"} {
		o := f.new(class, class, nil).add(origins...)
		calls = append(calls, o.method("backend", args{"": "/some/page"}).(func(vmod.Context) vmod.Director))
	}
	f.begin(txn.SubRecv)
	for i, call := range calls {
		if n := testing.AllocsPerRun(10, func() { txn.ResolveOrigin(f.ctx, call(f.ctx)) }); n > 0 {
			t.Errorf("class %d allocates %v times", i, n)
		}
	}
}

func TestAdminCommands(t *testing.T) {
	f := newFixture(t)
	origins := f.origins("a", "b")
	for _, class := range []string{"round_robin", "fallback", "random", "hash", "shard"} {
		f.new(class, class, nil).add(origins...)
	}
	f.begin(txn.SubRecv)
	f.setHealth("boot.b", "SICK")
	backends := append(f.backends(), registry.Backend{VCL: "old", ManagedDirector: f.ctx.Directors[0]})
	list := func(words ...string) string {
		text, _, err := backends.List(words, false, false)
		if err != nil {
			return err.Error()
		}
		return text
	}
	for command, want := range map[string]string{
		"b":           `change\nboot.b +sick +0/0 +healthy +\w+, .* GMT\n$`,
		"*.a":         `change\nboot.a .*\nold.a .*\n$`,
		"nothing":     `^Backend name +Admin +Probe +Health +Last change\n$`,
		"h*":          `boot.hash +healthy +0/0 +healthy`,
		"-p random":   `probe +1/2 +healthy .*\n\n +Backend +Weight +Health\n +a +100.00% +healthy\n +b +0.00% +sick\n`,
		"-p fallback": `a +\* +healthy\n +b +sick\n`,
		"-p shard":    `a +a +healthy +100.00% +0.000s\n`,
		"-x":          `^Invalid flag x$`,
		"a b":         `^Too many arguments$`,
	} {
		if got := list(strings.Fields(command)...); !regexp.MustCompile(want).MatchString(got) {
			t.Errorf("backend.list %s:\n%s", command, got)
		}
	}

	var listed map[string]struct {
		Type    string
		Details struct {
			Backends map[string]struct{ Health string }
		} `json:"probe_details"`
	}
	if err := json.Unmarshal([]byte(list("-pj")), &listed); err != nil {
		t.Fatal(err)
	}
	if rr := listed["boot.round_robin"]; len(listed) != 7 || rr.Type != "round-robin" || rr.Details.Backends["b"].Health != "sick" {
		t.Errorf("listed %+v", listed)
	}
	if backends.SetHealth("a", "probe") == nil || backends.SetHealth("a[", "sick") == nil {
		t.Error("a bad backend.set_health succeeded")
	}
}
