package http1

import "testing"

func TestPathsHaveOneSpelling(t *testing.T) {
	for target, want := range map[string]string{
		"//admin": "/admin", "/./admin": "/admin", "/x/../admin": "/admin", "/%61dmin": "/admin", "/x/%2e%2E/admin": "/admin",
		"/../../admin?a=/../%61": "/admin?a=/../%61", "/x/..//admin": "/admin", "http://h//wp%2Dadmin/.": "/wp-admin/", "/a/..": "/", "//": "/",
	} {
		h := Head{Method: "GET", URL: target}
		if err := ToOriginForm(&h); err != nil || h.URL != want {
			t.Errorf("%s became %s (%v), want %s", target, h.URL, err, want)
		}
	}
	for _, target := range []string{"/.well-known/a/", "/p/http://a//b", "/a%2Fb%20%7E%C3%A9", "/sale/50%-off", "/%%36%31", "/%2561", "/a%4", "/...", "/?//."} {
		if got := normalize(target); got != target {
			t.Errorf("%s became %s", target, got)
		}
	}
}
