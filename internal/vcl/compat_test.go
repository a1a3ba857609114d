//go:build compat

package vcl

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func writeTemp(t *testing.T, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestCompatDiagnostics(t *testing.T) {
	for _, c := range compileCases(t) {
		if c.differs {
			continue
		}
		file := writeTemp(t, "test.vcl", c.text)
		out, err := exec.CommandContext(t.Context(), "varnishd", "-C", "-j", "none", "-n", filepath.Dir(file), "-f", file).CombinedOutput()
		if (err != nil) != (c.error != "") || !strings.Contains(string(out), c.error+c.warning) {
			t.Errorf("%s: want %q, but Varnish ends with %v and says:\n%.600s", c.name, c.error+c.warning, err, out)
		}
	}
}

// compareValues has Varnish evaluate the expressions, and expects our results.
func compareValues(t *testing.T, exprs []string) {
	text := valueProgram(exprs)
	var script strings.Builder
	// Without -w the C compiler refuses expressions that are constant or overflow.
	// All of them make one C function, whose frame is larger than Varnish's default stack.
	script.WriteString(`varnishtest values
		varnish v1 -jail "-jnone" -arg "-p thread_pool_stack=8m" -arg "-p cc_command='exec cc -w -fwrapv -fpic -shared -o %o %s'"`)
	fmt.Fprintf(&script, " -arg \"-f %s\" -start\n", writeTemp(t, "values.vcl", text))
	for i := range exprs {
		fmt.Fprintf(&script, "client c1 {\ntxreq -url /%d\nrxresp\nexpect resp.status > 0\nexpect resp.http.value != <never>\n} -run\n", i)
	}
	out, err := exec.CommandContext(t.Context(), "varnishtest", "-v", "-b", "64M", "-t", "300", writeTemp(t, "values.vtc", script.String())).CombinedOutput()
	statuses := regexp.MustCompile(`EXPECT resp\.status \((\d+)\)`).FindAllStringSubmatch(string(out), -1)
	values := regexp.MustCompile(`EXPECT resp\.http\.value \((.*)\) != `).FindAllStringSubmatch(string(out), -1)
	if err != nil || len(values) != len(exprs) {
		t.Fatalf("varnishtest: %v\n%s", err, out[max(0, len(out)-4000):])
	}
	r := load(t, text)
	for i, expr := range exprs {
		got, failed := r.value(i), statuses[i][1] == "503"
		if failed != strings.HasPrefix(got, "!") || !failed && got != values[i][1] {
			t.Errorf("%s is %q here, but %q with status %s in Varnish", expr, got, values[i][1], statuses[i][1])
		}
	}
}

func TestCompatValues(t *testing.T) {
	var exprs []string
	for _, c := range valueCases(t) {
		if !c.differs {
			exprs = append(exprs, c.expr)
		}
	}
	compareValues(t, exprs)
}

// grammar gives, for each type, forms in which $X stands for an expression of
// type X. Forms without one come first.
var grammar = map[byte][]string{
	'I': {"0", "7", "-3", "1000", "req.restarts", "($I + $I)", "$I - $I", "$I * $I", "$I / 7", "$I % 5", "-($I)", "std.integer($S, 4)"},
	'R': {"0.5", "-2.125", "3.", "0.001", "($R + $I)", "$I - $R", "$R * $R", "$R / 3", "$R * $I"},
	'D': {"1s", "1.5m", "-2h", "3ms", "1y", "req.ttl", "($D + $D)", "$D - $D", "$D * $R", "$D / 7", "($T - $T)"},
	'T': {`std.time("784111777", now)`, `std.time("2000000000.5", now)`, "($T + $D)", "$T - $D"},
	'S': {
		`"abc"`, `""`, `"Ab,c"`, `{"12"}`, "req.http.no", "req.http.empty", "req.http.a",
		"$S + $S", "($S + $S)", "$S + $I", "$S + $R", "$S + ($D)", "$S + ($T)", "$S + ($B)", "($S).upper()", "($S).lower()",
		`regsub($S, $P, $U)`, `regsuball($S, $P, $U)`,
	},
	'P': {`"b*"`, `"^"`, `"$"`, `"(a)|(c)"`, `"(?i)[ab]+"`, `"(.)(?=c)"`, `"\d"`, `"^$"`},
	'U': {`"-"`, `"[\0]"`, `"\2\1"`, `"\\"`, `"\x"`, "$S"},
	'B': {
		"true", "false", "!($S)", "!($I)", "!($D)", "($B && $B)", "$B || $B", "$B && $S", "$S ~ $P", "$S !~ $P", "!$S == $S",
		"$S $C $S", "$S $C $S", "$I $C $I", "$R $C $R", "$D $C $D", "$T $C $T",
	},
	'C': {"==", "!=", "<", "<=", ">", ">="},
}

func generate(random *rand.Rand, kind byte, depth int) string {
	form := grammar[kind][random.IntN(len(grammar[kind]))]
	var b strings.Builder
	for i := 0; i < len(form); i++ {
		switch {
		case form[i] != '$' || grammar[form[i+1]] == nil:
			b.WriteByte(form[i])
		case depth == 0:
			return generate(random, kind, 0)
		default:
			i++
			b.WriteString(generate(random, form[i], depth-1))
		}
	}
	return b.String()
}

func TestCompatGeneratedExpressions(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var exprs []string
	for len(exprs) < 1500 {
		expr := generate(random, "IRDTSSSBBB"[random.IntN(10)], 1+random.IntN(3))
		// The grammar knows nothing of precedence, so some of what it makes is ill-typed.
		if _, err := compile(valueProgram([]string{expr})); err == nil {
			exprs = append(exprs, expr)
		}
	}
	compareValues(t, exprs)
}
