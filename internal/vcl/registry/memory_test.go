package registry

import (
	"strings"
	"testing"

	"cached/memory"
)

func TestVCLsKeepToTheBudget(t *testing.T) {
	f, budget := newFixture(t), memory.New(2<<20)
	f.config.Memory = func() *memory.Budget { return budget }
	large := "sub vcl_deliver {" + strings.Repeat("unset resp.http.a;", 1500) + "}"
	f.must(f.load("first", ""), f.use("first"))
	before := budget.Used(memory.VCLs)
	f.must(f.load("a", large))
	if err := f.load("b", large); err == nil || !strings.Contains(err.Error(), "give -s more memory") {
		t.Errorf("a VCL too many: %v", err)
	}
	f.must(f.discard("a"))
	if after := budget.Used(memory.VCLs); before == 0 || after != before {
		t.Errorf("%d bytes were charged before, and %d are after", before, after)
	}
	f.must(f.load("b", large))
}
