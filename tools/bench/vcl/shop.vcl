# The work that a Magento shop's VCL does on each request, at the same size.
import std;

acl invalidators {
	"127.0.0.1";
}

sub invalidate {
	if (client.ip !~ invalidators) {
		return (synth(403));
	}
	if (!req.http.X-Magento-Tags-Pattern && !req.http.X-Pool) {
		return (synth(400, "Name tags or a pool"));
	}
	if (req.http.X-Magento-Tags-Pattern) {
		ban("obj.http.X-Magento-Tags ~ " + req.http.X-Magento-Tags-Pattern);
	}
	if (req.http.X-Pool) {
		ban("obj.http.X-Pool ~ " + req.http.X-Pool);
	}
	return (synth(200, "Invalidated"));
}

sub normalize {
	set req.url = regsub(req.url, "^https?://[^/]+", "");
	std.collect(req.http.Cookie, "; ");

	if (req.http.Accept-Encoding) {
		if (req.url ~ "\.(avif|bz2|flv|gif|gz|jpeg|jpg|mp3|ogg|png|swf|tbz|tgz|webp|woff2)$") {
			unset req.http.Accept-Encoding;
		} elseif (req.http.Accept-Encoding ~ "gzip") {
			set req.http.Accept-Encoding = "gzip";
		} elseif (req.http.Accept-Encoding ~ "deflate" && req.http.User-Agent !~ "MSIE") {
			set req.http.Accept-Encoding = "deflate";
		} else {
			unset req.http.Accept-Encoding;
		}
	}

	if (req.url ~ "[?&](_branch_match_id|cof|cx|fbclid|gad_source|gclid|ie|mc_[a-z]+|msclkid|origin|siteurl|utm_[a-z]+|zanpid)=") {
		set req.url = regsuball(req.url,
		    "(_branch_match_id|cof|cx|fbclid|gad_source|gclid|ie|mc_[a-z]+|msclkid|origin|siteurl|utm_[a-z]+|zanpid)=[^&]*&?", "");
		set req.url = regsub(req.url, "[?&]+$", "");
	}
	if (req.url ~ "\?.+&.+") {
		set req.url = std.querysort(req.url);
	}
}

sub vcl_recv {
	if (req.restarts > 0) {
		set req.hash_always_miss = true;
	}
	if (req.method == "PURGE") {
		call invalidate;
	}
	if (req.method != "GET" && req.method != "HEAD") {
		if (req.method != "POST" && req.method != "PUT" && req.method != "PATCH" &&
		    req.method != "DELETE" && req.method != "OPTIONS" && req.method != "TRACE") {
			return (pipe);
		}
		return (pass);
	}
	if (req.url ~ "/customer" || req.url ~ "/checkout" || req.url ~ "^/(pub/)?health_check\.php$") {
		return (pass);
	}
	set req.http.Grace = "none";
	call normalize;
	if (req.url ~ "^/(pub/)?(media|static)/") {
		return (pass);
	}
	if (req.url ~ "/graphql" && !req.http.X-Magento-Cache-Id && req.http.Authorization ~ "^Bearer") {
		return (pass);
	}
	return (hash);
}

sub vcl_hash {
	if ((req.url !~ "/graphql" || !req.http.X-Magento-Cache-Id) && req.http.Cookie ~ "X-Magento-Vary=") {
		hash_data(regsub(req.http.Cookie, "^.*?X-Magento-Vary=([^;]+).*$", "\1"));
	}
	if (req.http.X-Forwarded-Proto) {
		hash_data(req.http.X-Forwarded-Proto);
	}
	if (req.url ~ "/graphql") {
		if (req.http.X-Magento-Cache-Id) {
			hash_data(req.http.X-Magento-Cache-Id);
			if (req.http.Authorization ~ "^Bearer") {
				hash_data("signed in");
			}
		}
		if (req.http.Store) {
			hash_data(req.http.Store);
		}
		if (req.http.Content-Currency) {
			hash_data(req.http.Content-Currency);
		}
	}
}

sub vcl_hit {
	if (obj.ttl >= 0s) {
		return (deliver);
	}
	if (!std.healthy(req.backend_hint)) {
		set req.http.Grace = "while the backend is down";
	} elseif (obj.ttl + 5m > 0s) {
		set req.http.Grace = "while it is refreshed";
	} else {
		return (restart);
	}
	return (deliver);
}

sub remember_miss {
	set beresp.ttl = 2m;
	set beresp.uncacheable = true;
	return (deliver);
}

sub vcl_backend_response {
	set beresp.grace = 3d;
	if (beresp.http.Content-Type ~ "text") {
		set beresp.do_esi = true;
	}
	if (beresp.http.X-Magento-Debug) {
		set beresp.http.X-Magento-Cache-Control = beresp.http.Cache-Control;
	}
	if ((beresp.status != 200 && beresp.status != 404) || beresp.http.Cache-Control ~ "private") {
		call remember_miss;
	}
	if (beresp.ttl > 0s && (bereq.method == "GET" || bereq.method == "HEAD")) {
		std.collect(beresp.http.Set-Cookie);
		if (bereq.http.Cookie !~ "X-Magento-Vary=" && beresp.http.Set-Cookie ~ "X-Magento-Vary=") {
			call remember_miss;
		}
		unset beresp.http.Set-Cookie;
	}
	if (beresp.ttl <= 0s || beresp.http.Surrogate-Control ~ "no-store" || beresp.http.Vary == "*" ||
	    (!beresp.http.Surrogate-Control && beresp.http.Cache-Control ~ "no-cache|no-store")) {
		call remember_miss;
	}
	if (bereq.url ~ "/graphql" && bereq.http.X-Magento-Cache-Id &&
	    bereq.http.X-Magento-Cache-Id != beresp.http.X-Magento-Cache-Id) {
		call remember_miss;
	}
	return (deliver);
}

sub vcl_deliver {
	if (obj.uncacheable) {
		set resp.http.X-Magento-Cache-Debug = "UNCACHEABLE";
	} elseif (resp.http.X-Varnish ~ " ") {
		set resp.http.X-Magento-Cache-Debug = "HIT";
		set resp.http.Grace = req.http.Grace;
	} else {
		set resp.http.X-Magento-Cache-Debug = "MISS";
	}
	if (resp.http.Cache-Control !~ "private" && req.url !~ "^/(pub/)?(media|static)/") {
		set resp.http.Cache-Control = "no-store, no-cache, must-revalidate, max-age=0";
		set resp.http.Pragma = "no-cache";
		set resp.http.Expires = "-1";
	}
	if (!resp.http.X-Magento-Debug) {
		unset resp.http.Age;
	}
	unset resp.http.Link;
	unset resp.http.Server;
	unset resp.http.Via;
	unset resp.http.X-Magento-Debug;
	unset resp.http.X-Magento-Tags;
	unset resp.http.X-Powered-By;
	unset resp.http.X-Varnish;
}
