# Removes everything under a path, in a way that needs no later request:
#
#     curl -X BAN http://127.0.0.1:6081/products/
#
# The lurker works through bans in the background, where there is no request to
# test. So the URL and host are stored with each page, and the ban tests those.
# The reply does not wait for that, and so has no count: ban.log shows it later.
#
# cached drains plain req.url and req.http.host bans as well. This form is for a
# VCL that Varnish also runs, for ban_compat, and for a vcl_hash of your own.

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
    if (req.method == "BAN") {
        call authorize;
        # Backslashes make a dot or a question mark in the path stand for itself.
        set req.http.X-Prefix = regsuball(req.url, "[][\\^$.|?*+(){}]", "\\\0");
        # Unlike ban(), std.ban() says whether the ban was accepted.
        if (!std.ban("obj.http.X-Host == " + req.http.host.lower() + " && obj.http.X-Url ~ ^" + req.http.X-Prefix)) {
            return (synth(400, std.ban_error()));
        }
        return (synth(200, "Banned"));
    }
}

sub vcl_backend_response {
    set beresp.http.X-Host = bereq.http.host;
    set beresp.http.X-Url = bereq.url;
}

sub vcl_deliver {
    unset resp.http.X-Host;
    unset resp.http.X-Url;
}
