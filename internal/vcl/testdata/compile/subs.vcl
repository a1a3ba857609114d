sub helper {} # error: Unused sub helper, defined:
---
sub helper {}
sub vcl_recv { call helpre; call helper; } # error: Undefined sub helpre, first reference:
# hint: Did you mean 'helper'?
---
sub a {}
sub a {} # error: Subroutine 'a' redefined
---
sub vcl_recv {}
sub vcl_recv {}
sub vcl_req_cookie { return; }
sub vcl_req_cookie {}
---
sub vcl_receive {} # error: The names 'vcl_*' are reserved for subroutines.
---
sub vcl_fetch {} # error: The names 'vcl_*' are reserved for subroutines.
# hint: vcl_backend_response
---
acl a {}
sub a {} # error: Symbol 'a' has wrong type (acl), expected sub:
---
sub a { call b; } # error: Subroutine recurses on
sub b { call a; }
sub vcl_recv { call a; }
---
sub vcl_recv { call req.url; } # error: Expression has type STRING, expected SUB
---
sub a {}
sub vcl_recv { a; } # error: Symbol cannot be used here.
# hint: call a;
---
sub a {}
sub vcl_recv { set req.url = a; } # error: Symbol 'a' can only be used as a SUB expression
---
sub vcl_recv { req.url = "/"; } # error: Symbol cannot be used here.
# hint: set req.url
---
sub vcl_recv { return; } # error: Expected '(' got ';'
---
sub vcl_recv { return pass; } # error: Expected '(' got 'pass'
---
sub vcl_recv { return (pas); } # error: Expected return action name.
# hint: Did you mean 'pass'?
---
sub vcl_recv { return (lookup); } # error: Invalid return "lookup"
# hint: return (hash);
---
sub vcl_hit { return (mist); } # error: Expected return action name.
---
sub a { return (deliver); } # error: Legal returns are: "fail" "hash" "pass" "pipe" "purge" "restart" "synth" "vcl"
sub vcl_recv { call a; }
---
sub vcl_fini { return (fail); } # error: Invalid return "fail"
---
sub vcl_recv { return (synth); } # error: Missing argument.
---
sub vcl_recv { return (pipe(1)); } # error: Arguments not allowed.
---
sub vcl_recv { return (synth("a")); } # error: Expression has type STRING, expected INT
---
sub vcl_recv { return (synth(200, "a", "b")); } # error: Expected ')' got ','
---
sub vcl_recv { return (vcl(nowhere)); } # error: Symbol not found: 'nowhere'
---
sub vcl_backend_fetch { return (error); }
sub vcl_backend_response { if (bereq.retries) { return (error(500, "x")); } return (pass(1m)); }
sub vcl_deliver { return (fail("because")); }
---
sub vcl_recv { set req.url = beresp.reason; } # error: Not available in subroutine 'vcl_recv'.
# hint: It is allowed in: vcl_backend_refresh, vcl_backend_response, vcl_backend_error.
---
sub a { set req.url = "/"; } # error: Cannot be set from subroutine 'vcl_backend_fetch'.
sub vcl_recv { call a; }
sub vcl_backend_fetch { call a; }
---
sub vcl_recv { unset resp.http.a; } # error: Cannot be unset in subroutine 'vcl_recv'.
---
sub vcl_recv { unset req.url; } # error: Variable cannot be unset.
---
sub vcl_recv { set req.xid = "1"; } # error: Variable is read only.
---
sub vcl_recv { set req.proto = "HTTP/1.0"; } # error: Variable is read only.
---
sub vcl_recv { set obj.ttl = 1s; } # error: Not available in subroutine 'vcl_recv'.
---
sub vcl_backend_fetch { set bereq.body = "x"; } # error: Variable cannot be set.
---
sub vcl_recv { set storage.Transient = storage.Transient; } # error: Variable is read only.
---
sub vcl_recv { set true = false; } # error: Symbol 'true' has wrong type (func), expected var:
---
sub vcl_recv { set req.uri = "/"; } # error: Symbol not found: 'req.uri'
# hint: Did you mean 'req.url'?
---
sub vcl_recv { set req.htpp.host = "a"; } # error: Symbol not found: 'req.htpp.host'
# hint: Did you mean 'req.http.host'?
---
sub vcl_recv { set req.esi = false; } # error: Symbol not found: 'req.esi' (Only available when VCL syntax <= 4.0)
---
vcl 4.0;
sub vcl_recv { set req.url = local.socket; } # error: Symbol not found: 'local.socket' (Only available when 4.1 <= VCL syntax)
---
sub vcl_recv { hash_data("a"); } # error: Not a valid action in subroutine 'vcl_recv'.
---
sub vcl_deliver { synthetic("a"); } # error: Not a valid action in subroutine 'vcl_deliver'.
---
sub vcl_synth { synthetic "a" req.url; } # error: Expected '(' got '"a"'
# hint: synthetic(...);
---
sub vcl_recv { error 404 "Not here"; } # error: Symbol not found
# hint: return (synth(STATUS, "reason"));
---
sub vcl_recv { remove req.http.Cookie; } # error: Symbol not found: 'remove'
# hint: is written: unset
---
sub vcl_hit { purge; } # error: Symbol not found: 'purge'
# hint: return (purge);
---
sub vcl_recv { if (req.request == "GET") {} } # error: Unknown property 'request' for type HTTP
# hint: req.method
---
sub vcl_recv { ban(); } # error: Unknown token ')' when looking for STRING
---
sub vcl_recv { ban("a", "b"); } # error: Expected ')' got ','
---
sub vcl_recv { set req.url -= "a"; } # error: Expected '=' got '-='
---
sub vcl_recv { set req.hash_always_miss += true; } # error: Expected '=' got '+='
---
sub vcl_recv { set req.http."a b" = "c"; } # error: Invalid character ' ' in header name.
---
vcl 4.0;
sub vcl_recv { set req.http."a" = "c"; } # error: Quoted headers are available for VCL >= 4.1.
---
sub vcl_recv { set req.http.a.b = "c"; } # error: Symbol not found: 'req.http.a.b'
---
sub vcl_recv { SET Req.URL = "/"; If (TRUE) { unset req.http."1.x"; } }
