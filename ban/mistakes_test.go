package ban

import (
	"strings"
	"testing"
)

func TestMisreadableExpressionsAreRefused(t *testing.T) {
	for text, cause := range map[string]string{
		`req.url == "/a"`:                    `U+0022 (quotation mark), but ban() takes no quotes. If it is meant, write \x22`,
		"req.url ~'^/a'":                     "single quote",
		"obj.http.x == “a”":                  "left double quotation mark",
		"req.url == /a\u00a0":                "no-break space",
		"req.url\u200b == /a":                "zero width space",
		"req.url == /a # old":                "no comment",
		"req.url == /red shoes":              "ends at a space",
		"req.http.host ==  && req.url == /a": "is empty",
		"req.url ~ /a&&obj.status==200":      "Missing spaces around &&",
		"obj.http.X–Tags ~ a":                "en dash",
		"obj.http.X-Tags: ~ a":               "U+003A (colon)",
		"req.url == https://shop.test/a":     "starts at the path",
		"req.url ~ ^http://shop.test/":       "starts at the path",
		"obj.status == OK":                   "three digits",
		"obj.status == 5xx":                  "three digits",
		"req.http.host == shop.test/":        "no scheme or slash",
	} {
		if _, err := ParseString(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: got %v, want %s", text, err, cause)
		}
	}
	for _, text := range []string{
		`obj.http.ETag == "a"`, `obj.http.x ~ \x22a\x22`, `obj.http.x ~ "id":1`, "obj.http.x ~ l’été|2019–20|#a",
		"req.url ~ https://", "obj.http.x-url == https://shop.test/a", "req.url ~ a&&b",
	} {
		mustParse(t, text)
	}
}

// The journal and the cluster hold bans that were accepted under other rules.
func TestParseReadsWhatCheckRefuses(t *testing.T) {
	e, err := Parse([]string{"obj.http.a:", "==", "“a”"})
	if err != nil || e.Check() == nil {
		t.Errorf("got %v, %v", e, err)
	}
}

func TestWarnings(t *testing.T) {
	for text, want := range map[string]string{
		"obj.http.x ~ a|":   "the pattern matches everything: obj.http.x ~ a|",
		"obj.http.x ~ ^.*$": "the pattern matches everything: obj.http.x ~ ^.*$",
		"obj.status == x":   "no status matches: obj.status == x",
		"req.url == sale":   "a URL starts with a slash: req.url == sale",
		"req.url == /a#top": "browsers do not send the part of a URL from its #: req.url == /a#top",
		"req.url == /a":     "",
	} {
		if got := strings.Join(mustParse(t, text).Warnings(), "; "); got != want {
			t.Errorf("%s: got %q, want %q", text, got, want)
		}
	}
}

func TestWarningOfAPatternForEveryURL(t *testing.T) {
	for pattern, want := range map[string]bool{
		".": true, "^/": true, "/": true, ".+": true, "^.*$": true, "^/.*": true, `^/(.*)$`: true, `^\/.*$|a`: true, "^[^?]": true, "(?i)^/": true,
		"^/$": false, "/$": false, "^/.": false, "..": false, "^/a": false, "^/.+": false, "^[^?]*$": false, "//": false, "^$": false, "^.$": false, "^(?!/a)": false,
	} {
		warnings := strings.Join(mustParse(t, "req.url ~ "+pattern).Warnings(), "; ")
		if strings.Contains(warnings, "matches every") != want {
			t.Errorf("%s: got %q", pattern, warnings)
		}
	}
}

func TestURLIsAlsoBannedAsABrowserSendsIt(t *testing.T) {
	for _, typed := range []string{"/sale#top", "/sale ", " /sale"} {
		e, err := Parse([]string{"req.url", "==", typed})
		if err != nil || len(e.Warnings()) != 1 {
			t.Fatalf("%q: got %v, %v", typed, e, err)
		}
		for url, want := range map[string]bool{"/sale": true, typed: true, "/sales": false, "/": false} {
			if matched, _ := e.Match(subjectOf(url), epoch); matched != want {
				t.Errorf("%q on %q: got %v", typed, url, matched)
			}
		}
	}
}
