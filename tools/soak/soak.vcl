vcl 4.1;

import invalidate;
import purge;
import std;
import xkey;

# The probe is here to be started and stopped with each VCL, not to decide anything.
backend default {
    .host = "ORIGIN";
    .probe = { .url = "/health"; .interval = 1s; .timeout = 1m; .window = 60; .threshold = 1; .initial = 60; }
}

sub vcl_recv {
    set req.http.X-Path = req.url;
    if (req.method == "PURGE") {
        call take_action;
    }
    set req.hash_always_miss = req.http.X-Action == "refresh";
}

sub take_action {
    if (req.http.X-Action == "purge") {
        return (purge);
    } else if (req.http.X-Action ~ "^purge\.") {
        set req.hash_always_miss = true;
        return (hash);
    } else if (req.http.X-Action == "ban") {
        ban(req.http.X-Argument);
    } else if (req.http.X-Action == "std.ban") {
        if (!std.ban(req.http.X-Argument)) {
            return (synth(400, std.ban_error()));
        }
    } else if (req.http.X-Action == "xkey.purge") {
        set req.http.X-Count = xkey.purge(req.http.X-Argument);
    } else if (req.http.X-Action == "xkey.softpurge") {
        set req.http.X-Count = xkey.softpurge(req.http.X-Argument);
    } else if (req.http.X-Action == "invalidate.ban_now") {
        set req.http.X-Count = invalidate.ban_now(req.http.X-Argument);
    } else if (req.http.X-Action == "invalidate.ban_soft") {
        set req.http.X-Count = invalidate.ban_soft(req.http.X-Argument);
    } else if (req.http.X-Action == "invalidate.tag_purge") {
        set req.http.X-Count = invalidate.tag_purge(req.http.X-Argument);
    } else {
        return (synth(400, "No such action"));
    }
    if (invalidate.error() != "") {
        return (synth(400, invalidate.error()));
    }
    return (synth(200));
}

sub vcl_miss {
    if (req.http.X-Action == "purge.hard") {
        set req.http.X-Count = purge.hard();
        return (synth(200));
    } else if (req.http.X-Action == "purge.soft") {
        set req.http.X-Count = purge.soft(0s);
        return (synth(200));
    }
}

sub vcl_backend_response {
    set beresp.grace = GRACE;
    set beresp.keep = 1m;
    if (beresp.http.X-Assemble) {
        set beresp.do_esi = true;
    }
    if (beresp.http.X-Pack) {
        set beresp.do_gzip = true;
    }
}

sub vcl_backend_error {
    # An error that others waited for is kept for a second, and would be for five more.
    set beresp.grace = 0s;
    set beresp.body = "<!-- error " + bereq.url + {" -->
"};
    return (deliver);
}

sub vcl_synth {
    if (req.method != "PURGE") {
        set resp.body = "<!-- error " + req.url + {" -->
"};
    } else {
        set resp.body = "";
    }
    return (deliver);
}

sub vcl_deliver {
    set resp.http.X-Generation = "GENERATION";
    set resp.http.X-Hits = obj.hits;
}
