# Removes one page, with all its variants:
#
#     curl -X PURGE http://127.0.0.1:6081/products/42
#
# The URL and the Host header must be those that visitors use.

vcl 4.1;

backend default { .host = "127.0.0.1:8080"; }

# Who may purge. Behind a load balancer on one of these addresses, every visitor
# would pass: have it send a PROXY header, so that client.ip is the visitor's.
acl purgers {
    "127.0.0.1";
    "::1";
}

sub vcl_recv {
    if (req.method == "PURGE") {
        if (client.ip !~ purgers) {
            return (synth(403));
        }
        return (purge);
    }
}
