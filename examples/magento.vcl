# Magento 2. Choose Varnish as its full page cache, and name this cache's own
# address, not that of a proxy in front of it:
#
#     bin/magento config:set system/full_page_cache/caching_application 2
#     bin/magento setup:config:set --http-cache-hosts=127.0.0.1:6081
#
# Magento then sends PURGE with a pattern of tags in X-Magento-Tags-Pattern, or
# ".*" for a flush. A PURGE without a pattern removes its URL. X-Objects in the
# reply is the number of objects removed.

vcl 4.1;

import invalidate;
import proxy;
import purge;
import std;

backend default {
    .host = "127.0.0.1:8080";
    .first_byte_timeout = 10m;    # imports and reports in the admin panel
}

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

    # A store's code or index.php may come before each of these.
    if (req.url ~ "^[^?]*/(admin|checkout|customer|rest|soap|health_check\.php)([/?]|$)") {
        return (pass);
    }
    # Magento purges no files, and they would push pages out of the cache.
    if (req.url ~ "^/(pub/)?(media|static)/") {
        return (pass);
    }
    # GraphQL calls a customer's prices public, and sets no vary cookie to keep them
    # apart. A customer has a session, or a token, which the built-in VCL passes.
    std.collect(req.http.Cookie, "; ");
    if (req.url ~ "^[^?]*/graphql" && req.http.Cookie ~ "PHPSESSID=") {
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
        set beresp.http.Vary = "X-Magento-Vary, Store, Content-Currency, X-Forwarded-Proto";
    } else if (beresp.http.Vary !~ "X-Magento-Vary, Store, Content-Currency, X-Forwarded-Proto|\*") {
        set beresp.http.Vary += ", X-Magento-Vary, Store, Content-Currency, X-Forwarded-Proto";
    }
}

# Magento renews the visitor's cookies even on a public page, which is stored without
# them. But a new vary cookie means that the page is not the copy that was asked for.
# That cookie stays, so the built-in VCL stores nothing.
sub drop_renewed_cookies {
    std.collect(beresp.http.Set-Cookie, " | ");
    if (beresp.http.Set-Cookie ~ "(^| \| )X-Magento-Vary=") {
        set beresp.http.Set-Cookie = regsub(beresp.http.Set-Cookie, "^(.* \| )?(X-Magento-Vary=.*?)( \| .*)?$", "\2");
        if (std.sha256(regsub(beresp.http.Set-Cookie, "^X-Magento-Vary=([^;]*).*", "\1")) != bereq.http.X-Magento-Vary) {
            return;
        }
    }
    unset beresp.http.Set-Cookie;
}

sub vcl_backend_response {
    # Magento does not announce its includes. Uploaded files have none to obey.
    set beresp.do_esi = beresp.http.Content-Type ~ "^text/html" && bereq.url !~ "^/(pub/)?media/";
    set beresp.do_gzip = beresp.http.Content-Type ~ "^text/|json|javascript";
    set beresp.grace = 1d;
    call vary_on_context;

    std.collect(beresp.http.Cache-Control);
    if (bereq.http.Cookie && beresp.http.Cache-Control !~ "(?i)(^|,)\s*public\b") {
        set beresp.uncacheable = true;
    }
    # Only Magento's page cache writes the header in just this way.
    if (!bereq.uncacheable && beresp.http.Cache-Control ~ "^(public, max-age=\d+|max-age=\d+, public), s-maxage=[1-9]\d*$") {
        call drop_renewed_cookies;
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
