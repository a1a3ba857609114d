# Removes the pages of one site whose URL matches a regular expression, and gives
# their number in X-Objects:
#
#     curl -i -X BAN -H 'X-Ban-Url: ^/products/.*\.png$' http://127.0.0.1:6081/

vcl 4.1;

import invalidate;
import proxy;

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
    if (req.method == "BAN") {
        call authorize;
        # A space would end the pattern, and start another part of the expression.
        if (req.http.X-Ban-Url !~ "^\S+$") {
            return (synth(400, "X-Ban-Url must be a pattern without spaces"));
        }
        set req.http.X-Objects = invalidate.ban_now(
            "req.http.host == " + req.http.host.lower() + " && req.url ~ " + req.http.X-Ban-Url);
        if (invalidate.error() != "") {
            return (synth(400, invalidate.error()));
        }
        return (synth(200, "Purged"));
    }
}

sub vcl_synth {
    if (resp.reason == "Purged") {
        set resp.http.X-Objects = req.http.X-Objects;
    }
}
