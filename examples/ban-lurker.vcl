# Removes everything under a path, in a way that needs no later request:
#
#     curl -X BAN http://127.0.0.1:6081/products/
#
# The lurker works through bans in the background, where there is no request to
# test. So the URL and host are stored with each page, and the ban tests those.
#
# cached drains plain req.url and req.http.host bans as well. This form is for a
# VCL that Varnish also runs, for ban_compat, and for a vcl_hash of your own.

vcl 4.1;

import std;

backend default { .host = "127.0.0.1:8080"; }

acl purgers {
    "127.0.0.1";
    "::1";
}

sub vcl_recv {
    if (req.method == "BAN") {
        if (client.ip !~ purgers) {
            return (synth(403));
        }
        # Backslashes make a dot or a question mark in the path stand for itself.
        set req.http.X-Prefix = regsuball(req.url, "[^\w/]", "\\\0");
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
