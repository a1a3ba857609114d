package main

import (
	"strings"
	"testing"
)

func TestComplete(t *testing.T) {
	d := startDaemon(t)
	r, err := (&options{addresses: []string{d.address}, secretFile: d.secretFile, timeout: "off"}).connect()
	if err != nil {
		t.Fatal(err)
	}
	server := r.servers[0]
	defer server.disconnect()

	for text, want := range map[string]string{
		"ban":                        "ban |ban.now |banner ",
		"ban.u":                      "ban.url ",
		"help  vcl.":                 "vcl.list |vcl.show |vcl.use ",
		"zzz":                        "",
		"ban req.":                   "req.http.|req.url ",
		"ban.now -j obj.l":           "obj.last_hit ",
		"ban req.url ":               "!= |!~ |== |~ ",
		"ban obj.ttl >":              "> |>= ",
		"ban obj.ttl > ":             "",
		"ban obj.ttl > -":            "",
		`ban req.url == "a b" `:      "&& ",
		`ban req.url == "a `:         "",
		"ban req.url ~ a && obj.s":   "obj.status ",
		"param.set ban_":             "ban_dups |ban_lurker_age ",
		"param.show -l d":            "default_ttl ",
		"param.set default_ttl ":     "",
		"param.show -":               "-j |-l ",
		"vcl.show -":                 "-v ",
		"log -d -g r":                "raw |request ",
		"log -i RespSt":              "RespStatus ",
		"cache.top -j m":             "misses ",
		"ban.log --kind f":           "flush ",
		"cache.list --limit 5 obj.s": "obj.status ",
		"vcl.use ":                   "blue |boot ",
		"vcl.discard blue bo":        "boot ",
		"vcl.state boot w":           "warm ",
		"backend.set_health ":        "boot.default ",
		"backend.set_health * s":     "sick ",
	} {
		head, candidates := complete(server, text)
		if got := strings.Join(candidates, "|"); got != want || head != text[:strings.LastIndex(text, " ")+1] {
			t.Errorf("%q: got %q after %q, want %q", text, got, head, want)
		}
	}
}
