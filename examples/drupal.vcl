# Drupal 8 and later, with the Purge module and one of its purgers for Varnish or HTTP.
# Turn on that purger's submodule for the tags header, give pages a maximum age under
# Performance, and name this cache's own address, not that of a proxy in front of it.
#
#   BAN with Cache-Tags or Purge-Cache-Tags    the pages with any of those tags
#   PURGE or URIBAN /path                      one URL
#   BAN /path/*                                the URLs that fit, * being any text
#   BAN /.*                                    everything of the host
#
# X-Objects in the reply is the number of objects removed.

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

sub purge_tags {
    # Purgers join tags with spaces, commas or bars. Each is exact, so node:1 spares node:10.
    std.collect(req.http.Cache-Tags);
    std.collect(req.http.Purge-Cache-Tags);
    set req.http.X-Tags = regsuball(req.http.Cache-Tags + " " + req.http.Purge-Cache-Tags, "\|", " ");
    if (req.http.X-Tags ~ "^[\s,]*(\.\*)?[\s,]*$") {
        return (synth(400, "The header names no tag. To remove everything, send BAN /.*"));
    }
    set req.http.X-Objects = invalidate.tag_purge(req.http.X-Tags);
    return (synth(200, "Purged"));
}

sub ban_urls {
    if (req.url !~ "\*") {
        return (synth(400, "BAN needs a Cache-Tags header, or * in its URL"));
    }
    # Backslashes make all but * stand for itself. Purgers leave the port out of Host.
    set req.http.X-Url = regsuball(regsub(req.url, "^/\.\*$", "/*"), "[][\\^$.|?+(){}]", "\\\0");
    set req.http.X-Objects = invalidate.ban_now(
        "req.url ~ ^" + regsuball(req.http.X-Url, "\*", ".*") + "$" +
        " && req.http.host ~ ^" + regsuball(req.http.host, "\W", "\\\0") + "(:\d+)?$");
    if (invalidate.error() != "") {
        return (synth(400, invalidate.error()));
    }
    return (synth(200, "Purged"));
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
    if (req.method == "BAN") {
        call authorize;
        if (req.http.Cache-Tags || req.http.Purge-Cache-Tags) {
            call purge_tags;
        }
        call ban_urls;
    }
    if (req.method == "PURGE" || req.method == "URIBAN") {
        call authorize;
        if (req.http.Cache-Tags || req.http.Purge-Cache-Tags) {
            call purge_tags;
        }
        # By URL. Unlike return (purge), purge.hard() in vcl_miss counts.
        set req.method = "PURGE";
        set req.hash_always_miss = true;
        return (hash);
    }
    call drop_url_overrides;

    # A language's prefix or index.php may come before each of these.
    if (req.url ~ "^[^?]*/(admin|batch|cron|system/files|(authorize|install|update)\.php)([/?]|$)") {
        return (pass);
    }
}

# Any cookie may make a page personal, but for these, which the site does not read.
# The built-in VCL passes a request that has others.
sub vcl_req_cookie {
    std.collect(req.http.Cookie, "; ");
    if (req.http.Cookie ~ "^((_gat?[=_]|_gid=|_gcl_|_fbp=|_pk_|has_js=)[^;]*(; *|$))*$") {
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

    # Of the two headers, only Cache-Tags is in the parameter tag_headers.
    if (beresp.http.Purge-Cache-Tags) {
        std.collect(beresp.http.Purge-Cache-Tags, " ");
        set beresp.http.Cache-Tags = beresp.http.Purge-Cache-Tags;
        unset beresp.http.Purge-Cache-Tags;
    }
    # The built-in rules follow: they store no page that is private or sets a cookie.
}

sub vcl_deliver {
    # No purge reaches a browser, so it must ask again for a tagged page.
    std.collect(resp.http.Cache-Control);
    if (resp.http.Cache-Tags && resp.http.Cache-Control !~ "(?i)private|no-store") {
        set resp.http.Cache-Control = "no-cache";
    }
    unset resp.http.Cache-Tags;
    unset resp.http.X-Drupal-Cache-Contexts;
    unset resp.http.X-Drupal-Cache-Tags;
}

sub vcl_synth {
    if (resp.reason == "Purged") {
        set resp.http.X-Objects = req.http.X-Objects;
    }
}
