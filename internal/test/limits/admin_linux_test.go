package limits

import (
	"fmt"
	"strings"

	"cached/internal/audit"
	"cached/internal/base/pace"
	"cached/internal/invalidate"
	"cached/internal/refill"
	"cached/proto"
)

var adminProbes = map[string]probe{
	// Without a secret, no connection runs out of time to log in.
	"Admin connections": {args: []string{"-S", "none"}, memory: 256 * mib, try: func(s *site, n int) string {
		const ours = 2 // those that every site has
		for ours+len(s.held) < n {
			c, greeting := s.connectAdmin()
			if greeting.Status != proto.StatusOK {
				return greeting.refusal()
			}
			s.held = append(s.held, c.conn)
		}
		return ""
	}},
	"Time to log in, except with -M":          declared("cli/server.go", "loginTimeout"),
	"Failed logins from one address, at once": declared("cli/logins.go", "failedLoginBurst"),
	"Admin line before login": {far: mib, try: func(s *site, n int) string {
		c, _ := s.connectAdmin()
		return c.ask("ping" + strings.Repeat(" ", n-len("ping"))).refusal()
	}},
	"Admin line": {memory: 256 * mib, try: func(s *site, n int) string {
		return s.logIn().ask(fill(n, "ban req.url == ", "")).refusal()
	}},
	"Here-document": {memory: 256 * mib, try: func(s *site, n int) string {
		return s.logIn().ask(fmt.Sprintf("vcl.inline v%d << EOF\n%sEOF", n, fill(n, s.preamble()+"#", "\n"))).refusal()
	}},
	"Words in a command": {far: 4_000_000, try: func(s *site, n int) string {
		return s.admin.ask("tag.purge" + strings.Repeat(" a", n-1)).refusal()
	}},
	"Admin reply": {lowered: 64 * kib, slack: 1, try: func(s *site, n int) string {
		s.accepted(s.loadFile(fill(n, s.preamble()+"#", "\n")).refusal())
		return s.admin.ask("vcl.show " + s.latestVCL()).refusal()
	}},
	"Time to read an admin reply":     declared("cli/server.go", "writeTimeout"),
	"Scrapes of the metrics at once":  declared("internal/observe/metrics/metrics.go", "maxScrapes"),
	"Connections to the metrics port": declared("internal/daemon/sockets.go", "maxScrapeConns"),
	"Credentials":                     declared("internal/daemon/credentials.go", "maxCredentials"),

	// The tests of package api reach these.
	"Connections to the API":                               declared("internal/api/serve.go", "maxConnections"),
	"Head of an API request":                               declared("internal/api/serve.go", "maxHead"),
	"Body of an API request":                               declared("internal/api/body.go", "maxBody"),
	"URLs, prefixes and bans in an API request":            declared("internal/api/invalidations.go", "maxTargets"),
	"Time to send an API request, or to read its response": declared("internal/api/serve.go", "transferTimeout"),

	"Backends and other groups of counters that varnishstat sees": declared("internal/varnish/shm/counters.go", "maxMirrors"),
}

