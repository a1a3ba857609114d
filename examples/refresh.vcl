# Fetches a page again and stores the new copy:
#
#     curl -X REFRESH http://127.0.0.1:6081/products/42
#
# Unlike after a purge, visitors get the old copy until the new one has arrived.
# Behind a TLS terminator, add "X-Refresh-Proto: https" to ask as visitors do.

vcl 4.1;

import proxy;
import std;

backend default { .host = "127.0.0.1:8080"; }

# The machines that may invalidate.
acl purgers {
    "127.0.0.1";
    "::1";
}

# A proxy on one of them would bring every visitor past the ACL, so any sign of
# one is refused. The cache adds its own client to X-Forwarded-For, hence the
# comma, and sets X-Forwarded-Proto on its own TLS connections. HTTP/1.0 is what
# a bare proxy_pass in nginx speaks.
sub authorize {
    if (client.ip !~ purgers || req.http.X-Forwarded-For ~ "," || req.proto == "HTTP/1.0" ||
        req.http.Forwarded || req.http.Via || req.http.X-Forwarded-Host ||
        req.http.X-Real-IP || req.http.X-Client-IP ||
        req.http.True-Client-IP || req.http.CF-Connecting-IP ||
        (req.http.X-Forwarded-Proto && !proxy.is_ssl())) {
        return (synth(403));
    }
}

sub vcl_recv {
    # This mark lets a request ban, so no visitor may bring it.
    unset req.http.X-Refresh;

    if (req.method == "REFRESH") {
        call authorize;
        set req.method = "GET";
        set req.hash_always_miss = true;
        # The number tells the new copy from the old ones.
        set req.http.X-Refresh = std.random(0, 999999999999);
        # It is the public page that is stored, whoever asks.
        unset req.http.Authorization;
        unset req.http.Cookie;
        if (req.http.X-Refresh-Proto) {
            set req.http.X-Forwarded-Proto = req.http.X-Refresh-Proto;
        }
    }
}

sub vcl_backend_response {
    if (bereq.http.X-Refresh) {
        # An error from the origin must not hide the copy that we have.
        if (beresp.status >= 500) {
            return (abandon);
        }
        # Nor must a body that breaks off.
        set beresp.do_stream = false;
        set beresp.http.X-Refresh = bereq.http.X-Refresh;
    }
}

sub vcl_deliver {
    # The new copy has arrived whole, so the page's other variants can go.
    if (req.http.X-Refresh && resp.status < 500) {
        ban("req.http.host == " + req.http.host + " && req.url == " + req.url +
            " && obj.http.X-Refresh != " + req.http.X-Refresh);
    }
    unset resp.http.X-Refresh;
}
