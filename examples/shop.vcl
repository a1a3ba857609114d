# A shop of your own that borrows Magento 2's protocol. For Magento, see magento.vcl.
#
#   - Pages that all may share say "Cache-Control: public", and carry their tags in
#     X-Magento-Tags, separated by commas.
#   - The shop invalidates with a PURGE whose X-Magento-Tags-Pattern is a regular
#     expression over that header, and ".*" flushes everything. X-Objects in the
#     reply is the number of objects removed.
#   - The cookie X-Magento-Vary stands for all that changes a public page, such as
#     the currency. Other cookies do not keep such a page from being shared.
#   - Blocks with a lifetime of their own are ESI includes.

vcl 4.1;

import invalidate;
import proxy;
import purge;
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

sub remove_pages {
    if (!req.http.X-Magento-Tags-Pattern) {
        # By URL. Unlike return (purge), purge.hard() in vcl_miss counts.
        set req.hash_always_miss = true;
        return (hash);
    }
    if (req.http.X-Magento-Tags-Pattern == ".*") {
        # A flush also takes the pages that have no tags.
        set req.http.X-Objects = invalidate.ban_now("obj.status != 0");
    } else {
        # A space in a tag would end the pattern.
        set req.http.X-Objects = invalidate.ban_now(
            "obj.http.X-Magento-Tags ~ " + regsuball(req.http.X-Magento-Tags-Pattern, "\s", "\\s"));
    }
    if (invalidate.error() != "") {
        return (synth(400, invalidate.error()));
    }
    return (synth(200, "Purged"));
}

# Each campaign link would get a copy of the page, which no purge by URL finds.
sub drop_campaign_parameters {
    if (req.url ~ "^[^&]*\?(.*&)?(utm_\w+|gclid|fbclid)=") {
        set req.url = regsuball(req.url, "(?<=[?&])(utm_\w+|gclid|fbclid)=[^&]*&?", "");
        set req.url = regsub(req.url, "[?&]$", "");
    }
}

# With these, a visitor could choose the links or the route of a page that others get.
sub drop_url_overrides {
    unset req.http.Forwarded;
    unset req.http.X-Forwarded-Host;
    unset req.http.X-Forwarded-Port;
    unset req.http.X-Forwarded-Prefix;
    unset req.http.X-Original-URL;
    unset req.http.X-Rewrite-URL;
    # PHP reads X_Original_URL and X.Original.URL as X-Original-URL, so such names
    # would get past every rule in this file.
    std.unset_headers(req, "[^A-Za-z0-9-]");
}

sub vcl_recv {
    call vcl_req_host;
    call drop_campaign_parameters;
    if (req.method == "PURGE") {
        call authorize;
        call remove_pages;
    }
    call drop_url_overrides;
    if (req.url ~ "^/(admin|checkout|customer)([/?]|$)") {
        return (pass);
    }
}

# A cookie is no reason to pass: the shop marks the pages that all may share, and
# only X-Magento-Vary selects among their copies. Of two, PHP reads the first.
sub vcl_req_cookie {
    std.collect(req.http.Cookie, "; ");
    unset req.http.X-Magento-Vary;
    if (req.http.Cookie ~ "(^|;)\s*X-Magento-Vary=") {
        # The header is stored with the page, also on disk, so it gets only a digest.
        set req.http.X-Magento-Vary = std.sha256(regsub(";" + req.http.Cookie, "^.*?;\s*X-Magento-Vary=([^;]*).*", "\1"));
    }
    return;
}

# A page without that mark may differ for a visitor who has cookies.
sub vcl_hit {
    if (req.http.Cookie && obj.http.Cache-Control !~ "(?i)(^|,)\s*public\b") {
        return (pass);
    }
}

sub vcl_miss {
    if (req.method == "PURGE") {
        set req.http.X-Objects = purge.hard();
        return (synth(200, "Purged"));
    }
}

# As variants under one key, all copies of a page go with one purge. A TLS
# terminator names the scheme, to which pages link, in X-Forwarded-Proto.
sub vary_on_context {
    std.collect(beresp.http.Vary);
    if (!beresp.http.Vary) {
        set beresp.http.Vary = "X-Magento-Vary, X-Forwarded-Proto";
    } else if (beresp.http.Vary !~ "X-Magento-Vary, X-Forwarded-Proto|\*") {
        set beresp.http.Vary += ", X-Magento-Vary, X-Forwarded-Proto";
    }
}

sub vcl_backend_response {
    set beresp.do_esi = beresp.http.Content-Type ~ "^text/html";
    set beresp.do_gzip = beresp.http.Content-Type ~ "^text/|json|javascript";
    set beresp.grace = 1d;
    call vary_on_context;

    std.collect(beresp.http.Cache-Control);
    if (bereq.http.Cookie && beresp.http.Cache-Control !~ "(?i)(^|,)\s*public\b") {
        set beresp.uncacheable = true;
    }
    # The built-in rules follow: they store no page that is private or sets a cookie.
}

sub vcl_deliver {
    # No purge reaches a browser or a CDN, and they do not know the vary cookie.
    if (resp.http.X-Magento-Tags || obj.can_esi) {
        if (resp.http.Cache-Control !~ "(?i)no-store") {
            set resp.http.Cache-Control = "private, no-cache";
        }
        unset resp.http.Expires;
    }
    unset resp.http.X-Magento-Tags;
}

sub vcl_synth {
    if (resp.reason == "Purged") {
        set resp.http.X-Objects = req.http.X-Objects;
    }
}
