vcl 4.1; # error: No backends or directors found
---
backend b { .host = "127.0.0.1"; } # error: Unused backend b, defined:
---
vcl 4.1;
backend first { .host = "127.0.0.1:8080"; }
---
vcl 4.1;
backend b {
    .host = "[::1]"; .port = "8080"; .host_header = "example.com";
    .connect_timeout = 1s; .first_byte_timeout = 1.5 m; .between_bytes_timeout = 20ms;
    .max_connections = 10; .proxy_header = 2; .preamble = :QUJD:;
    .probe = { .request = "GET / HTTP/1.1" "Connection: close"; .expected_response = 204; .window = 5; .threshold = 5; .initial = 0; }
}
---
vcl 4.1; # differs
backend b { .host = "127.0.0.1"; .ssl = 1; .ssl_sni = 0; .ssl_verify_peer = true; .ssl_verify_host = 0; }
---
backend b { .host = "127.0.0.1"; .ssl = 2; } # error: .ssl must be 0 or 1
# differs
---
backend default none; # error: Only one default director possible.
---
backend a.b none; # error: Name of backend, 'a.b', contains illegal character '.'
---
backend b none;
backend B none; # error: Backend 'B' redefined.
---
acl b {}
backend b none; # error: Name 'b' already defined.
---
backend now none; # error: Name now must have type 'var'.
---
backend sub none; # error: Name sub must have type 'reserved'.
---
backend vcl_b none; # error: Symbols named 'vcl_*' are reserved.
---
backend b { } # error: Expected .host or .path.
---
backend b { .hots = "127.0.0.1"; } # error: Unknown field: 'hots' at
# hint: Did you mean 'host'?
---
backend b { .host = "127.0.0.1"; .host = "127.0.0.2"; } # error: Field 'host' redefined at:
---
backend b { .host = "127.0.0.1"; .path = "/s"; } # error: Address redefinition at:
---
backend b { .host = "127.0.0.1"; .port = 80; } # error: Expected CSTR got '80'
---
backend b { .host = "127.0.0.1" } # error: Expected ';' got '}'
---
backend b { .host = "127.0.0.1"; .connect_timeout = 1; } # error: Expected ID got ';'
---
backend b { .host = "127.0.0.1"; .connect_timeout = -1s; } # error: Expected CNUM got '-'
---
backend b { .host = "127.0.0.1"; .connect_timeout = 1sec; } # error: Unknown duration unit 'sec'
---
backend b { .host = "127.0.0.1"; .proxy_header = 3; } # error: .proxy_header must be 1 or 2
---
backend b { .host = "[::1"; } # error: IPv6 address lacks ']'
---
backend b { .path = "relative"; } # error: Must be an absolute path:
---
backend b { .path = "/"; } # error: Not a socket:
---
vcl 4.1;
backend b { .path = "/no/such/socket"; } # warning: Cannot stat
---
vcl 4.0;
backend b { .path = "/s"; } # error: Unix socket backends only supported in VCL4.1 and higher.
---
backend b { set backend.host = "127.0.0.1"; } # error: NB: Backend Syntax has changed:
---
backend b { .host = "127.0.0.1"; .probe = "p"; } # error: Expected '{' or name of probe, got
---
backend b { .host = "127.0.0.1"; .probe = default; } # error: No default probe defined
---
probe health {}
backend b { .host = "127.0.0.1"; .probe = helth; } # error: Symbol not found: 'helth'
# hint: Did you mean 'health'?
---
acl a {}
backend b { .host = "127.0.0.1"; .probe = a; } # error: Symbol 'a' has wrong type (acl), expected probe:
---
probe p {} # error: Unused probe p, defined:
---
probe default { .url = "/"; .request = "GET /"; } # error: Probe request redefinition at:
---
probe default { .expected_response = 20; } # error: with exactly three digits
---
probe default { .window = 3; } # error: Must specify .threshold with .window
---
probe default { .threshold = 65; } # error: Threshold must be 64 or less.
---
probe default { .threshold = 1; .window = 65; } # error: Window must be 64 or less.
---
probe default { .threshold = 4; .window = 3; } # error: Threshold can not be greater than window.
---
director d round-robin { { .backend = b; } } # error: Found: 'director' at
# hint: directors.round_robin()
---
acl a {} # error: Unused acl a, defined:
---
acl a { "10.0.0.0"/33; } # error: Too wide mask (/33) for IPv4 address
---
acl a { "::/129"; } # error: Too wide mask (/129) for IPv6 address
---
acl a +pedantic { "10.0.0.1"/8; } # error: Non-zero bits in masked part, (maybe use 10.0.0.0/8 ?)
---
acl a { "10.0.0.1"/0; } # error: Non-zero bits in masked part, (maybe use 0.0.0.0/0 ?)
---
# differs
acl a { "10.0.0.1"/8; } # warning: the entry stands for all of 10.0.0.0/8
sub vcl_recv { if (client.ip ~ a) {} }
---
acl a { "10.0.0.0/x"; } # error: .../mask is not numeric.
---
acl a { "10.0.0.0/8"/8; } # error: /mask only allowed once.
---
acl a { "10"; ! "10.0.0.0"/8; } # error: Conflicting ACL entries:
---
acl a +fast {} # error: Unknown ACL flag:
---
acl a { 10; } # error: Expected CSTR got '10'
---
acl a -pedantic +log +table { "10.0.0.1"/8; "10"; (!"10.1"); !("::1"); "fe80::/10"; }
sub vcl_recv { if (client.ip ~ a) {} }
---
sub vcl_recv { if (client.ip ~ later) { set req.backend_hint = b-2; } }
acl later {}
backend b-2 none;
---
acl purgers {}
sub vcl_recv { if (client.ip ~ purger) {} } # error: Undefined acl purger, first reference:
# hint: Did you mean 'purgers'?
---
sub vcl_recv { if (client.ip ~ x) {} }
backend x none; # error: Name x must have type 'acl'.
---
import curl; # error: Could not find VMOD curl
# hint: These exist: accept, 
---
import std;
import std;
import std as standard;
sub vcl_recv { standard.log(STD.ToUpper("x")); }
---
import std as m;
import directors as m; # error: Another module already imported as m.
---
import std to "x"; # error: Expected 'from path ...'
---
import std from "/usr/lib/libvmod_std.so"; # warning: The path is ignored
# differs
---
acl std {}
import std; # error: Symbol 'std' has wrong type (acl), expected vmod:
---
vcl 4.0;
backend default none;
acl purge {}
import purge;
sub vcl_hit { if (client.ip ~ purge) { purge.hard(); } }
