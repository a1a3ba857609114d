# A shop's VCL of the usual size and shape.
vcl 4.1;
import std;

backend default {
    .host = "127.0.0.1";
    .port = "8080";
    .first_byte_timeout = 10m;
    .probe = { .url = "/health"; .timeout = 2s; .interval = 5s; .window = 10; .threshold = 5; }
}

acl office { "127.0.0.1"; "192.0.2.0"/24; }

sub invalidate {
    if (client.ip !~ office) { return (synth(403)); }
    if (!req.http.X-Tags-Pattern) { return (purge); }
    ban("obj.http.X-Tags ~ " + req.http.X-Tags-Pattern);
    return (synth(200, "Banned"));
}

sub drop_tracking {
    if (req.url ~ "[?&](gclid|fbclid|mc_[a-z]+|utm_[a-z]+)=") {
        set req.url = regsuball(req.url, "(gclid|fbclid|mc_[a-z]+|utm_[a-z]+)=[^&]*&?", "");
        set req.url = regsub(req.url, "[?&]+$", "");
    }
}

sub vcl_recv {
    if (req.restarts > 0) { set req.hash_always_miss = true; }
    if (req.method == "PURGE") { call invalidate; }
    if (req.method != "GET" && req.method != "HEAD") { return (pass); }
    if (req.url ~ "/(account|checkout)" || req.url ~ "^/(pub/)?health$") { return (pass); }
    set req.url = regsub(req.url, "^http://[^/]+", "");
    set req.http.X-Forwarded-Port = std.port(server.ip);
    std.collect(req.http.Cookie);
    call drop_tracking;
    if (req.url ~ "\.(png|jpe?g|gif|woff2?)$") { unset req.http.Accept-Encoding; }
    if (req.url ~ "^/(pub/)?(media|static)/") { unset req.http.Cookie; }
    return (hash);
}

sub vcl_hash {
    if (req.http.Cookie ~ "segment=") {
        hash_data(regsub(req.http.Cookie, "^.*?segment=([^;]+);*.*$", "\1"));
    }
    if (req.http.X-Forwarded-Proto) { hash_data(req.http.X-Forwarded-Proto); }
}

sub vcl_hit {
    if (obj.ttl < 0s && std.healthy(req.backend_hint) && obj.ttl + 5m < 0s) { return (restart); }
}

sub vcl_backend_response {
    set beresp.grace = 3d;
    if (beresp.http.Content-Type ~ "text") {
        set beresp.do_esi = true;
        set beresp.do_gzip = true;
    }
    if (beresp.status != 200 && beresp.status != 404 || beresp.http.Cache-Control ~ "private") {
        set beresp.uncacheable = true;
        set beresp.ttl = 2m;
        return (deliver);
    }
    unset beresp.http.Set-Cookie;
}

sub vcl_deliver {
    if (obj.hits) { set resp.http.X-Cache = "HIT " + obj.hits + " " + obj.ttl; } else { set resp.http.X-Cache = "MISS"; }
    if (resp.http.Cache-Control !~ "private" && req.url !~ "^/(pub/)?(media|static)/") {
        set resp.http.Expires = now - 1d;
        set resp.http.Cache-Control = "no-store, max-age=0";
    }
    unset resp.http.X-Tags;
    unset resp.http.Server;
    unset resp.http.Via;
}
