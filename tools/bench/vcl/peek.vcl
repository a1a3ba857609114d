# PEEK gets a hit or 410, and never fetches.
sub vcl_recv {
	if (req.method == "PEEK") {
		return (hash);
	}
}

sub vcl_miss {
	if (req.method == "PEEK") {
		return (synth(410));
	}
}
