# Removes pages by exact tag, at once, and says how many there were. The origin
# sends the tags in xkey, Surrogate-Key or another header in the parameter tag_headers.
#
#     curl -X PURGE -H 'xkey: product-42 home' http://127.0.0.1:6081/
#
# With "X-Soft: 1" the pages only become stale, so that no visitor waits for the origin.

vcl 4.1;

import xkey;

backend default { .host = "127.0.0.1:8080"; }

acl purgers {
    "127.0.0.1";
    "::1";
}

sub vcl_recv {
    if (req.method == "PURGE") {
        if (client.ip !~ purgers) {
            return (synth(403));
        }
        if (!req.http.xkey) {
            return (synth(400, "The xkey header is missing"));
        }
        if (req.http.X-Soft) {
            return (synth(200, "Expired " + xkey.softpurge(req.http.xkey)));
        }
        return (synth(200, "Purged " + xkey.purge(req.http.xkey)));
    }
}

sub vcl_backend_response {
    # How long a stale page may be served while it is fetched again.
    set beresp.grace = 1h;
}

sub vcl_deliver {
    unset resp.http.xkey;
}
