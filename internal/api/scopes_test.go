package api_test

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"cached/cli"
	"cached/internal/admin"
	"cached/internal/api"
	"cached/internal/test/watch"
	"cached/proto"
)

// These are stated apart from the table, so that no command gets a narrow scope unnoticed.
const (
	openCommands = "auth exit help ping quit"
	readCommands = openCommands + ` backend.list ban.list ban.log ban.test banner cache.explain cache.list cache.show cache.top
		cluster.status debug.listen_address log log.close log.open log.read param.show pid purge.list stats status storage.list
		tls.cert.list vcl.deps vcl.list vcl.symtab cache.audit.report hold.list refill.list`
	invalidateCommands = readCommands + ` ban ban.now ban.soft ban.url cluster.sync purge purge.url tag.purge url.purge
		cache.audit cache.audit.stop refill.stop`
)

func among(names, name string) bool { return slices.Contains(strings.Fields(names), name) }

func TestEveryCommandWithEveryScope(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	for _, command := range admin.Commands() {
		if command.Scope == "" {
			t.Errorf("%s declares no scope", command.Name)
		}
		// An unknown flag and too many arguments keep a command that is allowed from doing anything.
		harmless := command.Name + " --no-such-flag" + strings.Repeat(" x", 8)
		for scope, allowed := range map[cli.Scope]bool{
			cli.ScopeRead: among(readCommands, command.Name), cli.ScopeInvalidate: among(invalidateCommands, command.Name), cli.ScopeAdmin: true,
		} {
			ask := s.logIn(scope)
			if allowed {
				ask(harmless, "10[456] ")
			} else {
				ask(command.Name, fmt.Sprintf("107 Not allowed: %s needs the scope %s, and the credential %s has %[3]s", command.Name, command.Scope, scope))
			}
			if listed := strings.Contains(ask("help -a", "200 "), command.Syntax+"\n"); allowed && !listed {
				t.Errorf("help does not offer %s to %s", command.Name, scope)
			}
		}

		conn, err := net.Dial("tcp", s.admin)
		check(t, err)
		_, err = fmt.Fprintln(conn, harmless)
		check(t, err)
		_, _ = proto.ReadReply(conn)
		reply, err := proto.ReadReply(conn)
		if exists := reply.Status != proto.StatusUnknown; err != nil || exists != among(openCommands, command.Name) {
			t.Errorf("%s without a login: %+v, %v", command.Name, reply, err)
		}
		conn.Close()
	}
	s.logIn(cli.ScopeRead)("status", "200 Child in state running")
}

func TestEveryRouteWithEveryScope(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	for _, route := range api.Routes() {
		line, reads := route.Method+" "+variable.ReplaceAllString(route.Path, "x"), route.Method == http.MethodGet
		s.removes(nil, []string{"x/"}, func() {
			s.call(line, `{"tags": ["all"]}`, "401 ")
			s.call(line, `{"tags": ["all"]}`, "401 ", "Authorization: Basic "+tokenOf(cli.ScopeAdmin))
			if !reads {
				s.call(line, `{"tags": ["all"]}`, "403 .*needs the scope invalidate", bearer(cli.ScopeRead))
			}
		})
		for _, scope := range cli.Scopes() {
			if reads || scope != cli.ScopeRead {
				s.call(line, "", "(200|400|409) ", bearer(scope))
			}
		}
		if route.KeyHeader != "" {
			s.call(line, "", "(200|400) ", route.KeyHeader+": "+tokenOf(cli.ScopeInvalidate))
		}
	}
	s.call("GET /nowhere", "", "401 ")
	s.call("GET /nowhere", "", "404 ", bearer(cli.ScopeRead))
	s.call("PUT /v1/invalidations", "", "405 .*POST or GET", bearer(cli.ScopeAdmin))
	s.call("GET /v1/status?access_token="+tokenOf(cli.ScopeRead), "", "401 ")
	s.call("GET /v1/status", "", "401 ", bearer(cli.ScopeRead)+"x")

	logs := s.log.String() + s.logIn(cli.ScopeAdmin)("log -d -g raw --credentials", "200 ")
	if strings.Contains(logs, tokenOf("")) || !strings.Contains(logs, "API authentication failed") {
		t.Errorf("the logs have a token, or lack the failed login:\n%s", logs)
	}
}

func TestCredentialsFollowTheirFiles(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	ask, old := s.logIn(cli.ScopeInvalidate), bearer(cli.ScopeInvalidate)
	ask("ban req.url == /a", "200 ")
	s.invalidate(`{"tags": ["a"]}`, "200 ")
	s.logIn(cli.ScopeRead)("ban.log", `200 .* invalidate@127.0.0.1:\d+ +tag.purge .* invalidate@127.0.0.1:\d+ +ban `)

	const saved = "\ufeff another-long-enough-token\r\n"
	s.write("invalidate", saved)
	ask("ban req.url == /b", "500 Not run: the credential invalidate was replaced")
	s.call("GET /v1/status", "", "401 ", old)
	s.call("GET /v1/status", "", `200 .*"credential":"invalidate"`, "Authorization: bearer another-long-enough-token")
	for secret, admitted := range map[string]bool{saved: true, "another-long-enough-token": true, tokenOf(cli.ScopeInvalidate) + "\n": false} {
		if _, err := s.dial(secret); (err == nil) != admitted {
			t.Errorf("logging in with %q: %v", secret, err)
		}
	}

	s.write("invalidate", " \n")
	if _, err := s.dial(" \n"); err == nil {
		t.Error("a blank file admits")
	}
	check(t, os.Remove(filepath.Join(s.dir, "invalidate")))
	s.call("GET /v1/status", "", "401 ", "Authorization: Bearer another-long-enough-token")
	s.write("invalidate", tokenOf(cli.ScopeInvalidate))
	s.call("GET /v1/status", "", "200 ", old)
}

