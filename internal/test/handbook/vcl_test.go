package handbook

import (
	"context"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"testing/fstest"

	"cached/internal/modules"
	"cached/internal/vcl"
	"cached/internal/vcl/syntax"
)

// anyHost stands in for DNS. It is why this test calls the compiler and not
// "cached -C", which would look up the examples' names.
type anyHost struct{}

func (anyHost) LookupNetIP(context.Context, string, string) ([]netip.Addr, error) {
	return []netip.Addr{netip.MustParseAddr("192.0.2.1")}, nil
}

var (
	subroutine  = regexp.MustCompile(`(?m)^sub `)
	backendLine = regexp.MustCompile(`(?m)^backend `)
)

// wholeVCL adds to an example what its page leaves to the reader.
func wholeVCL(p page, example string) string {
	switch {
	case p.path == "docs/legacy-vcl.md" || strings.HasPrefix(example, "vcl "):
		return example
	case !subroutine.MatchString(example):
		example = "import cookie; sub vcl_recv {" + example + "}"
	}
	if !backendLine.MatchString(example) {
		example = "backend default none;\n" + example
	}
	return "vcl 4.1;\n" + example
}

func TestVCLCompiles(t *testing.T) {
	compiled := 0
	for _, p := range readPages(t) {
		for _, b := range p.blocks {
			if b.language != "vcl" {
				continue
			}
			source := vcl.Source{Name: p.path, Text: wholeVCL(p, b.text)}
			if _, err := vcl.Compile(source, vcl.Options{Modules: modules.Builtin(), Loader: syntax.Loader{FS: fstest.MapFS{}}, Resolver: anyHost{}}); err != nil {
				t.Errorf("%s:%d: %v", p.path, b.line, err)
			}
			compiled++
		}
	}
	if compiled == 0 {
		t.Error("no VCL was found")
	}
}

// Behind a proxy every visitor has the proxy's address, so an ACL alone admits them all.
func TestNoACLTrustsAProxy(t *testing.T) {
	for _, p := range readPages(t) {
		for _, b := range p.blocks {
			if b.language == "vcl" && strings.Contains(b.text, "client.ip") && !strings.Contains(b.text, `req.http.X-Forwarded-For ~ ","`) {
				t.Errorf("%s:%d tests client.ip, and not whether the request was forwarded", p.path, b.line)
			}
		}
	}
}
