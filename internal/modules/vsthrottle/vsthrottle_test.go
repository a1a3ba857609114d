package vsthrottle_test

import (
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"cached/internal/test/vmodtest"
	"cached/internal/txn"
	"cached/memory"
)

// Each step loads a VCL of its own, so these also show that VCLs share the buckets.
func TestBuckets(t *testing.T) {
	type step struct {
		after      time.Duration
		call, want string
	}
	for arguments, steps := range map[string][]step{
		`"k", 2, 10s`: {
			{0, "remaining", "2"}, {0, "is_denied", "false"}, {0, "is_denied", "false"}, {0, "is_denied", "true"},
			{4 * time.Second, "remaining", "0"}, {0, "is_denied", "true"}, {time.Second, "remaining", "1"}, {0, "remaining", "1"},
			{0, "return_token", ""}, {0, "return_token", ""}, {0, "remaining", "2"},
			{time.Hour, "remaining", "2"},
		},
		`"k", 1, 1s, 1m`: {
			{0, "is_denied", "false"}, {0, "blocked", "0.000"}, {0, "is_denied", "true"}, {0, "blocked", "60.000"},
			{40 * time.Second, "is_denied", "true"}, {0, "remaining", "0"}, {0, "is_denied", "true"}, {0, "blocked", "20.000"},
			{20 * time.Second, "is_denied", "false"}, {0, "is_denied", "true"}, {0, "remove_bucket", ""}, {0, "is_denied", "false"},
		},
		`"k", 0, 1s`:                  {{0, "is_denied", "true"}, {0, "remaining", "0"}},
		`"k", 1, 0s`:                  {{0, "is_denied", "false"}, {0, "is_denied", "false"}},
		`req.http.Missing, 1, 1s, 1s`: {{0, "is_denied", "true"}, {0, "remaining", "-1"}, {0, "blocked", "-1.000"}},
	} {
		synctest.Test(t, func(t *testing.T) {
			x := vmodtest.New(t, "vsthrottle")
			x.Run(`vsthrottle.is_denied("k", 1, 10s); vsthrottle.is_denied("K", 2, 10s);`) // These are other buckets.
			for i, s := range steps {
				time.Sleep(s.after)
				call, got := "vsthrottle."+s.call+"("+arguments+")", ""
				if s.want == "" {
					got = x.Run(call + ";")
				} else {
					got = x.Eval("", call)
				}
				if got != s.want {
					t.Fatalf("step %d, %s: got %q, want %q", i, call, got, s.want)
				}
			}
		})
	}
}

func TestExplainingSpendsNothing(t *testing.T) {
	x := vmodtest.New(t, "vsthrottle")
	const call = `vsthrottle.is_denied("k", 1, 1h)`
	x.Dry = new(txn.DryRun)
	x.Expect(call+";", map[string]string{call: "false"})
	x.Dry = nil
	x.Run(call + ";")
	x.Dry = new(txn.DryRun)
	x.Expect("", map[string]string{call: "true"})
	x.Dry = nil
	x.ExpectNoAllocations(`vsthrottle.is_denied("k", 1000, 1h);`)
}

func TestAFloodOfKeysFreesNobodyAndShutsNobodyOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		x := vmodtest.New(t, "vsthrottle")
		budget := memory.New(32 << 20)
		x.Env.Memory = budget
		program, err := x.Load(`if (vsthrottle.is_denied(req.url, 3, 1m)) { return (pass); }`)
		if err != nil {
			t.Fatal(err)
		}
		program.Warm()
		allowed := func(key string, tries int) (n int) {
			for x.Req.URL = key; tries > 0; tries-- {
				if program.Call(txn.SubRecv, &x.Context) != txn.ActionPass {
					n++
				}
			}
			return n
		}
		allowed("greedy", 5)
		for i := range 30_000 {
			if allowed(strconv.Itoa(i), 1) != 1 {
				t.Fatalf("key %d was denied at once", i)
			}
		}
		if used, most := budget.Used(memory.Modules), budget.Share(memory.Modules)/2; used > most || used < most*9/10 {
			t.Errorf("the buckets take %d bytes, want nearly %d", used, most)
		}
		if old, fresh := allowed("greedy", 5), allowed("newcomer", 5); old != 0 || fresh != 3 {
			t.Errorf("a key from before got %d requests and a new one %d, want 0 and 3", old, fresh)
		}
		time.Sleep(2 * time.Minute)
		if used := budget.Used(memory.Modules); used != 0 {
			t.Errorf("full buckets still take %d bytes", used)
		}
	})
}
