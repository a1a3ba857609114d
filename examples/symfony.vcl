# Symfony with FOSHttpCache, in either tag mode, or with API Platform. Name this
# cache's own address as the server, not that of a proxy in front of it.
#
#   PURGE /path                                    one URL
#   GET /path with Cache-Control: no-cache         one URL, which is then fetched again
#   PURGEKEYS with xkey-purge, PURGE with xkey     the pages with any of those tags
#   PURGEKEYS with xkey-softpurge                  the same, but they only become stale
#   BAN with X-Url, X-Host, X-Content-Type         the pages that fit all the patterns
#     and X-Cache-Tags
#   BAN with ApiPlatform-Ban-Regex                 the pages whose Cache-Tags fit
#
# X-Objects in the reply is the number of objects removed. Visitors with a session
# are passed, so FOSHttpCache's user context is not used.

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
        if (req.method != "GET") {
            return (synth(403));
        }
    } else if (req.method == "GET") {
        # A refresh. From a visitor, the same request is only a browser's reload.
        set req.hash_always_miss = true;
        # The number tells the new copy from the old ones.
        set req.http.X-Refresh = std.random(0, 999999999999);
    }
}

sub purge_tags {
    std.collect(req.http.xkey);
    std.collect(req.http.xkey-purge);
    std.collect(req.http.xkey-softpurge);
    if (req.http.xkey + req.http.xkey-purge + req.http.xkey-softpurge !~ "[^\s,]") {
        return (synth(400, "No tag is named in xkey, xkey-purge or xkey-softpurge"));
    }
    set req.http.X-Objects = invalidate.tag_purge(req.http.xkey) + invalidate.tag_purge(req.http.xkey-purge) +
        invalidate.tag_purge(req.http.xkey-softpurge, soft = true);
    return (synth(200, "Purged"));
}

# A space would end a pattern, so each becomes \s.
sub ban_pages {
    if (req.http.ApiPlatform-Ban-Regex) {
        set req.http.X-Ban = "obj.http.Cache-Tags ~ " + regsuball(req.http.ApiPlatform-Ban-Regex, "\s", "\\s");
    } else if (req.http.X-Cache-Tags) {
        set req.http.X-Ban = "obj.http.X-Cache-Tags ~ " + regsuball(req.http.X-Cache-Tags, "\s", "\\s");
    } else if (req.http.X-Url) {
        set req.http.X-Ban = "obj.status != 0";
    } else {
        return (synth(400, "BAN needs X-Url, X-Cache-Tags or ApiPlatform-Ban-Regex"));
    }
    # ".*" stands for no condition. As a pattern it would spare a page without the header.
    if (req.http.X-Url && req.http.X-Url != ".*") {
        set req.http.X-Ban += " && req.url ~ " + regsuball(req.http.X-Url, "\s", "\\s");
    }
    if (req.http.X-Host && req.http.X-Host != ".*") {
        set req.http.X-Ban += " && req.http.host ~ " + regsuball(req.http.X-Host, "\s", "\\s");
    }
    if (req.http.X-Content-Type && req.http.X-Content-Type != ".*") {
        set req.http.X-Ban += " && obj.http.Content-Type ~ " + regsuball(req.http.X-Content-Type, "\s", "\\s");
    }
    set req.http.X-Objects = invalidate.ban_now(req.http.X-Ban);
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
    if (req.method ~ "^(BAN|PURGE|PURGEKEYS)$") {
        call authorize;
        if (req.method == "BAN") {
            call ban_pages;
        }
        if (req.method == "PURGEKEYS" || req.http.xkey) {
            call purge_tags;
        }
        # By URL. Unlike return (purge), purge.hard() in vcl_miss counts.
        set req.hash_always_miss = true;
        return (hash);
    }
    # This mark lets a request ban, so no visitor may bring it.
    unset req.http.X-Refresh;
    if (req.method == "GET" && req.http.Cache-Control ~ "no-cache" && req.esi_level == 0) {
        call authorize;
    }
    call drop_url_overrides;
    # The application would take a visitor's own hash for proof of a role.
    unset req.http.X-User-Context-Hash;
    set req.http.Surrogate-Capability = {"cached="ESI/1.0""};

    # The built-in VCL passes Authorization. Add any other header that holds a token.
    if (req.http.X-Auth-Token || req.http.X-API-Key) {
        return (pass);
    }
}

# Any cookie may make a page personal, but for these, which the site does not read.
# The built-in VCL passes a request that has others.
sub vcl_req_cookie {
    std.collect(req.http.Cookie, "; ");
    if (req.http.Cookie ~ "^((_gat?[=_]|_gid=|_gcl_|_fbp=|_pk_)[^;]*(; *|$))*$") {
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
    # A refresh whose body breaks off must leave the old copies in place.
    if (bereq.http.X-Refresh) {
        set beresp.do_stream = false;
        set beresp.http.X-Refresh = bereq.http.X-Refresh;
    }
    std.collect(beresp.http.Cache-Control);
    std.collect(beresp.http.Surrogate-Control);
    set beresp.do_esi = beresp.http.Surrogate-Control ~ "ESI/1\.0";
    set beresp.grace = 1h;
    call vary_on_scheme;
    # The built-in rules follow: they store no page that is private or sets a cookie.
}

sub vcl_deliver {
    # The new copy has arrived whole, so the page's other variants can go.
    if (req.http.X-Refresh && resp.status < 500) {
        ban("req.http.host == " + req.http.host + " && req.url == " + req.url +
            " && obj.http.X-Refresh != " + req.http.X-Refresh);
    }
    unset resp.http.X-Refresh;
    # A public page may include a private fragment, so no later cache may share the whole.
    if (obj.can_esi && resp.http.Cache-Control !~ "(?i)no-store") {
        set resp.http.Cache-Control = "private, no-cache";
    }
    unset resp.http.Surrogate-Control;
    unset resp.http.Cache-Tags;
    unset resp.http.X-Cache-Tags;
    unset resp.http.xkey;
}

sub vcl_synth {
    if (resp.reason == "Purged") {
        set resp.http.X-Objects = req.http.X-Objects;
    }
}
