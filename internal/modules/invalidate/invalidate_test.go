package invalidate_test

import (
	"strings"
	"testing"

	"cached/cache"
	"cached/internal/observe/txlog"
	"cached/internal/test/vmodtest"
)

func stocked(t *testing.T) *vmodtest.Transaction {
	x := vmodtest.New(t, "invalidate")
	x.Store("/a/1", "a")
	x.Store("/a/2", "a c")
	x.Store("/b", "b")
	return x
}

func TestInvalidations(t *testing.T) {
	for call, outcome := range map[string]cache.Outcome{
		`invalidate.ban_now("obj.http.xkey ~ ^a")`:  cache.Miss,
		`invalidate.ban_now("req.url ~ ^/a/")`:      cache.Miss,
		`invalidate.ban_soft("obj.http.xkey ~ ^a")`: cache.Grace,
		`invalidate.ban_test("obj.http.xkey ~ ^a")`: cache.Hit,
		`invalidate.tag_purge("a c")`:               cache.Miss,
		`invalidate.tag_purge("a", soft = true)`:    cache.Grace,
	} {
		t.Run(call, func(t *testing.T) {
			x := stocked(t)
			x.Expect("", map[string]string{`"" + ` + call + ` + invalidate.error() + invalidate.warning()`: "2"})
			x.ExpectOutcomes(map[string]cache.Outcome{"/a/1": outcome, "/a/2": outcome, "/b": cache.Hit})
		})
	}
}

func TestBadExpression(t *testing.T) {
	x := stocked(t)
	const bad = `invalidate.ban_now("obj.http.xkey ~ (")`
	if got := x.Eval("", `"" + `+bad+` + " " + invalidate.error()`); !strings.HasPrefix(got, "-1 ") || !strings.Contains(got, "missing closing parenthesis") {
		t.Errorf("got %q", got)
	}
	if logged := x.Logged(txlog.VCLError); len(logged) != 1 || !strings.HasPrefix(logged[0], "invalidate.ban_now(): ") {
		t.Errorf("logged %q", logged)
	}
	x.Expect("", map[string]string{`invalidate.ban_test(req.http.missing)`: "-1"})
	if history := x.Env.Invalidator.History(); len(history) != 1 || history[0].Kind != "ban.now" || history[0].Rejected == "" {
		t.Errorf("history %+v", history)
	}
	x.Expect(bad+`; invalidate.tag_purge("none");`, map[string]string{`invalidate.error()`: ""})
}

func TestWarnings(t *testing.T) {
	for _, call := range []string{`ban_test("obj.http.xkey ~ zzz|")`, `ban_test("req.http.a == b")`, `ban_now("req.http.a == b")`} {
		if got := stocked(t).Eval("invalidate."+call+";", "invalidate.warning()"); got == "" || strings.HasPrefix(got, "fail") {
			t.Errorf("%s: warning %q", call, got)
		}
	}
}
