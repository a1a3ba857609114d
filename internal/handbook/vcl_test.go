package handbook

import (
	"context"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"testing/fstest"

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

// wholeVCL adds to an example what its page leaves to the reader. The page's
// first example is passed as first.
func wholeVCL(p page, first, example string) string {
	switch {
	case p.path == "docs/legacy-vcl.md" || strings.HasPrefix(example, "vcl "):
		return example
	case p.path == "docs/invalidation.md" && example == first:
		example += "sub vcl_recv { call report; }\n"
	case p.path == "docs/invalidation.md":
		example = first + example
	case !subroutine.MatchString(example):
		example = `import cookie; import invalidate; acl purgers { "::1"; }
			sub vcl_recv { if (client.ip ~ purgers) {` + example + "} }"
	}
	if !backendLine.MatchString(example) {
		example = "backend default none;\n" + example
	}
	return "vcl 4.1;\n" + example
}

func TestVCLCompiles(t *testing.T) {
	compiled := 0
	for _, p := range readPages(t) {
		first := ""
		for _, b := range p.blocks {
			if b.language != "vcl" {
				continue
			}
			if first == "" {
				first = b.text
			}
			source := vcl.Source{Name: p.path, Text: wholeVCL(p, first, b.text)}
			if _, err := vcl.Compile(source, vcl.Options{Loader: syntax.Loader{FS: fstest.MapFS{}}, Resolver: anyHost{}}); err != nil {
				t.Errorf("%s:%d: %v", p.path, b.line, err)
			}
			compiled++
		}
	}
	if compiled == 0 {
		t.Error("no VCL was found")
	}
}
