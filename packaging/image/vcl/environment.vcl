# Sends the requests that have no other backend to where the environment says:
#
#   VARNISH_BACKEND_HOST  a URL, or a host that may go with VARNISH_BACKEND_PORT
#   VARNISH_FILESERVER    otherwise, if this is set, the files in /var/www/html
#   neither               the page /var/www/html/index.html
import fileserver;
import reqwest;
import std;

backend default none;

sub vcl_init {
    if (std.getenv("VARNISH_BACKEND_HOST") ~ "(?s)." && std.getenv("VARNISH_BACKEND_HOST") !~ "^https?://") {
        if (std.getenv("VARNISH_BACKEND_HOST") !~ "^([\w.-]+|\[[0-9A-Fa-f:.]+\])(:\d+)?\z") {
            return (fail("VARNISH_BACKEND_HOST must be HOST, HOST:PORT, or an http:// or https:// URL"));
        }
        if (std.getenv("VARNISH_BACKEND_HOST") !~ ":\d+$" && std.getenv("VARNISH_BACKEND_PORT") ~ "\D") {
            return (fail("VARNISH_BACKEND_PORT must be a number"));
        }
    }

    # From the inside out: put the port after a space; drop it where it does not apply, or else
    # join it with a colon; add a scheme if there is none. Redirects are for the visitor to follow.
    new environment_host = reqwest.client(follow = 0, base_url = regsub(regsub(regsub(
        std.getenv("VARNISH_BACKEND_HOST") + " " + std.getenv("VARNISH_BACKEND_PORT"),
        "^(https?://.*|.*:\d+|.*(?= $)|) \S*$", "\1"), " (\d+)$", ":\1"), "^(?!https?://)(.)", "http://\1"));

    # The files of a Kubernetes volume are links.
    new environment_files = fileserver.root("/var/www/html", follow_links = true);
}

sub vcl_recv {
    if (!req.backend_hint) {
        if (std.getenv("VARNISH_BACKEND_HOST") ~ ".") {
            set req.backend_hint = environment_host.backend();
        } else {
            set req.backend_hint = environment_files.backend();
            if (std.getenv("VARNISH_FILESERVER") !~ ".") {
                set req.url = "/index.html";
            } else if (req.url ~ "^[^?]*/(\?|$)") {
                set req.url = regsub(req.url, "\?.*", "") + "index.html";
            }
        }
    }

    # A plain host replaces Host before the lookup, so that all of a site's names share their objects.
    if (std.getenv("VARNISH_BACKEND_HOST") ~ "^[^/]+$") {
        if (std.getenv("VARNISH_BACKEND_HOST") ~ ":\d+$" || std.getenv("VARNISH_BACKEND_PORT") !~ "^(?!80$).") {
            set req.http.Host = regsub(std.getenv("VARNISH_BACKEND_HOST"), ":80$", "");
        } else {
            set req.http.Host = std.getenv("VARNISH_BACKEND_HOST") + ":" + std.getenv("VARNISH_BACKEND_PORT");
        }
    }
}

sub environment_fetch {
    # An earlier vcl_recv may have returned before ours.
    if (!bereq.backend && std.getenv("VARNISH_BACKEND_HOST") ~ ".") {
        set bereq.backend = environment_host.backend();
    }
    # The client then sends the host of its URL.
    if (bereq.backend == environment_host.backend() && std.getenv("VARNISH_BACKEND_HOST") ~ "/") {
        unset bereq.http.Host;
    }
}

sub vcl_backend_fetch {
    call environment_fetch;
}

sub vcl_pipe {
    call environment_fetch;
}

sub vcl_backend_response {
    if (std.getenv("VARNISH_BACKEND_HOST") !~ "^[^/]+$") {
        set beresp.http.varnish-default-vcl = "true";
    }
}
