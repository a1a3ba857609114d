# The origin lists what each page is made of, as in "Cache-Tags: node:1 user:7".
# This removes every page with any of the given tags:
#
#     curl -X BAN -H 'Cache-Tags: node:1 node:2' http://127.0.0.1:6081/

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
        # The tags go into a pattern, so allow no character that is special there.
        if (req.http.Cache-Tags !~ "^[\w:/-]+( +[\w:/-]+)*$") {
            return (synth(400, "Cache-Tags must be tags separated by spaces"));
        }
        # The anchors keep node:1 from removing node:10.
        if (!std.ban("obj.http.Cache-Tags ~ (^|\s)(" + regsuball(req.http.Cache-Tags, " +", "|") + ")(\s|$)")) {
            return (synth(400, std.ban_error()));
        }
        return (synth(200, "Banned"));
    }
}

sub vcl_deliver {
    unset resp.http.Cache-Tags;
}
