# Removes one page, with all its variants, and gives their number in X-Objects:
#
#     curl -i -X PURGE http://127.0.0.1:6081/products/42
#
# The URL and the Host header must be those that visitors use.

vcl 4.1;

import proxy;
import purge;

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
        call vcl_req_host;    # lower-cases the host, as for visitors
        # Unlike return (purge), purge.hard() counts. It needs a lookup, which always misses.
        set req.hash_always_miss = true;
        return (hash);
    }
}

sub vcl_miss {
    if (req.method == "PURGE") {
        set req.http.X-Objects = purge.hard();
        return (synth(200, "Purged"));
    }
}

sub vcl_synth {
    if (resp.reason == "Purged") {
        set resp.http.X-Objects = req.http.X-Objects;
    }
}
