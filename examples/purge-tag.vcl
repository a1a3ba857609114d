# Removes pages by exact tag, at once, and gives their number in X-Objects. The origin
# sends the tags in xkey, Surrogate-Key or another header in the parameter tag_headers.
#
#     curl -i -X PURGE -H 'xkey: product-42 home' http://127.0.0.1:6081/
#
# With "X-Soft: 1" the pages only become stale, so that no visitor waits for the origin.

vcl 4.1;

import proxy;
import std;
import xkey;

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
    if (req.method == "PURGE") {
        call authorize;
        std.collect(req.http.xkey, " ");
        if (req.http.xkey !~ "[^\s,]") {
            return (synth(400, "The xkey header names no tag"));
        }
        if (req.http.X-Soft == "1") {
            set req.http.X-Objects = xkey.softpurge(req.http.xkey);
        } else {
            set req.http.X-Objects = xkey.purge(req.http.xkey);
        }
        return (synth(200, "Purged"));
    }
}

sub vcl_backend_response {
    # How long a stale page may be served while it is fetched again.
    set beresp.grace = 1h;
}

# Tags show how the site is built, so visitors get none.
sub vcl_deliver {
    unset resp.http.xkey;
    unset resp.http.Surrogate-Key;
    unset resp.http.Cache-Tag;
    unset resp.http.Cache-Tags;
    unset resp.http.X-Cache-Tags;
    unset resp.http.X-HashTwo;
    unset resp.http.X-Magento-Tags;
}

sub vcl_synth {
    if (resp.reason == "Purged") {
        set resp.http.X-Objects = req.http.X-Objects;
    }
}
