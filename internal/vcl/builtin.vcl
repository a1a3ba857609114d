# The built-in VCL. It is appended to every VCL that is loaded, so each of these
# subroutines runs after yours of the same name, unless yours returns first.
#
# Every rule has a subroutine of its own. To drop one rule and keep the others,
# define its subroutine and leave it early:
#
#     sub vcl_req_cookie {
#         return;    # cache even if the request has cookies
#     }

vcl 4.0;

# ---- The life of the VCL itself

sub vcl_init { return (ok); }
sub vcl_fini { return (ok); }

# ---- Where each step of a request leads

sub vcl_recv    { call vcl_builtin_recv;    return (hash); }
sub vcl_hash    { call vcl_builtin_hash;    return (lookup); }
sub vcl_hit     { call vcl_builtin_hit;     return (deliver); }
sub vcl_miss    { call vcl_builtin_miss;    return (fetch); }
sub vcl_pass    { call vcl_builtin_pass;    return (fetch); }
sub vcl_pipe    { call vcl_builtin_pipe;    return (pipe); }
sub vcl_purge   { call vcl_builtin_purge;   return (synth(200, "Purged")); }
sub vcl_deliver { call vcl_builtin_deliver; return (deliver); }
sub vcl_synth   { call vcl_builtin_synth;   return (deliver); }

sub vcl_backend_fetch    { call vcl_builtin_backend_fetch;    return (fetch); }
sub vcl_backend_refresh  { call vcl_builtin_backend_refresh;  return (merge); }
sub vcl_backend_response { call vcl_builtin_backend_response; return (deliver); }
sub vcl_backend_error    { call vcl_builtin_backend_error;    return (deliver); }

# These steps have no rules.
sub vcl_builtin_hit {}
sub vcl_builtin_miss {}
sub vcl_builtin_pass {}
sub vcl_builtin_pipe {}
sub vcl_builtin_purge {}
sub vcl_builtin_deliver {}

# ---- Which requests may be answered from the cache

sub vcl_builtin_recv {
    call vcl_req_url;
    call vcl_req_host;
    call vcl_req_method;
    call vcl_req_authorization;
    call vcl_req_cookie;
}

sub vcl_req_url {
@url
}

# One spelling for each host keeps one copy of each page.
sub vcl_req_host {
    if (!req.http.host) {
        if (req.proto == "HTTP/1.1" && req.esi_level == 0) {
            return (synth(400));
        }
    } else if (req.http.host != "" && req.http.host != req.http.host.lower()) {
        set req.http.host = req.http.host.lower();
    }
}

sub vcl_req_method {
    if (req.method == "GET" || req.method == "HEAD") {
        return;
    }
    if (req.method ~ "^(DELETE|OPTIONS|PATCH|POST|PUT|TRACE)\z") {
        return (pass);
    }
@unknown_method
}

# The answer to a request with credentials or cookies may be personal.
sub vcl_req_authorization {
    if (req.http.Authorization) { return (pass); }
}

sub vcl_req_cookie {
    if (req.http.Cookie) { return (pass); }
}

# The key is the URL and the site, which without a Host header is our address.
sub vcl_builtin_hash {
    hash_data(req.url);
    if (!req.http.host) {
        hash_data(server.ip);
        return;
    }
    hash_data(req.http.host);
}

# ---- Which responses may be stored

# A body is no part of the key, so it must not shape what is stored.
sub vcl_builtin_backend_fetch {
    if (bereq.method == "GET") { unset bereq.body; }
}

sub vcl_builtin_backend_response {
    call vcl_beresp_range;
    # A pass is never stored, so no rule is needed.
    if (bereq.uncacheable) { return (deliver); }
    call vcl_beresp_stale;
    call vcl_beresp_cookie;
    call vcl_beresp_control;
    call vcl_beresp_vary;
}

sub vcl_beresp_range {
@content_range
}

sub vcl_beresp_stale {
    if (!beresp.ttl) { call vcl_beresp_hitmiss; }
}

sub vcl_beresp_cookie {
    if (beresp.http.Set-Cookie) { call vcl_beresp_hitmiss; }
}

# Surrogate-Control speaks to us alone, and silences Cache-Control if it gives a
# lifetime. One that only announces ESI says nothing about who may see the page.
sub vcl_beresp_control {
    if (beresp.http.Surrogate-Control ~ "(?i)no-store") { call vcl_beresp_hitmiss; }
    if (beresp.cache_control ~ "(?i)private|no-store|no-cache" &&
        beresp.http.Surrogate-Control !~ {"(?i)^([^"]*("[^"]*"[^"]*)*,)?\s*max-age\s*=\s*"?\d{1,18}(\+\d{1,18})?"?\s*(,|$)"}) {
        call vcl_beresp_hitmiss;
    }
}

sub vcl_beresp_vary {
    if (beresp.http.Vary == "*") { call vcl_beresp_hitmiss; }
}

# Remember for a while that the response cannot be shared, so that requests for
# it go to the backend side by side instead of waiting for each other.
sub vcl_beresp_hitmiss {
    set beresp.ttl = param.uncacheable_ttl;
    set beresp.uncacheable = true;
    return (deliver);
}

# ---- When a 304 may renew a stale object

sub vcl_builtin_backend_refresh {
    call vcl_refresh_valid;
    call vcl_refresh_conditions;
    call vcl_refresh_status;
}

# An object that was invalidated during its fetch needs no rule. The clients that
# were waiting get it, and it is not stored again.
sub vcl_refresh_valid {}

# A 304 that answers no question says nothing about the object.
sub vcl_refresh_conditions {
    if (!(bereq.http.If-None-Match || bereq.http.If-Modified-Since)) {
        return (error(503, "Unexpected 304"));
    }
}

# Validators vouch for a page, and not for a redirect or an error.
sub vcl_refresh_status {
    if (obj_stale.status != 200) {
        return (error(503, "Invalid object for refresh (status)"));
    }
}

# ---- Error pages
#
# A reason may hold text from the request or the backend, so it is escaped.
# Monitoring knows these pages by "Guru Meditation", "XID" and their length.

sub vcl_builtin_synth {
    set resp.http.Content-Type = "text/html; charset=utf-8";
    set resp.http.Retry-After = "5";
    set resp.body = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<title>""" + resp.status + " " + resp.reason.escape_html() + """</title>
</head>
<body>
<h1>Error """ + resp.status + " " + resp.reason.escape_html() + """</h1>
<p>""" + resp.reason.escape_html() + """</p>
<h3>Guru Meditation:</h3>
<p>XID: """ + req.xid + """</p>
<hr>
<p>Sent by the cache layer</p>
</body>
</html>
""";
}

sub vcl_builtin_backend_error {
    set beresp.http.Content-Type = "text/html; charset=utf-8";
    set beresp.http.Retry-After = "5";
    set beresp.body = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<title>""" + beresp.status + " " + beresp.reason.escape_html() + """</title>
</head>
<body>
<h1>Error """ + beresp.status + " " + beresp.reason.escape_html() + """</h1>
<p>""" + beresp.reason.escape_html() + """</p>
<h3>Guru Meditation:</h3>
<p>XID: """ + bereq.xid + """</p>
<hr>
<p>Sent by the cache layer</p>
</body>
</html>
""";
}
