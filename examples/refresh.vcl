# Fetches a page again and stores the new copy:
#
#     curl -X REFRESH http://127.0.0.1:6081/products/42
#
# Unlike after a purge, visitors get the old copy until the new one has arrived.

vcl 4.1;

backend default { .host = "127.0.0.1:8080"; }

acl purgers {
    "127.0.0.1";
    "::1";
}

sub vcl_recv {
    if (req.method == "REFRESH") {
        if (client.ip !~ purgers) {
            return (synth(403));
        }
        set req.method = "GET";
        set req.hash_always_miss = true;
        set req.http.X-Refresh = "1";
    }
}

sub vcl_backend_response {
    # An error from the origin must not hide the copy that we have.
    if (beresp.status >= 500 && bereq.http.X-Refresh) {
        return (abandon);
    }
}