// Plug-ins also send their key to the site, with the PURGE of a page.
func TestTheLogGivesNoReaderAWiderToken(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	var headers []string
	for _, route := range api.Routes() {
		if line := route.KeyHeader + ": key-in-" + route.KeyHeader; route.KeyHeader != "" && !slices.Contains(headers, line) {
			headers = append(headers, line)
		}
	}
	s.send("PURGE", "http://"+s.address+"/page", "", append(headers, "Connection: close")...)
	read := s.logIn(cli.ScopeRead)
	watch.Until(t, "the log has the request", func() bool { return strings.Contains(read("log -d", "200 "), "Fastly-Key") })
	if log := read("log -d", "200 "); strings.Contains(log, "key-in-") {
		t.Errorf("the log shows a key: %s", log)
	}
}

func TestOnlyAdminSeesVisitorsCredentials(t *testing.T) {
	t.Parallel()
	const secret = "s3cretS3CRET12345678"
	s := newSite(t, `
		sub vcl_recv {
			if (req.method == "PURGE" && req.http.X-Pass != "`+secret+`") { return (synth(403)); }
			if (req.method == "BAN") { ban("req.url ~ " + req.url); return (synth(200)); }
			set req.http.Accept-Language = regsub(req.http.Cookie, "id=", "");
			return (hash);
		}
		sub vcl_hash { if (req.url ~ "^/other") { return (lookup); } }
		sub vcl_backend_response {
			if (bereq.url !~ "^/audited") { set beresp.http.Set-Cookie = "id=`+secret+`"; }
			return (deliver);
		}`)
	s.visit("x/page?token=" + secret + "|Cookie: id=" + secret + "|Authorization: Bearer " + secret)
	s.visit("x/other?token=" + secret)
	s.visit("x/stale?token=" + secret)
	s.visit("x/audited?token=" + secret)
	s.visit("x/plain")
	full := s.logIn(cli.ScopeAdmin)
	full("ban req.http.cookie == a"+secret, "200 ")
	full("ban req.url == /gone?session="+secret, "200 ")
	full("ban req.http.X-Api-Key ~ ("+secret, "106 ")
	full("vcl.show", "200 ")
	s.frozen.Store(true)
	// A page with a token is not fetched again, so no report has it.
	full("cache.audit --rate 500 --wait 50s req.url ~ ^/audited", `200 Audit: done.*Stale: 0 of 0 .* 1 skipped\n$`)
	full("ban --hold 1h --refill req.url == /stale?token="+secret, "200 ")
	watch.Until(t, "the log has the requests", func() bool { return strings.Contains(full("log -d", "200 "), "/plain") })

	for _, line := range []string{
		"ban.list", "ban.log", "ban.log -j", "cache.list", "cache.list -j", "cache.show x /plain", "cache.explain -j x/other",
		"cache.explain -X PURGE x/", "ban.test obj.status == 200", "log -d -g raw", "hold.list", "refill.list", "refill.list -j",
	} {
		full(line, "200 .*"+secret)
		for _, scope := range []cli.Scope{cli.ScopeRead, cli.ScopeInvalidate} {
			if got := s.logIn(scope)(line, "200 "); strings.Contains(got, secret) {
				t.Errorf("%s shows it to %s: %s", line, scope, got)
			}
		}
	}
	for _, target := range []string{"/v1/invalidations", "/v1/explain?url=x/other"} {
		s.call("GET "+target, "", "200 .*"+secret, bearer(cli.ScopeAdmin))
		if got := s.call("GET "+target, "", "200 ", bearer(cli.ScopeRead)); strings.Contains(got, secret) {
			t.Errorf("%s shows it: %s", target, got)
		}
	}

	// Nor can it be spelled out by asking what matches.
	read := s.logIn(cli.ScopeRead)
	read("log -d --credentials", "107 .*--credentials needs the scope admin")
	read("log.open --credentials", "107 ")
	read("cache.show x /page?token="+secret, `200 1 object .*Accept-Language: \(hidden\).*Set-Cookie: id=\(hidden\)`)
	read(`log -d -g raw -q "CLI ~ s3cret"`, "200 $")
	read("cache.explain -X BAN x/other?token=s3", "107 ")
	for _, expression := range []string{"req.url ~ token=s3", "obj.http.set-cookie ~ id=s3"} {
		full("ban.test "+expression, "200 [1-9]")
		read("ban.test "+expression, "200 0 objects")
		read("cache.list "+expression, "200 .*0 of 0 objects")
	}
	read("ban.test req.url ~ ^/plain", "200 1 object .*x/plain")
}
