# The origin lists what each page is made of, as in "Cache-Tags: node:1 user:7". This
# removes every page with any of the given tags, and gives their number in X-Objects:
#
#     curl -i -X BAN -H 'Cache-Tags: node:1 node:2' http://127.0.0.1:6081/

vcl 4.1;

import invalidate;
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
    if (req.method == "BAN") {
        call authorize;
        std.collect(req.http.Cache-Tags, " ");
        # The tags go into a pattern, so allow no character that is special there.
        if (req.http.Cache-Tags !~ "^[\w:/-]+( +[\w:/-]+)*$") {
            return (synth(400, "Cache-Tags must be tags separated by spaces"));
        }
        # The anchors keep node:1 from removing node:10.
        set req.http.X-Objects = invalidate.ban_now(
            "obj.http.Cache-Tags ~ (^|[\s,])(" + regsuball(req.http.Cache-Tags, " +", "|") + ")([\s,]|$)");
        if (invalidate.error() != "") {
            return (synth(400, invalidate.error()));
        }
        return (synth(200, "Purged"));
    }
}

sub vcl_deliver {
    unset resp.http.Cache-Tags;
}

sub vcl_synth {
    if (resp.reason == "Purged") {
        set resp.http.X-Objects = req.http.X-Objects;
    }
}
