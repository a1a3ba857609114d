package modules_test

import (
	"fmt"
	"strings"
	"testing"

	"cached/internal/modules"
	"cached/internal/varnish/profile"
	"cached/internal/vcl"
)

func TestTheProfileSaysWhenAMisplacedCallIsRefused(t *testing.T) {
	for _, c := range []struct{ module, sub, call string }{
		{"std", "vcl_deliver", "cache_req_body(1kB)"},
		{"std", "vcl_pipe", "rollback(req)"},
		{"purge", "vcl_recv", "hard()"},
		{"unix", "vcl_init", "uid()"},
		{"proxy", "vcl_fini", "is_ssl()"},
		{"directors", "vcl_recv", `lookup("b")`},
	} {
		text := fmt.Sprintf("vcl 4.1; import %s; backend b none; sub %s { %[1]s.%[3]s; }", c.module, c.sub, c.call)
		for _, p := range profile.All() {
			_, err := vcl.Compile(vcl.Source{Name: "test", Text: text}, vcl.Options{Modules: modules.Builtin(), Profile: p})
			refused := err != nil && strings.Contains(err.Error(), "Not available in subroutine '"+c.sub+"'")
			if want := p.Name != "7.1"; refused != want || !want && err != nil {
				t.Errorf("%s under %s: got %v", text, p.Name, err)
			}
		}
	}
}
