# A shop that speaks Magento 2's protocol:
#
#   - Pages carry their tags in X-Magento-Tags, separated by commas.
#   - The shop invalidates with a PURGE whose X-Magento-Tags-Pattern is a regular
#     expression over that header, and ".*" flushes everything.
#   - The cookie X-Magento-Vary stands for all that changes a public page, such as
#     the currency. Other cookies do not keep a page from being shared.
#   - Blocks with a lifetime of their own are ESI includes.

vcl 4.1;

import cookie;
import std;

backend default { .host = "127.0.0.1:8080"; }

# The machines that the shop runs on.
acl shop {
    "127.0.0.1";
    "::1";
}

sub invalidate {
    if (client.ip !~ shop) {
        return (synth(403));
    }
    if (!req.http.X-Magento-Tags-Pattern) {
        return (purge);
    }
    if (!std.ban("obj.http.X-Magento-Tags ~ " + req.http.X-Magento-Tags-Pattern)) {
        return (synth(400, std.ban_error()));
    }
    return (synth(200, "Banned"));
}

sub vcl_recv {
    # Campaign parameters would make a copy of the page for each visitor.
    set req.url = regsuball(req.url, "(?<=[?&])(utm_\w+|gclid|fbclid)=[^&]*&?", "");
    set req.url = regsub(req.url, "[?&]$", "");

    if (req.method == "PURGE") {
        call invalidate;
    }
    if (req.url ~ "^/(admin|checkout|customer)([/?]|$)") {
        return (pass);
    }
}

# The shop marks personal pages itself, so a cookie is no reason to pass.
sub vcl_req_cookie {
    return;
}

sub vcl_hash {
    cookie.parse(req.http.Cookie);
    hash_data(cookie.get("X-Magento-Vary"));
    # A TLS terminator sets this, and pages link to their own scheme.
    hash_data(req.http.X-Forwarded-Proto);
}

sub vcl_backend_response {
    set beresp.do_esi = beresp.http.Content-Type ~ "^text/html";
    set beresp.do_gzip = beresp.http.Content-Type ~ "^text/|json|javascript";
    set beresp.grace = 1d;

    # While the shop is failing, keep the stale page.
    if (bereq.is_bgfetch && beresp.status >= 500) {
        return (abandon);
    }
    # The built-in rules follow: they store no page that is private or sets a cookie.
}

sub vcl_deliver {
    # A browser's cache cannot be purged, so it must ask again for tagged pages.
    if (resp.http.X-Magento-Tags) {
        set resp.http.Cache-Control = "no-cache";
        unset resp.http.Expires;
        unset resp.http.X-Magento-Tags;
    }
}
