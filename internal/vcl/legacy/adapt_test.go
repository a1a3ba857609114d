package legacy_test

import (
	"fmt"
	"strings"
	"testing"

	"cached/internal/modules"
	"cached/internal/vcl"
	"cached/internal/vcl/legacy"
	"cached/vmod"
)

func compile(source string) (*vcl.Program, error) {
	return vcl.Compile(vcl.Source{Name: "old.vcl", Text: source}, vcl.Options{Modules: modules.Builtin()})
}

const (
	origin = `backend default { .host = "127.0.0.1"; } `
	vcl40  = "vcl 4.0; " + origin
	vcl41  = "vcl 4.1; " + origin

	ttlInC = `C{
		const char *life;
		const struct gethdr_s name = { HDR_BERESP, "\006X-Ttl:" }; /* set by the application */
		life = VRT_GetHdr(ctx, &name);
		VRT_l_beresp_ttl(ctx, atoi(life));
	}C`
)

func TestLoadsWithWarning(t *testing.T) {
	for _, c := range []struct{ source, warning, becomes string }{
		{origin, "read as VCL for Varnish 3", "vcl 4.0;"},
		{origin + `acl a { "10.0.0.1"/8; }`, "Unused acl a", "-pedantic"},
		{origin + `sub vcl_backend_response {}`, "started with: vcl 4.0;", "vcl 4.0;"},
		{origin + `sub vcl_recv { set req.http.a = local.socket; }`, "started with: vcl 4.1;", "local.socket"},
		{`import std; ` + vcl41, "started with: vcl 4.1;", "import std"},
		{vcl41 + `sub stale { return (miss); } sub vcl_hit { call stale; }`, "return (miss) in vcl_hit", "return (miss)"},
		{vcl40 + `sub vcl_hit { return (fetch); }`, "return (fetch) in vcl_hit", "return (fetch)"},
		{vcl40 + `sub vcl_recv { rollback; }`, "std.rollback(req)", "std.rollback(req);"},
		{vcl40 + `import std; sub vcl_backend_response {` + ttlInC + `}`, "seconds in the header X-Ttl", "std_module.duration(regsub(beresp.http.X-Ttl,"},
		{origin + `sub vcl_fetch { C{ char *t; t = VRT_GetHdr(sp, HDR_BERESP, "\002A:"); VRT_l_beresp_ttl(sp, atoi(t)); }C }`, "header A", "beresp.http.A,"},
		{vcl40 + `import softpurge; sub vcl_hit { softpurge.softpurge(); }`, "replaced by purge", "softpurge.soft();"},
		{vcl40 + `import boltsort as b; sub vcl_recv { set req.url = b.sort(req.url); }`, "now std.querysort()", "b.querysort(req.url)"},
		{origin + `import ipcast; sub vcl_recv { set req.http.a = ipcast.ip(req.http.b, "192.0.2.1"); }`, "now std.ip()", "false)"},
		{vcl41 + `import cookie; sub vcl_recv { cookie.filter_except("a"); }`, "now cookie.keep()", `cookie.keep("a");`},
		{origin + `sub vcl_fetch { set beresp.saintmode = 9s; }`, "saintmode is ignored", "vcl_backend_response"},
		{origin + `sub vcl_fetch { set obj.prefetch = -9s; }`, "prefetch is ignored", "vcl_backend_response"},
		{vcl40 + `sub vcl_recv { set req.http.a.b = req.http.c.lower(); }`, "a dot in its name", "req.http.a.b = req.http.c.lower()"},
		{vcl40 + `backend b none; sub vcl_backend_response { if (beresp.backend.name != b && beresp.backend == b) {} }`, "for its name", `!= "" + b && beresp.backend == b`},
		{origin + `sub vcl_discard { discard; }`, "vcl_discard is never called", "vcl 4.0;"},
	} {
		program, err := compile(c.source)
		if err != nil {
			t.Errorf("%s\n%v", c.source, err)
			continue
		}
		if !strings.Contains(program.Warnings(), c.warning) {
			t.Errorf("%s\nwarns: %s\nwant: %s", c.source, program.Warnings(), c.warning)
		}
		expectAdapted(t, c.source, c.becomes)
	}
}

func expectAdapted(t *testing.T, source string, want ...string) {
	t.Helper()
	tree := parse(t, source)
	if _, err := legacy.Adapt(tree, nil); err != nil {
		t.Fatal(err)
	}
	for _, text := range want {
		if got := format(tree); !strings.Contains(got, text) {
			t.Errorf("%s\nbecomes:\n%s\nwant: %s", source, got, text)
		}
	}
}

