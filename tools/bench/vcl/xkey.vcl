import xkey;

sub vcl_recv {
	if (req.method == "PURGE") {
		set req.http.Purged = xkey.purge(regsub(req.url, "^/", ""));
		return (synth(200));
	}
}
