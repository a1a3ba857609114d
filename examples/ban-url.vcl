# Removes the pages of one site whose URL matches a regular expression:
#
#     curl -X BAN -H 'X-Ban-Url: ^/products/.*\.png$' http://127.0.0.1:6081/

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
        # A space would end the pattern, and start another part of the expression.
        if (req.http.X-Ban-Url !~ "^\S+$") {
            return (synth(400, "X-Ban-Url must be a pattern without spaces"));
        }
        # Unlike ban(), std.ban() says whether the ban was accepted.
        if (!std.ban("req.http.host == " + req.http.host.lower() + " && req.url ~ " + req.http.X-Ban-Url)) {
            return (synth(400, std.ban_error()));
        }
        return (synth(200, "Banned"));
    }
}
