package vmod_test

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"cached/internal/modules"
	"cached/internal/test/vmodtest"
	"cached/internal/txn"
	"cached/internal/vcl"
	"cached/vmod"
)

func TestExampleModule(t *testing.T) {
	x := vmodtest.New(t, "greet", greet)
	x.Init = "new visits = greet.counter(start = 100);"
	x.Expect("", map[string]string{
		`greet.hello()`:                       "hello, world",
		`visits.next() + " " + visits.next()`: "101 102",
		`greet.hello(req.http.Missing)`:       "fail: greet.hello(): the name is empty",
	})
	x.ClearSlots()
	x.Sub = txn.SubDeliver
	x.Expect(`greet.hello("a" + 1); greet.hello(who = "b");`, map[string]string{"greet.summary()": "greetings=2"})
}

func TestArguments(t *testing.T) {
	type colour int
	x := vmodtest.New(t, "m", func() *vmod.Module {
		return &vmod.Module{Name: "m", Functions: []vmod.Function{vmod.Func4("f", vmod.Text,
			vmod.Text.Param("text"), vmod.Int.Param("n").Default(7), vmod.Optional(vmod.String.Param("s")), vmod.Enum[colour]("c", "RED", "GREEN").Default(1),
			func(_ vmod.Context, text string, n int64, s vmod.Option[vmod.Str], c colour) string {
				return fmt.Sprintf("%q %d %v %d", text, n, s, c)
			})}}
	})
	x.Expect("", map[string]string{
		`m.f(req.http.Missing)`:          `"" 7 {{ false} false} 1`,
		`m.f("a", 1, "b", RED)`:          `"a" 1 {{b true} true} 0`,
		`m.f("a", s = req.http.Missing)`: `"a" 7 {{ false} true} 1`,
	})
}

func TestCallsAllocateNothing(t *testing.T) {
	x := vmodtest.New(t, "greet", greet)
	x.Init = "new visits = greet.counter(1000);"
	program, err := x.Load("visits.next(); greet.hello(req.url + visits.next());")
	if err != nil {
		t.Fatal(err)
	}
	allocations := testing.AllocsPerRun(20, func() {
		program.Call(txn.SubRecv, &x.Context)
		x.Arena.Reset()
	})
	if failure := x.TakeFailure(); allocations != 0 || failure != "" {
		t.Errorf("%v allocations a call, and the failure %q", allocations, failure)
	}
}

func TestSubsAreInTheOrderOfTheEngine(t *testing.T) {
	for set, want := range map[vmod.Subs]string{
		vmod.SubRecv: "recv", vmod.SubPipe: "pipe", vmod.SubPass: "pass", vmod.SubHash: "hash", vmod.SubPurge: "purge",
		vmod.SubMiss: "miss", vmod.SubHit: "hit", vmod.SubDeliver: "deliver", vmod.SubSynth: "synth",
		vmod.SubBackendFetch: "backend_fetch", vmod.SubBackendResponse: "backend_response", vmod.SubBackendError: "backend_error",
		vmod.SubInit: "init", vmod.SubFini: "fini",
	} {
		if got := txn.SubNames(set); got != "vcl_"+want {
			t.Errorf("got %s, want vcl_%s", got, want)
		}
	}
}

func TestUnusableNamesAreRefused(t *testing.T) {
	for name, want := range map[string]string{"greet": "two modules are named greet", "Std": "two modules are named std", "": "cannot name", "a.b": "cannot name"} {
		_, err := modules.With(greet, func() *vmod.Module { return &vmod.Module{Name: name} })
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", name, err, want)
		}
	}
}

func TestAMissingModulePointsToTheGuide(t *testing.T) {
	_, err := vcl.Compile(vcl.Source{Name: "test", Text: "vcl 4.1; import redis; backend b none;"}, vcl.Options{Modules: modules.Builtin()})
	found := regexp.MustCompile(`(?s)Could not find VMOD redis.*These exist: accept, .* see (\S+\.md)`).FindStringSubmatch(fmt.Sprint(err))
	if found == nil {
		t.Fatalf("got %v", err)
	}
	if _, err := os.Stat("../" + found[1]); err != nil {
		t.Error(err)
	}
}