var banProbes = map[string]probe{
	"Conditions in a ban": {far: 50_000, try: func(s *site, n int) string {
		return s.admin.ask("ban req.url ~ a" + numbered(n-1, " && req.url ~ a#")).refusal()
	}},
	"Size of a ban, or tags in a purge": {pass: func(s *site, _ int) string {
		for _, command := range []string{
			"tag.purge " + numbered(200_000, "a# ") + "last",
			"ban obj.status == 200" + numbered(1000, " && obj.http.xkey != #"+fill(4*kib, "", "")),
		} {
			url := s.origin.add(page("", "xkey: last\r\n"))
			s.accepted(s.get(url).refusal())
			s.do(command)
			s.accepted(unless(!s.get(url).isHit(), "not invalidated"))
		}
		return ""
	}},
	"Memory of the ban list, whatever the number of bans": {pass: func(s *site, percent int) string {
		// While this object is never asked for, no ban on a request's header can go.
		s.accepted(s.get("/").refusal())
		const each = 64 * kib
		add := func(from, size int) {
			s.admin.run(numbered(size/each, fill(each, fmt.Sprint("ban req.http.A == ", from, "-#"), "\n")))
		}
		// A ban may take up to twice its text.
		allowed := storeSize * percent / 100
		add(0, allowed*2/5)
		s.accepted(unless(s.counter("bans_collapsed") == 0, "collapsed early"))
		add(1, allowed*3/5+each)
		return unless(s.counter("bans_collapsed") == 0, "collapsed")
	}},
	"Connections that read the log": {try: func(s *site, n int) (refusal string) {
		for range n {
			c := s.logIn()
			defer c.Close()
			c.send(strings.NewReader("log.open\n"))
			refusal = c.receive().refusal()
			defer c.run("log.close\n")
		}
		return refusal
	}},
	"Query of the command log": {try: func(s *site, n int) string {
		s.admin.send(strings.NewReader("log -d -q \"" + fill(n, "ReqURL eq ", "") + "\"\n"))
		return s.admin.receive().refusal()
	}},
	"Objects on a page of cache.list": {try: func(s *site, n int) string {
		s.admin.send(strings.NewReader(fmt.Sprintf("cache.list --limit %d\n", n)))
		return s.admin.receive().refusal()
	}},
	"Entries of one kind in ban.log": {try: func(s *site, n int) string {
		s.admin.run(fmt.Sprintf("tag.purge first%d\n", n) + numbered(n-1, "tag.purge a#\n"))
		return unless(strings.Contains(s.do(fmt.Sprint("ban.log ", n)), fmt.Sprint("first", n)), "dropped")
	}},
	"Text of an entry in ban.log": {try: func(s *site, n int) string {
		tag := fill(n, "", "z")
		s.do("tag.purge " + tag)
		return unless(strings.Contains(s.do("ban.log"), tag), "cut short")
	}},
	"Length of a hold": {try: func(s *site, n int) string {
		return s.admin.ask(fmt.Sprintf("tag.purge --hold %dms a", (n+999_999)/1_000_000)).refusal()
	}},
	"Memory of holds, at about 500 bytes each":                           declared("internal/engine/chores.go", "maxHoldBytes"),
	"Memory of the pages awaiting a refill, at about 250 bytes each":     declared("internal/engine/chores.go", "maxRefillBytes"),
	"Search for the pages of another node's refill":                      exported(invalidate.SearchPatience),
	"Refills listed after their end":                                     exported(refill.KeptJobs),
	"Refreshes, refills or fetches of an audit that wait for the origin": exported(pace.MaxUnderWay),
	"Sample of an audit, on each node": {try: func(s *site, n int) string {
		return s.admin.ask(fmt.Sprint("cache.audit --sample ", n)).refusal()
	}},
	"Body that an audit compares":                   exported(audit.MaxBody),
	"Stale pages that an audit keeps, on each node": exported(audit.MaxPages),
	"Objects awaiting a refresh":                    declared("cache/refresh.go", "maxRefresh"),

	"Invalidations waiting to reach the cluster": {args: clusterInLargeStore, memory: 256 * mib, try: func(s *site, n int) string {
		// Each waits for a commit, which only those on different connections share.
		conns := make([]*adminConn, 32)
		for i := range conns {
			conns[i] = s.logIn()
			defer conns[i].Close()
		}
		missing := n - s.counter("CLUSTER.outbox")
		for i, c := range conns {
			c.send(strings.NewReader(numbered((missing+i)/len(conns), "tag.purge a#\n")))
		}
		for i, c := range conns {
			for range (missing + i) / len(conns) {
				s.accepted(c.receive().refusal())
			}
		}
		return unless(s.counter("CLUSTER.outbox") == n, "collapsed")
	}},
	"Size of those invalidations": {args: clusterInLargeStore, memory: 256 * mib, slack: mib, try: func(s *site, n int) string {
		const each = 256 * kib
		s.admin.run(numbered(n/each-s.counter("CLUSTER.outbox"), "tag.purge #"+fill(each, "", "")+"\n"))
		return unless(s.counter("CLUSTER.outbox") == n/each, "collapsed")
	}},
}

// clusterInLargeStore keeps the outbox's share of -s above its own limits.
var clusterInLargeStore = append([]string{"-s", "malloc,512m"}, cutOff...)

// cutOff names as the cluster a server that never speaks NATS.
var cutOff = []string{"--cluster", "nats://" + originAddress}

var logProbes = map[string]probe{
	// A record ends in a NUL, which counts.
	"Record in the transaction log": {try: func(s *site, n int) string {
		start := fmt.Sprint("/", n)
		url := fill(n-1, start, "z")
		s.accepted(s.get(url).refusal())
		s.awaitLog(start + "a")
		return unless(s.logged(url), "cut short")
	}},
	"Access log waiting to be written": declared("internal/observe/accesslog/log.go", "maxBacklog"),
}
