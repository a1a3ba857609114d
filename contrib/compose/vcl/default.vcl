# The rules of examples/shop.vcl, with the backend and the right to purge that suit Compose.
# Saving this file applies it.
vcl 4.1;

include "hit-miss.vcl";

backend shop { .host = "shop:8080"; }

sub vcl_recv {
    set req.backend_hint = shop;

    # Not an ACL: a new container would be refused until its name is looked up again,
    # and the whole network includes the gateway from which visitors may arrive.
    if (req.method == "PURGE") {
        if (local.socket != "purge") {
            return (synth(403));
        }
        call vcl_req_host;
        call drop_campaign_parameters;
        call remove_pages;
    }
}

include "/etc/cached/examples/shop.vcl";
