# This is used when there is no backend. Given VARNISH_BACKEND_HOST, the image's entry
# point writes another file of this name, and puts it earlier in vcl_path.
import std;

backend default none;

sub vcl_init {
    if (std.getenv("VARNISH_BACKEND_HOST") ~ ".") {
        return (fail("VARNISH_BACKEND_HOST needs the image's entry point, and its vcl_path"));
    }
    if (std.getenv("VARNISH_FILESERVER") ~ ".") {
        return (fail("VARNISH_FILESERVER is not supported: name a web server in VARNISH_BACKEND_HOST"));
    }
}

sub vcl_recv {
    return (synth(200));
}

sub vcl_synth {
    set resp.http.Content-Type = "text/plain; charset=utf-8";
    set resp.body = {"cached is running, and has no backend yet.
Set VARNISH_BACKEND_HOST to your site's URL, or mount a VCL at /etc/varnish/default.vcl.
"};
    return (deliver);
}
