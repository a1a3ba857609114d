//go:build compat

package compat_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"cached/internal/test/watch"
)

const siteVCL = `
sub vcl_recv {
	if (req.url ~ "^/pass") { return (pass); }
	if (req.url ~ "^/synth") { return (synth(403, "Keep out")); }
}
sub vcl_backend_response {
	set beresp.do_esi = bereq.url == "/esi";
	set beresp.do_stream = false;
	unset beresp.http.X-Private;
}
sub vcl_deliver {
	unset resp.http.Age; # its digits would count in ReqAcct
	set resp.http.X-Hits = obj.hits;
	std.log("delivered " + req.url);
}
sub vcl_synth {
	set resp.body = resp.reason;
	return (deliver);
}
`

// startSite returns a VCL for a site with one page of each kind.
func startSite(t *testing.T) string {
	return startOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=3600")
		w.Header().Set("Content-Type", "text/html")
		w.Header().Set("X-Private", "yes")
		if r.URL.Path == "/esi" {
			fmt.Fprint(w, `<p>before <esi:include src="/fragment"/> after</p>`)
		} else {
			fmt.Fprint(w, "content of "+r.URL.Path)
		}
	}) + siteVCL
}

// visit makes one request on a connection of its own, and waits until that
// session is in the log.
func (s *server) visit(t *testing.T, path string) {
	t.Helper()
	sessions := func() int { return strings.Count(s.tool(t, "varnishlog", "-d", "-g", "raw", "-i", "SessClose"), "\n") }
	before := sessions()
	conn, err := net.Dial("tcp", s.addresses[0])
	check(t, err)
	defer conn.Close()
	check(t, conn.SetDeadline(time.Now().Add(watch.Patience)))
	_, err = fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: example.test\r\nUser-Agent: tester\r\nConnection: close\r\n\r\n", path)
	check(t, err)
	_, err = io.Copy(io.Discard, conn)
	check(t, err)
	s.await(t, "the session's end in the log", func() bool { return sessions() > before })
}

// visitAll makes a miss, a hit, a pass, a synthetic response and an ESI page,
// which take four fetches.
func (s *server) visitAll(t *testing.T) {
	t.Helper()
	for _, path := range []string{"/page", "/page", "/pass", "/synth", "/esi"} {
		s.visit(t, path)
	}
	s.await(t, "the fetches in the log", func() bool {
		return strings.Count(s.tool(t, "varnishlog", "-d", "-b", "-i", "BereqAcct"), "BereqAcct") == 4
	})
}

// unstable lists what may differ between two runs of one daemon.
var unstable = []struct {
	pattern *regexp.Regexp
	stable  string
}{
	{regexp.MustCompile(`[ \t]+`), " "},
	{regexp.MustCompile(`\b\d+\.\d{6}\b`), "SECONDS"},
	{regexp.MustCompile(`\b\d{10}\b`), "EPOCH"},
	{regexp.MustCompile(`\w{3}, \d\d \w{3} \d{4} [\d:]{8} GMT`), "DATE"},
	{regexp.MustCompile(`127\.0\.0\.1 \d+`), "ADDRESS"},
	{regexp.MustCompile(`(?m)(SessOpen .*) \d+$`), "$1 FD"},
	{regexp.MustCompile(`(Backend(?:Open|Close)) \d+`), "$1 FD"},
	{regexp.MustCompile(`(SessClose \w+) [\d.]+`), "$1 SECONDS"},
	{regexp.MustCompile(`Age: \d+`), "Age: SECONDS"},
}

// records returns a log's lines without their unstable parts.
func records(log string) []string {
	for _, u := range unstable {
		log = u.pattern.ReplaceAllString(log, u.stable)
	}
	return strings.Split(log, "\n")
}

