//go:build compat

package esi

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

const compatVCL = `
varnish v1 -jail -jnone -vcl+backend {
	sub vcl_recv { if (req.esi_level > 0) { return (synth(200)); } return (pass); }
	sub vcl_backend_response { set beresp.do_esi = true; }
	sub vcl_synth { set resp.body = "[" + regsub(req.http.host, "^site$", "") + " " + req.url + "]"; return (deliver); }
} -start
`

// TestCompatPages holds Varnish to the responses and problems in testdata.
func TestCompatPages(t *testing.T) {
	var server, clients strings.Builder
	var want []string
	for _, c := range pageCases(t) {
		if slices.Contains(c.features, "differs") {
			continue
		}
		want = append(want, c.problems...)
		fmt.Fprintf(&server, "rxreq\ntxresp -body %s\n", strconv.Quote(c.page))
		clients.WriteString("varnish v1 -cliok {param.set feature none}\n")
		for _, feature := range c.features {
			fmt.Fprintf(&clients, "varnish v1 -cliok {param.set feature +%s}\n", feature)
		}
		fmt.Fprintf(&clients, "client c1 {\ntxreq -url %s -hdr \"Host: site\"\nrxresp\nexpect resp.body == %s\n} -run\n",
			pageURL, strconv.Quote(strings.ReplaceAll(c.response, "]?", "]")))
	}
	dir := t.TempDir()
	script, log := filepath.Join(dir, "pages.vtc"), filepath.Join(dir, "problems")
	text := "varnishtest pages\nserver s1 {\n" + server.String() + "} -start\n" + compatVCL + clients.String() +
		"varnish v1 -vsl_catchup\nshell {varnishlog -n ${v1_name} -d -g raw -i ESI_xmlerror > " + log + "}\n"
	if err := os.WriteFile(script, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	if out, err := exec.CommandContext(t.Context(), "varnishtest", "-b", "8M", script).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}

	records, err := os.ReadFile(log)
	if err != nil {
		t.Fatal(err)
	}
	got := regexp.MustCompile(`(?m)^.*?ESI_xmlerror +b `).ReplaceAll(bytes.TrimSpace(records), nil)
	if string(got) != strings.Join(want, "\n") {
		t.Errorf("Varnish logged:\n%s\nwant:\n%s", got, strings.Join(want, "\n"))
	}
}
