//go:build compat

package directors

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"cached/internal/txn"
)

// TestCompatSameChoices has varnishtest confirm that Varnish's shard and hash
// directors choose as ours do, for many keys, alternatives and states of health.
func TestCompatSameChoices(t *testing.T) {
	f, dice := newFixture(t), rand.New(rand.NewPCG(1, 2))
	ring, hash := f.new("ring", "shard", nil), f.new("pick", "hash", nil)
	origins := f.origins("s1", "s11", "web", "b4", "b5", "b6") // The points of s1 and s11 overlap.
	var backends, setup, answers, steps strings.Builder
	for i, d := range origins {
		weight := 1 + float64(i%3)/2
		ring.do("add_backend", args{"backend": d, "weight": weight})
		hash.do("add_backend", args{"": d, "weight": weight})
		fmt.Fprintf(&backends, "backend %s { .path = \"${tmpdir}/unused\"; }\n", d.Name())
		fmt.Fprintf(&setup, "ring.add_backend(%[1]s, weight=%.1[2]f); pick.add_backend(%[1]s, %.1[2]f);\n", d.Name(), weight)
	}
	ring.do("remove_backend", args{"backend": origins[0]})
	ring.do("remove_backend", args{"backend": origins[2]})
	ring.do("add_backend", args{"backend": origins[2], "ident": "other"})
	ring.do("add_backend", args{"backend": origins[0]})
	setup.WriteString(`ring.remove_backend(s1); ring.remove_backend(web); ring.add_backend(web, "other"); ring.add_backend(s1);`)

	var calls []args
	for _, mode := range healthCheckWords {
		for alt := range origins {
			calls = append(calls, args{"by": "URL", "alt": alt, "healthy": mode})
			fmt.Fprintf(&answers, "set resp.http.picks += \"\" + ring.backend(by=URL, alt=%d, healthy=%s) + \",\";\n", alt, mode)
		}
	}
	for range 20 {
		for _, d := range origins {
			state := []string{"sick", "auto"}[dice.IntN(2)]
			f.setHealth(d.Name(), state)
			fmt.Fprintf(&steps, "varnish v1 -cliok {backend.set_health %s %s}\n", d.Name(), state)
		}
		steps.WriteString("client c1 {\n")
		for range 20 {
			f.begin(txn.SubRecv)
			f.ctx.Req.URL = fmt.Sprint("/", dice.Uint32())
			want := hash.picks(1, args{"": f.ctx.Req.URL}) + ","
			for _, call := range calls {
				want += ring.picks(1, call) + ","
			}
			fmt.Fprintf(&steps, "txreq -url %s\nrxresp\nexpect resp.http.picks == %q\n", f.ctx.Req.URL, strings.ReplaceAll(want, "-", ""))
		}
		steps.WriteString("} -run\n")
	}

	script := filepath.Join(t.TempDir(), "directors.vtc")
	text := fmt.Sprintf(`varnishtest "directors agree"
varnish v1 -jail "-j none" -vcl {
	import directors;
	%s
	sub vcl_init { new ring = directors.shard(); new pick = directors.hash(); %s }
	sub vcl_recv { return (synth(200)); }
	sub vcl_synth { set resp.http.picks = "" + pick.backend(req.url) + ","; %s }
} -start
%s`, &backends, &setup, &answers, &steps)
	if err := os.WriteFile(script, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	if out, err := exec.Command("varnishtest", "-b", "64M", script).CombinedOutput(); err != nil {
		for line := range strings.Lines(string(out)) {
			if strings.HasPrefix(line, "----") {
				t.Error(line)
			}
		}
		t.Fatalf("varnishtest: %v", err)
	}
}