// difference lists the lines that only one side has, or returns "".
func difference(ours, theirs []string) string {
	// common[i][j] is the length of the longest subsequence of ours[i:] and theirs[j:].
	common := make([][]int, len(ours)+1)
	common[len(ours)] = make([]int, len(theirs)+1)
	for i, line := range slices.Backward(ours) {
		common[i] = make([]int, len(theirs)+1)
		for j, other := range slices.Backward(theirs) {
			common[i][j] = max(common[i+1][j], common[i][j+1])
			if line == other {
				common[i][j] = common[i+1][j+1] + 1
			}
		}
	}
	var report strings.Builder
	for i, j := 0, 0; i < len(ours) || j < len(theirs); {
		switch {
		case i < len(ours) && j < len(theirs) && ours[i] == theirs[j]:
			i, j = i+1, j+1
		case i < len(ours) && common[i][j] == common[i+1][j]:
			fmt.Fprintf(&report, "cached  %3d: %s\n", i+1, ours[i])
			i++
		default:
			fmt.Fprintf(&report, "Varnish %3d: %s\n", j+1, theirs[j])
			j++
		}
	}
	return report.String()
}

func TestCompatLogEqualsVarnish(t *testing.T) {
	t.Parallel()
	vcl := startSite(t)
	ours, theirs := startCached(t, vcl), startVarnish(t, vcl)
	for _, s := range []*server{ours, theirs} {
		s.do(t, "debug.xid", "1000")
		s.visitAll(t)
	}
	for _, view := range [][]string{
		{"varnishlog", "-g", "session"},
		{"varnishlog", "-g", "request", "-i", "Begin,Link,ReqURL,BereqURL,VCL_call,VCL_return,End"},
		{"varnishlog", "-g", "request", "-q", "RespStatus == 403 or {2+}ReqURL ~ fragment", "-i", "ReqURL"},
		{"varnishncsa", "-F", `%h %u "%r" %s %b %{User-Agent}i %{X-Hits}o %{Varnish:hitmiss}x %{Varnish:handling}x %{VSL:VCL_Log}x`},
		{"varnishncsa", "-b", "-F", `%h "%r" %s %b %I %{Cache-Control}o %{Varnish:side}x`},
	} {
		args := append([]string{"-d"}, view[1:]...)
		got, want := records(ours.tool(t, view[0], args...)), records(theirs.tool(t, view[0], args...))
		if len(want) < 4 {
			t.Errorf("%q shows too little of Varnish: %q", view, want)
		}
		if report := difference(got, want); report != "" {
			t.Errorf("%q differs:\n%s", view, report)
		}
	}
}

// The load waits for varnishlog after each burst, which is a fraction of the
// log's size, so that no record may be lost however slow the machine is.
func TestCompatLogWraps(t *testing.T) {
	t.Parallel()
	const bursts, clients, requests = 60, 4, 25
	s := startCached(t, startSite(t), "-l", "1m")
	follower := background(t, command(t, "varnishlog", s.toolArgs("-g", "raw")...))
	follower.await(t, "varnishlog's first record", func() bool {
		s.get(t, "/page", nil)
		return strings.Contains(follower.String(), "ReqURL")
	})
	for burst := range bursts {
		start := len(follower.String())
		var wg sync.WaitGroup
		for client := range clients {
			wg.Go(func() {
				for i := range requests {
					n := (burst*clients+client)*requests + i
					if _, err := s.fetch("/page", http.Header{"Serial": {serial(n)}}); err != nil {
						t.Error(err)
					}
				}
			})
		}
		wg.Wait()
		follower.await(t, "the burst in varnishlog", func() bool {
			return strings.Count(follower.String()[start:], "Serial: ") == clients*requests
		})
	}

	log := follower.String()
	record := regexp.MustCompile(`^ *\d+ [A-Z][A-Za-z_]+ +[bc-] [ -~]*\n$`)
	seen := map[int]bool{}
	for line := range strings.Lines(log[:strings.LastIndexByte(log, '\n')+1]) {
		if !record.MatchString(line) && !strings.Contains(line, " CLI ") {
			t.Fatalf("malformed record %q", line)
		}
		if _, value, ok := strings.Cut(line, "Serial: "); ok {
			n, _ := strconv.Atoi(strings.TrimRight(value, "x\n"))
			if seen[n] || value != serial(n)+"\n" {
				t.Fatalf("repeated or damaged record %q", line)
			}
			seen[n] = true
		}
	}
	watch.Until(t, "the log to have wrapped five times", func() bool { return s.counter(t, "MAIN.shm_cycles") >= 5 })
}

// serial varies in length, so that the log's end falls anywhere in a record.
func serial(n int) string { return strconv.Itoa(n) + strings.Repeat("x", n%211) }
