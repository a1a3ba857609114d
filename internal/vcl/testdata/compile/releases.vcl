# differs: later than Varnish 7.1
acl a {} probe p {} sub s {} backend b none;
unused a; unused p; unused s; unused b;
---
# differs: later than Varnish 7.1
unused later;
sub later {}
---
# differs: later than Varnish 7.1
unused nothing; # error: Symbol not found
---
# differs: later than Varnish 7.1
import std;
unused std; # error: Symbol 'std' cannot follow 'unused'.
---
# differs: later than Varnish 7.1
acl a +fold { "10.0.0.0"/8; "10.1.0.0"/16; } # warning: supersedes / removes:
unused a;
---
# differs: later than Varnish 7.1
acl a +fold { "10.0.0.0"/24; "10.0.1.0"/24; } # warning: by one to /23
unused a;
---
# differs: later than Varnish 7.1
acl a +fold(-report) { "10.0.0.0"/8; "10.1.0.0"/16; }
unused a;
---
# differs: later than Varnish 7.1
acl a -fold(-report) {} # error: -fold(...) is invalid
---
# differs: later than Varnish 7.1
acl a +fold(+log) {} # error: The only ACL fold sub-flag is `report`
---
# differs: later than Varnish 7.1
acl a +log(-report) {} # error: Only the ACL flag `fold` takes an option
---
# differs: later than Varnish 7.1
backend b { .path = "@abstract"; .wait_limit = 1; .wait_timeout = 1s; .probe = { .expect_close = false; } }
unused b;
---
# differs: later than Varnish 7.1
probe default { .expect_close = 1; } # error: Expected "true" or "false"
---
# differs: later than Varnish 7.1
backend b { .host = "192.0.2.1"; .ssl = 1; .ssl_nosni = 1; .ssl_sni = 0; .ssl_noverify = 1; }
unused b;
---
# differs: later than Varnish 7.1
backend b { .host = "192.0.2.1"; .ssl = 1; .ssl_noverify = 1; .ssl_verify_peer = 1; } # error: conflicts with
---
# differs: later than Varnish 7.1
backend p { .host = "192.0.2.1"; }
backend b { .via = p; .host = "four.test"; }
unused b;
---
# differs: later than Varnish 7.1
backend p { .host = "192.0.2.1"; }
backend b { .via = p; .host = "192.0.2.2"; } # error: .host used as authority can not be an ip address
---
# differs: later than Varnish 7.1
backend p { .host = "192.0.2.1"; }
backend b { .via = p; .host = "four.test"; .authority = "[::1]:443"; } # error: .authority can not be an ip address
---
# differs: later than Varnish 7.1
backend p { .host = "192.0.2.1"; }
backend b { .via = p; .path = "@x"; } # error: Cannot set both .via and .path.
---
# differs: later than Varnish 7.1
backend p { .host = "192.0.2.1"; }
backend b { .via = p; .host = "four.test"; }
backend c { .via = b; .host = "four.test"; } # error: Cannot stack .via backends
---
# differs: later than Varnish 7.1
backend b { .via = b; .host = "four.test"; } # error: cannot connect .via itself
---
# differs: later than Varnish 7.1
backend b { .via = default; .host = "four.test"; } # error: one that is none
---
# differs: later than Varnish 7.1
backend b { .via = later; .host = "four.test"; } # error: must be defined before .via names it
---
# differs: later than Varnish 7.1
sub vcl_backend_refresh { if (obj_stale.http.x) { return (obj_stale); } elsif (obj_stale.is_valid) { return (beresp); } return (merge); }
---
# differs: later than Varnish 7.1
sub vcl_backend_response { return (merge); } # error: Invalid return "merge"
---
# differs: later than Varnish 7.1
sub vcl_backend_refresh { set obj_stale.http.x = "1"; } # error: Variable is read only.
---
# differs: later than Varnish 7.1
sub vcl_recv { set param.default_ttl = 1s; } # error: Variable is read only.
---
# differs: later than Varnish 7.1
sub vcl_recv { set req.http.x = 1.5e3; } # error: Unexpected character 'e'.
