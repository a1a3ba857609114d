# Takes a whole ban expression, and answers with the number of objects removed:
#
#     curl -X BAN -H 'X-Ban: obj.http.Content-Type ~ ^image/ && obj.age > 1h' http://127.0.0.1:6081/
#
# With "X-Dry-Run: 1" it only counts. The invalidate module is not in Varnish.

vcl 4.1;

import invalidate;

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
        if (req.http.X-Dry-Run) {
            set req.http.X-Result = "Would remove " + invalidate.ban_test(req.http.X-Ban);
        } else {
            set req.http.X-Result = "Removed " + invalidate.ban_now(req.http.X-Ban);
        }
        if (invalidate.error() != "") {
            return (synth(400, invalidate.error()));
        }
        return (synth(200, req.http.X-Result));
    }
}
