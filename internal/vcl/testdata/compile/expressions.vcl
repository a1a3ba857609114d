sub vcl_recv { set req.url = ; } # error: Unknown token ';' when looking for STRING
---
sub vcl_recv { if (== 1) {} } # error: Unknown token '==' when looking for BOOL
---
sub vcl_recv { if (-1 < 0) {} } # error: Unknown token '-' when looking for BOOL
---
sub vcl_recv { if (!!true) {} } # error: Unknown token '!' when looking for BOOL
---
sub vcl_recv { set req.ttl = 1; } # error: Expression has type INT, expected DURATION
---
sub vcl_recv { set req.ttl = 1 day; } # error: Unknown duration unit 'day'
---
sub vcl_recv { if (1.5) {} } # error: Expression has type REAL, expected BOOL
---
sub vcl_recv { if (!now) {} } # error: '!' must be followed by BOOL, found TIME.
---
sub vcl_recv { if (now && true) {} } # error: '&&' must be preceeded by BOOL, found TIME.
---
sub vcl_recv { if (true || client.ip) {} } # error: '||' must be followed by BOOL, found IP.
---
sub vcl_recv { if (req.url == 1) {} } # error: Comparison of different types: STRING '==' INT
---
sub vcl_recv { if (req.restarts == 1.0) {} } # error: Comparison of different types: INT '==' REAL
---
sub vcl_recv { if (req.restarts ~ "1") {} } # error: Operator ~ not possible on INT
---
sub vcl_recv { if (true < false) {} } # error: Operator < not possible on BOOL
---
sub vcl_recv { if (:AA==: == :AA==:) {} } # error: Operator == not possible on BLOB
---
sub vcl_recv { if (1 < 2 < 3) {} } # error: Expected ')' got '<'
---
sub vcl_recv { set req.ttl = 1s + 1; } # error: DURATION + INT not possible.
---
sub vcl_recv { set req.ttl = 2 * 1s; } # error: INT * DURATION not possible.
---
sub vcl_recv { set req.url = "a" - "b"; } # error: STRING - STRING not possible.
---
sub vcl_recv { set req.url = "a" * 2; } # error: Operator * not possible on type STRING.
---
sub vcl_recv { set req.url = now / 2; } # error: Operator / not possible on type TIME.
---
sub vcl_recv { set req.url = 1.5 % 2; } # error: Operator % only possible on INT.
---
sub vcl_recv { if (now + now > now) {} } # error: TIME + TIME not possible.
---
sub vcl_synth { set resp.body = 1 + "a"; } # error: INT + STRING not possible.
---
sub vcl_recv { set req.url = req; } # error: Cannot convert HTTP to STRING.
---
sub vcl_recv { set req.url = default; } # error: Symbol 'default' is a reserved word.
---
sub vcl_recv { set req.url = set; } # error: Symbol 'set' type (action) can not be used in expression.
---
sub vcl_recv { if (req.url ~ "(") {} } # error: Regexp compilation error:
---
sub vcl_recv { if (req.url ~ req.http.a) {} } # error: Expression has type STRING, expected REGEX
---
sub vcl_recv { if (req.url ~ "a" + req.http.a) {} } # error: Expected CSTR got 'req'
---
sub vcl_recv { if (client.ip ~ "127.0.0.1") {} } # error: Expression has type STRING, expected ACL
---
sub vcl_recv { if (client.ip == "/a") {} } # error: Cannot convert to an IP address:
---
sub vcl_recv { set req.url = regsub(req.url, "a"); } # error: Expected ',' got ')'
---
sub vcl_recv { set req.url = req.url.lowre(); } # error: Unknown property 'lowre' for type STRING
# hint: Did you mean 'lower'?
---
sub vcl_recv { set req.url = req.url.lower; } # error: Expected '(' got ';'
---
sub vcl_recv { set req.url = req.url.lower(1); } # error: Expected ')' got '1'
---
sub vcl_recv { set req.url = req.url(); } # error: Expected ';' got '('
---
sub vcl_recv { if (storage.Transient.free_space > 1) {} } # error: Expected BYTES unit (B, KB, MB...) got ')'
---
sub vcl_recv { if (storage.Transient.free_space > 1 XB) {} } # error: Unknown BYTES unit
---
sub vcl_recv { if (storage.Transient.free_space > 1.5B) {} } # error: Fractional BYTES not allowed
---
sub vcl_recv { set req.storage = storage.Transeint; } # error: Symbol not found: 'storage.Transeint'
# hint: Did you mean 'storage.Transient'?
---
sub vcl_recv { std.log("a"); } # error: Symbol not found: 'std.log'
# hint: import std;
---
import std;
sub vcl_recv { set req.url = std.tolowr("A"); } # error: Symbol not found: 'std.tolowr'
# hint: Did you mean 'std.tolower'?
---
import std;
sub vcl_recv { set req.url = std.log("a"); } # error: Function returns VOID:
---
import std;
sub vcl_recv { set req.url = std.tolower; } # error: Expected '(' got ';'
---
import std;
sub vcl_recv { std.random(1); } # error: Argument 'hi' missing
# hint: Usage: random(REAL lo, REAL hi)
---
import std;
sub vcl_recv { std.querysort(); } # error: Argument 1 missing
---
import std;
sub vcl_recv { std.random(1, 2, 3); } # error: Expected ')' got '3'
---
import std;
sub vcl_recv { std.random(1, lo = 2); } # error: Argument 'lo' already used
---
import std;
sub vcl_recv { std.random(low = 2); } # error: Unknown argument 'low'
---
import std;
sub vcl_recv { std.random(1, "2"); } # error: Expected argument: REAL hi
---
import std;
sub vcl_recv { std.collect("a"); } # error: Expression has type STRING, expected HEADER
---
import blob;
sub vcl_recv { blob.decode(BASE32, encoded = "a"); } # error: Wrong enum value.
---
import blob;
sub vcl_recv { blob.decode("HEX", encoded = "a"); } # error: Expected ID got '"HEX"'
---
import directors;
sub vcl_recv { new d = directors.random(); } # error: Not a valid action in subroutine 'vcl_recv'.
---
import directors;
sub vcl_init { new d = directors.random(); new d = directors.random(); } # error: Instance 'd' redefined.
---
import directors;
sub vcl_init { new d = directors.lookup("a"); } # error: Symbol 'directors.lookup' has wrong type (func), expected object:
---
import directors;
sub vcl_init { new d = directors.random(); d.add(default); } # error: Unknown property 'add' for type directors.random
---
import directors;
sub vcl_init { new d = directors.random(); d; } # error: Expected '.' got ';'
---
import directors;
sub vcl_init { new d = directors.random(); }
sub vcl_recv { set req.backend_hint = d; } # error: Expression has type directors.random, expected BACKEND
---
import directors;
sub vcl_recv { set req.backend_hint = directors.random.backend(); } # error: Syntax error
---
import directors;
import std;
sub vcl_init { new d = directors.random(); d.add_backend(default, 1,); d.backend().resolve(); }
sub vcl_recv { set req.url = std.random(hi = 2, lo = 1) + d.backend().resolve(); }
---
// A fault of meaning comes before a later fault of grammar.
sub vcl_recv { if (storage.Transient.free_space > 4 "KB") {} } # error: Expected BYTES unit (B, KB, MB...) got '"KB"'
---
sub vcl_recv { set req.uri = "/"; } # error: Symbol not found: 'req.uri'
sub vcl_hash { return (lookup) }
---
import std;
sub vcl_recv { std.random(1 2); } # error: Expected ',' got '2'
---
sub vcl_recv { return (pass) }
sub vcl_hash { ? } # error: Syntax error at
---
sub vcl_recv { if (req.url ~ "^/admin ") {} } # error: U+00A0 (no-break space)
# hint: \xc2\xa0
# differs
---
sub vcl_recv { if ("/" + "admin " == req.url) {} } # error: no-break space
# differs
---
sub vcl_recv { if (req.http.host != "shop.test ") {} } # error: no-break space
# differs
---
sub vcl_recv { set req.url = regsub(req.url, " &x", ""); } # error: no-break space
# differs
---
sub vcl_recv { if (req.url ~ "^/my–account") {} } # error: en dash
# differs
---
sub vcl_synth {
    if (resp.reason == "Non !" || req.http.years == "2019–20" || req.url ~ "\xc2\xa0") { set resp.body = "10 €"; }
}
