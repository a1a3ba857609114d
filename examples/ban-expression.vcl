# Takes a whole ban expression, and gives the number of objects removed in X-Objects:
#
#     curl -i -X BAN -H 'X-Ban: obj.http.Content-Type ~ ^image/ && obj.age > 1h' http://127.0.0.1:6081/
#
# With "X-Dry-Run: 1" it only counts.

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
        if (req.http.X-Dry-Run) {
            set req.http.X-Objects = invalidate.ban_test(req.http.X-Ban);
        } else {
            set req.http.X-Objects = invalidate.ban_now(req.http.X-Ban);
        }
        if (invalidate.error() != "") {
            return (synth(400, invalidate.error()));
        }
        if (req.http.X-Dry-Run) {
            return (synth(200, "Would remove " + req.http.X-Objects));
        }
        return (synth(200, "Removed " + req.http.X-Objects));
    }
}

sub vcl_synth {
    if (req.method == "BAN" && resp.status == 200) {
        set resp.http.X-Objects = req.http.X-Objects;
    }
}