func TestLoadsInSilence(t *testing.T) {
	for source, becomes := range map[string][]string{
		vcl40 + `acl ban { "::1"; } sub vcl_recv { if (client.ip ~ ban) { ban("req.url ~ /"); } }`: {"acl ban_acl", "~ ban_acl", "\tban("},
		vcl40 + `import purge; acl purge { "::1"; } acl purge_acl { "::2"; }
			sub vcl_hit { if (client.ip ~ purge && server.ip !~ purge_acl) { purge.hard(); } }`: {"client.ip ~ purge_acl2", "purge.hard()"},
		`vcl 4.0; sub web { set req.backend_hint = web; } probe web {} backend web { .host = "::1"; .probe = web; }
			acl web { "::1"; } sub vcl_recv { if (client.ip ~ web) { call web; } }`: {"hint = web;", "~ web_acl", "call web_sub;"},
		origin + `acl vcl_recv { "::1"; } sub vcl_recv { if (client.ip ~ vcl_recv) { error 403; } }`:    {"sub vcl_recv {", "~ vcl_recv_acl"},
		`backend b { .host = "::1"; .probe = later; } probe later {} sub vcl_recv { log "a" req.url; }`: {`std.log("a" + req.url);`},
		origin + `sub vcl_fetch { set req.backend = default; }`:                                         {"set bereq.backend = default;"},
		`vcl 4.1; backend default { .host = "0:0"; }`:                                                   nil,
		`vcl 4.1; backend default { .host = "0"; .port = "8080"; }`:                                     nil,
		`vcl 4.1; backend default { .host = "0::1"; }`:                                                  nil,
		vcl41 + `sub vcl_miss { return (fetch); }`:                                                      {"return (fetch)"},
	} {
		program, err := compile(source)
		if err != nil {
			t.Errorf("%s\n%v", source, err)
			continue
		}
		if program.Warnings() != "" {
			t.Errorf("%s\nwarns: %s", source, program.Warnings())
		}
		expectAdapted(t, source, becomes...)
	}
}

func TestStaysRefused(t *testing.T) {
	inC := func(old, changed string) string {
		return vcl40 + "sub vcl_backend_response {" + strings.Replace(ttlInC, old, changed, 1) + "}"
	}
	for source, want := range map[string]string{
		"":                                       "No backends",
		inC("atoi(life));", "atoi(life)); f();"): "Inline-C not allowed",
		inC("atoi(life)", "atoi(other)"):         "Inline-C not allowed",
		inC("life = ", "inet_pton(AF_INET, life, VRT_r_client_ip(ctx));"): "seems to replace client.ip",
		vcl41 + `sub vcl_recv { unset req.http.a.b; }`:                    "Symbol not found",
		vcl41 + `sub vcl_recv { if (req.url ~ "[a-\w]") {} }`:             "Regexp compilation error",
		inC(`\006`, `\005`):                                          "Inline-C not allowed",
		vcl41 + `acl ban { "::1"; }`:                                 "Name ban must have type",
		vcl40 + `acl ban {} acl ban {}`:                              "redefined",
		vcl40 + `sub vcl_recv { return (miss); }`:                    `Invalid return "miss"`,
		origin + `sub vcl_hit { if (client.ip ~ purge) { purge; } }`: "Undefined acl purge",

		origin + "sub vcl_recv {\n#FASTLY recv\nunset req.http.a:b; }":         `Fastly's VCL, since it has "#FASTLY recv"`,
		"table moved { \"/a\": \"/b\" }":                                       `Fastly's VCL, since it has "table moved {"`,
		origin + "sub vcl_recv {\n declare local var.a STRING; }":              "Fastly's VCL",
		origin + "sub vcl_recv {\n if (req.url.ext == \"a\") { error 404; } }": "Fastly's VCL",
	} {
		if _, err := compile(source); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\nerror: %v\nwant: %s", source, err, want)
		}
	}
}

func TestPatternsOfPCRE(t *testing.T) {
	for pattern, want := range map[string]string{
		`^[\w-.]+\w-a$`:         `^[\w\-.]+\w-a$`,
		`[^][:alnum:]-_a-c\-]`:  `[^][:alnum:]\-_a-c\-]`,
		`\ipad[\y\\y]\\i\Q\i\E`: `ipad[y\\y]\\i\Q\i\E`,
		`[\w-]`:                 "",
		`[\\d-z]`:               "",
	} {
		for _, use := range []string{`if (req.url !~ "%s") {}`, `set req.url = regsuball(req.url, "%s", "");`} {
			program, err := compile(vcl41 + "sub vcl_recv {" + fmt.Sprintf(use, pattern) + "}")
			if err != nil {
				t.Fatal(err)
			}
			_, got, _ := strings.Cut(program.Warnings(), "as it was then: ")
			if got, _, _ = strings.Cut(got, "\n"); got != want {
				t.Errorf("%s is read as %q, want %q", pattern, got, want)
			}
		}
	}
}

func TestFastlyIsNotBlamedForProse(t *testing.T) {
	_, err := compile(vcl41 + "\n# like fastly.ff\nsub vcl_recv { set req.urk = \"fastly.net\"; }")
	if err == nil || strings.Contains(err.Error(), "Fastly") {
		t.Errorf("error: %v", err)
	}
}

func TestOwnModuleKeepsItsName(t *testing.T) {
	tree := parse(t, vcl40+"import softpurge; sub vcl_hit { softpurge.softpurge(); }")
	own := map[string]func() *vmod.Module{"softpurge": func() *vmod.Module { return nil }}
	if warnings, err := legacy.Adapt(tree, own); err != nil || len(warnings) > 0 || !strings.Contains(format(tree), "softpurge.softpurge()") {
		t.Errorf("Adapt = %q, %v:\n%s", warnings, err, format(tree))
	}
}

func TestWarningsAreBounded(t *testing.T) {
	var source strings.Builder
	for i := range 100 {
		fmt.Fprintf(&source, "sub vcl_backend_response { %s }", strings.Replace(ttlInC, "Ttl", fmt.Sprintf("%03d", i), 1))
	}
	if warnings, err := legacy.Adapt(parse(t, vcl40+source.String()), nil); err != nil || len(warnings) != 50 {
		t.Errorf("%d warnings, %v", len(warnings), err)
	}
}
