//go:build compat

package compat_test

import (
	"slices"
	"strings"
	"testing"

	"cached/internal/test/rig"
)

// groups returns the paragraphs of a log, in an order that does not depend on when each was complete.
func groups(log string) []string {
	return slices.Sorted(strings.SplitSeq(strings.TrimRight(log, "\n"), "\n\n"))
}

func TestCompatLogCommandEqualsVarnishlog(t *testing.T) {
	t.Parallel()
	s := startCached(t, startSite(t)+`sub vcl_recv { if (req.url == "/again" && req.restarts == 0) { return (restart); } }`, "-p", "vsl_mask=-CLI")
	s.visitAll(t)
	s.visit(t, "/again")
	queries := []string{
		"*", "RespStatus == 403", "RespStatus!=200 or Hit", `ReqURL ~ "^/p" and not BerespStatus`, "{2}BereqURL", "{3+}Begin", `{1-}ReqURL eq "/again"`,
		"*Header:cache-control ~ 3600", "Req*,Bereq*:Host[1] eq example.test", "ReqAcct[5] > 16", "Timestamp:Resp[2] >= 0.0", "Timestamp:Resp[2] > 0", "TTL[2] == 3600",
		"vxid < 3", `VCL_Log !~ 'page|pass'`, "vcl_call ne RECV and (Link[3] eq esi or Link[3] eq pass)", "ReqURL == 0", "Hit\nSessClose",
	}
	matched := 0
	for _, grouping := range []string{"raw", "vxid", "request", "session"} {
		for _, query := range queries {
			theirs := s.tool(t, "varnishlog", "-d", "-g", grouping, "-q", query)
			ours := run(t, rig.Shipped.Path(t, "cacheadm"), "-n", s.workDir, "-t", "60", "log", "-d", "-g", grouping, "-q", query)
			if !slices.Equal(groups(ours), groups(theirs)) {
				t.Fatalf("-g %s -q %q: %s", grouping, query, difference(strings.Split(ours, "\n"), strings.Split(theirs, "\n")))
			}
			matched += min(len(theirs), 1)
		}
	}
	if matched < 2*len(queries) {
		t.Errorf("only %d queries found anything", matched)
	}
}
