# Sets the response header x-cache to the way that a request took, and to whether the
# response is kept: "hit cached", "miss cached", "pass uncacheable" and so on.
# Include it before your own subroutines, since a return in those would skip these.

sub vcl_hit {
    set req.http.x-cache = "hit";
}

sub vcl_miss {
    set req.http.x-cache = "miss";
}

sub vcl_pass {
    set req.http.x-cache = "pass";
}

sub vcl_deliver {
    if (obj.uncacheable) {
        set resp.http.x-cache = req.http.x-cache + " uncacheable";
    } else {
        set resp.http.x-cache = req.http.x-cache + " cached";
    }
}

sub vcl_synth {
    set resp.http.x-cache = "synth synth";
}
