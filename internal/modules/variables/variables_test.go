package variables_test

import (
	"strings"
	"testing"

	"cached/internal/observe/txlog"
	"cached/internal/test/vmodtest"
	"cached/memory"
)

func TestVariablesOfATransaction(t *testing.T) {
	x := vmodtest.New(t, "var")
	x.Expect(`var.set("s", "old"); var.set_string("s", "new"); var.set_int("i", 5000000000); var.set_real("r", 1.5);
		var.set_duration("d", 2m); var.set_ip("ip", "192.0.2.1"); var.set("empty", req.http.Missing); var.set(req.http.Missing, "x");`,
		map[string]string{
			`var.get("s") + " " + var.get_int("i") + " " + var.get_real("r")`: "new 5000000000 1.500",
			`"" + var.get_duration("d") + " " + var.get_ip("ip")`:             "120.000 192.0.2.1",
			`"" + var.get_real("d") + " " + var.get_int("s")`:                 "0.000 0",
			`(!var.get("i") && !var.get("S") && !var.get(req.http.Missing))`:  "true",
			`(var.get("empty") == "")`:                                        "true",
		})
	x.Expect(`var.set("s", "a"); var.clear();`, map[string]string{`(!var.get("s"))`: "true"})
	x.ExpectNoAllocations(`if (var.get("a")) { return (fail("left over")); } var.set("a", req.url + "b"); var.set_int("n", var.get_int("n") + 1);`)
}

func TestGlobalsAreSharedAndCharged(t *testing.T) {
	x := vmodtest.New(t, "var")
	x.Env.Memory = memory.New(1 << 20)
	x.Req.Header.Add("Long", strings.Repeat("a", 600<<10))
	x.Run(`var.global_set("a", req.http.Long); var.global_set("b", "x" + 1);`)
	x.Expect("", map[string]string{`var.global_get("b")`: "x1"})
	x.Expect(`var.global_set("b", req.http.Long);`, map[string]string{`(!var.global_get("b"))`: "true"})
	if logged := x.Logged(txlog.VCLError); len(logged) != 1 || !strings.Contains(logged[0], "no room") {
		t.Errorf("logged %q", logged)
	}
	x.Run(`var.global_set("a", req.http.Missing);`)
	if used := x.Env.Memory.Used(memory.Modules); used != 0 {
		t.Errorf("%d bytes are charged for no variable", used)
	}
}
