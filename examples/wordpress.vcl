# WordPress and WooCommerce, with the plugin Proxy Cache Purge. In wp-config.php, name
# this cache's own address, or purges go through any proxy in front and are refused:
#
#     define('VHP_VARNISH_IP', '127.0.0.1:6081');
#
#   PURGE /path                                 one URL
#   PURGE /path.* with X-Purge-Method: regex    the host's URLs that start with /path
#
# X-Objects in the reply is the number of objects removed. WordPress gives its pages
# no lifetime, so they get the parameter default_ttl.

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

sub ban_urls {
    # The plugin does not escape the path. Backslashes make it stand for itself.
    set req.http.X-Pattern = regsuball(regsub(req.url, "\.\*$", ""), "[][\\^$.|?*+(){}]", "\\\0");
    if (req.url !~ "\.\*$") {
        set req.http.X-Pattern += "$";
    }
    set req.http.X-Objects = invalidate.ban_now(
        "req.url ~ (?i)^" + req.http.X-Pattern + " && req.http.host == " + req.http.host);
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
        if (req.url !~ "\.\*$" && req.http.X-Purge-Method !~ "^(default|exact|)$") {
            return (synth(400, "X-Purge-Method must be default, or regex with a URL that ends in .*"));
        }
        # WordPress writes %c3%a9 where a browser writes %C3%A9, and a key has only one.
        if (req.url ~ "\.\*$|%") {
            call ban_urls;
        }
        # By URL. Unlike return (purge), purge.hard() in vcl_miss counts.
        set req.hash_always_miss = true;
        return (hash);
    }
    call drop_url_overrides;

    # Scripts and APIs act, or take credentials of their own, and may mark nothing.
    if (req.url ~ "^[^?]*/(wp-admin|wp-json|wc-api|graphql|wp-[\w-]+\.php|xmlrpc\.php)([/?]|$)" ||
        req.url ~ "[?&](rest_route|graphql|preview|_wpnonce|add-to-cart|wc-ajax|wc-api)([=&]|$)" ||
        req.url ~ "^[^?]*/(cart|checkout|my-account)([/?]|$)") {
        return (pass);
    }
}

# Any cookie may make a page personal, but for these, which the site does not read.
# The built-in VCL passes a request that has others.
sub vcl_req_cookie {
    std.collect(req.http.Cookie, "; ");
    if (req.http.Cookie ~ "^((_gat?[=_]|_gid=|_gcl_|_fbp=|_pk_|sbjs_|wp-settings-|wordpress_test_cookie=)[^;]*(; *|$))*$") {
        unset req.http.Cookie;
    }
}

sub vcl_miss {
    if (req.method == "PURGE") {
        set req.http.X-Objects = purge.hard();
        return (synth(200, "Purged"));
    }
}

# Pages link to their own scheme, which a TLS terminator names in X-Forwarded-Proto.
# As variants under one key, both copies go with one purge.
sub vary_on_scheme {
    std.collect(beresp.http.Vary);
    if (!beresp.http.Vary) {
        set beresp.http.Vary = "X-Forwarded-Proto";
    } else if (beresp.http.Vary !~ "(?i)X-Forwarded-Proto|\*") {
        set beresp.http.Vary += ", X-Forwarded-Proto";
    }
}

sub vcl_backend_response {
    set beresp.grace = 1h;
    call vary_on_scheme;
    # The built-in rules follow: they store no page that is private or sets a cookie.
}

sub vcl_synth {
    if (resp.reason == "Purged") {
        set resp.http.X-Objects = req.http.X-Objects;
    }
}
