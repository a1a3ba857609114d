package vmod_test

import (
	"context"
	"strings"
	"testing"

	"cached/internal/test/vmodtest"
	"cached/memory"
	"cached/vmod"
)

// withInit returns a transaction whose module does nothing but init.
func withInit(t *testing.T, init func(vmod.Context)) *vmodtest.Transaction {
	return vmodtest.New(t, "m", func() *vmod.Module { return &vmod.Module{Name: "m", Init: init} })
}

func TestHooksFollowTheVCL(t *testing.T) {
	var events []string
	note := func(event string) func() { return func() { events = append(events, event) } }
	x := withInit(t, func(ctx vmod.Context) {
		ctx.Loading().Attach(vmod.Hooks{Warm: note("warm"), Cool: note("cool"), Close: note("close " + ctx.Loading().Name())})
		ctx.Loading().Attach(vmod.Hooks{Run: func(warm context.Context) {
			<-warm.Done()
			note("stopped")()
		}})
	})
	program, err := x.Load("")
	if err != nil {
		t.Fatal(err)
	}
	program.Warm()
	program.Cool()
	program.Warm()
	x.Finish()
	if got, want := strings.Join(events, ","), "warm,stopped,cool,warm,stopped,cool,close test"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestAFailedInitGivesAllBack(t *testing.T) {
	x := withInit(t, func(ctx vmod.Context) {
		ctx.Loading().NewAccount().Charge(1000)
		for range 2 {
			if err := ctx.Loading().Reserve(40 << 20); err != nil {
				ctx.Fail("%v", err)
			}
		}
	})
	x.Env.Memory = memory.New(64 << 20)
	if failure := x.Run(""); !strings.Contains(failure, "it takes 40960 KiB, and the loaded VCLs leave 24576 KiB") {
		t.Errorf("got the failure %q", failure)
	}
	if used := x.Env.Memory.Used(memory.Modules) + x.Env.Memory.Used(memory.VCLs); used != 0 {
		t.Errorf("%d bytes are still charged", used)
	}
}

func TestSharedStateLastsAsLongAsAVCLThatUsesIt(t *testing.T) {
	type loads struct{ count int }
	var seen *loads
	x := withInit(t, func(ctx vmod.Context) {
		seen = vmod.Share(ctx.Loading(), func(account vmod.Account) *loads {
			account.Charge(100)
			return new(loads)
		})
		seen.count++
	})
	for range 2 {
		x.Run("")
		x.Run("")
		if used := x.Env.Memory.Used(memory.Modules); seen.count != 2 || used != 100 {
			t.Errorf("%d VCLs share %d bytes, want 2 and 100", seen.count, used)
		}
		x.Finish()
	}
	if used := x.Env.Memory.Used(memory.Modules); used != 0 {
		t.Errorf("%d bytes are still charged", used)
	}
}

func TestGreedyAccountsLeaveRoom(t *testing.T) {
	var taken [3]int64
	x := withInit(t, func(ctx vmod.Context) {
		for i := range taken {
			for account := ctx.Loading().NewAccount(); account.Charge(1 << 10); {
				taken[i]++
			}
		}
	})
	x.Env.Memory = memory.New(64 << 20)
	x.Run("")
	if want := [3]int64{4096, 2048, 1024}; taken != want {
		t.Errorf("the accounts took %v KiB, want %v", taken, want)
	}
}
