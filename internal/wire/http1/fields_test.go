package http1

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

func TestWritingCannotAddLines(t *testing.T) {
	h := Head{
		Method: "G\nT", URL: "/\r\n", Proto: http11, Status: 22404, Reason: "a\x00b",
		Header: fields("A\n", "12345678\r\nB: 2\t"),
	}
	const rest = "\r\nA : 12345678  B: 2\t\r\n\r\n"
	if got := string(AppendRequest([]byte("\n"), &h)); got != "\nG T /   HTTP/1.1"+rest {
		t.Errorf("request is %q", got)
	}
	if got := string(AppendResponse(nil, &h)); got != "HTTP/1.1 404 a b"+rest {
		t.Errorf("response is %q", got)
	}
	if got := string(AppendChunkSize(nil, 26)); got != "001a\r\n" {
		t.Errorf("chunk size is %q", got)
	}
}

func TestStatusText(t *testing.T) {
	for code, want := range map[int]string{200: "OK", 1404: "Not Found", 414: "Request-URI Too Long", 418: unknownStatus, 750: unknownStatus} {
		if got := StatusText(code); got != want {
			t.Errorf("StatusText(%d) = %q", code, got)
		}
	}
}

func TestParseDate(t *testing.T) {
	const sunday = "Sun, 06 Nov 1994 08:49:37 GMT"
	for input, want := range map[string]string{
		" " + sunday + " ":                sunday,
		"Sunday, 06-Nov-94 08:49:37 GMT":  sunday,
		"Sun Nov  6 08:49:37 1994":        sunday,
		"1994-11-06T08:49:37":             sunday,
		"Wed Nov 16 08:49:37 1994":        "Wed, 16 Nov 1994 08:49:37 GMT",
		"Tuesday, 29-Feb-00 00:00:00 GMT": "Tue, 29 Feb 2000 00:00:00 GMT",
		"2016-12-31T23:59:60":             "Sat, 31 Dec 2016 23:59:59 GMT",
		"Mon, 06 Nov 1994 08:49:37 GMT":   "",
		"Sun, 6 Nov 1994 08:49:37 GMT":    "",
		"Sun, 06 Nov 1994 08:49:37 UTC":   "",
		"1900-02-29T00:00:00":             "",
		"1994-13-01T00:00:00":             "",
		"1994-11-06T24:00:00":             "",
		sunday + "x":                      "",
		"0":                               "",
		"":                                "",
	} {
		got := ""
		if date, ok := ParseDate(input); ok {
			got = string(AppendDate(nil, date.In(time.FixedZone("east", 3600))))
		}
		if got != want {
			t.Errorf("ParseDate(%q) = %q, want %q", input, got, want)
		}
	}
	if date, ok := ParseDatePostel("Sun, 6 Nov 1994 08:49:37 GMT"); !ok || string(AppendDate(nil, date)) != sunday {
		t.Errorf("ParseDatePostel = %v, %v", date, ok)
	}
}

func outcome(err error, numbers ...int64) string {
	if err != nil {
		return err.Error()
	}
	return fmt.Sprint(numbers)
}

func TestParseRange(t *testing.T) {
	for _, c := range []struct {
		value  string
		length int64
		want   string
	}{
		{"bytes=0-0", 10, "[0 0]"},
		{"Bytes=5-", 10, "[5 9]"},
		{"bytes=5-99 ", 10, "[5 9]"},
		{"bytes=-3", 10, "[7 9]"},
		{"bytes=-30", 10, "[0 9]"},
		{"bytes=1-2", -1, ErrLengthUnknown.Error()},
		{"bytes=1-", -1, ErrRangeIgnored.Error()},
		{"bytes=10-", 10, "low range beyond object"},
		{"bytes=-1", 0, "low range beyond object"},
		{"bytes 1-2", 10, "Missing '='"},
		{"lines=1-2", 10, ErrRangeIgnored.Error()},
		{"=1-2", 10, "Not Bytes"},
		{"bytes=1", 10, "Missing hyphen"},
		{"bytes=-", 10, "Neither high nor low"},
		{"bytes=-0", 10, "No low, high is zero"},
		{"bytes=2-1", -1, "high smaller than low"},
		{"bytes=1-2,4-5", 10, ErrRangeIgnored.Error()},
		{"bytes=1-2x", 10, "Trailing stuff"},
		{"bytes=99999999999999999999-", 10, "Low number too big"},
		{"bytes=0-99999999999999999999", 10, "[0 9]"},
	} {
		first, last, err := ParseRange(c.value, c.length)
		if got := outcome(err, first, last); got != c.want {
			t.Errorf("ParseRange(%q, %d) = %s, want %s", c.value, c.length, got, c.want)
		}
	}
}

func TestParseContentRange(t *testing.T) {
	invalid := errContentRange.Error()
	for value, want := range map[string]string{
		"bytes 1-2/3": "[1 2 3]", "bytes 1-2/*": "[1 2 -1]", "bytes */3": "[-1 -1 3]", "lines 1": "[-1 -1 -1]",
		"bytes */*": invalid, "bytes 2-1/3": invalid, "bytes 1-3/3": invalid, "bytes 1-2": invalid, "bytes": invalid,
	} {
		first, last, length, err := ParseContentRange(value)
		if got := outcome(err, first, last, length); got != want {
			t.Errorf("ParseContentRange(%q) = %s, want %s", value, got, want)
		}
	}
}

func TestCheckContentRange(t *testing.T) {
	for _, c := range []struct {
		asked         string
		status        int
		given, length string
		want          string
	}{
		{"bytes=2-5", 200, "", "10", "[]"},
		{"bytes=2-50", 206, "bytes 2-9/10", "8", "[]"},
		{"bytes=-2", 206, "bytes 8-9/10", "", "[]"},
		{"bytes=20-", 416, "bytes */10", "0", "[]"},
		{"bytes=0-1,2-3", 206, "bytes 0-3/10", "4", "[]"},
		{"items=0-9", 206, "items 0-9/50", "700", "[]"},
		{"bytes=x", 200, "", "", "Invalid range header (Missing hyphen)"},
		{"", 206, "bytes 2-5/10", "4", "Unexpected content-range header"},
		{"bytes=2-5", 206, "bytes 2-5/10", "3", "Expected content length 4, got 3"},
		{"bytes=2-5", 206, "bytes 1-5/10", "5", "Expected low range 1, got 2"},
		{"bytes=2-5", 206, "bytes 2-6/10", "5", "Expected minimum high range 6, got 5"},
	} {
		request, response := Head{}, Head{Status: c.status}
		if c.asked != "" {
			request.Header.Add("Range", c.asked)
		}
		if c.given != "" {
			response.Header.Add("Content-Range", c.given)
		}
		if c.length != "" {
			response.Header.Add("Content-Length", c.length)
		}
		if got := outcome(CheckContentRange(request.Header, &response)); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestToOriginForm(t *testing.T) {
	const noHost = `malformed head: "Absolute URL without a plain host"`
	const noPath = `malformed head: "Target is neither a path nor an HTTP URL"`
	for request, want := range map[string]string{
		"GET /a":                  "old /a",
		"GET HTTP://new:81/a?b":   "new:81 /a?b",
		"GET http://new":          "new /",
		"GET http://new?a/b":      "new /?a/b",
		"OPTIONS http://new":      "new *",
		"GET https://new/a":       "new /a",
		"GET /a.php#.css":         "old /a.php",
		"GET admin?a:b":           "old /admin?a:b",
		"GET *":                   "old /*",
		"OPTIONS *":               "old *",
		"CONNECT new:443":         "old new:443",
		"CONNECT ftp://new/a":     noPath,
		"GET ftp://new/a":         noPath,
		"GET http:/a":             noPath,
		"GET http:a":              noPath,
		"GET new:80":              noPath,
		"GET http:///a":           noHost,
		"GET http://:80/a":        noHost,
		"GET http://old:pw@new/a": noHost,
		"GET http://new#old/a":    "new /",
	} {
		h := Head{Header: fields("Host", "old")}
		h.Method, h.URL, _ = strings.Cut(request, " ")
		err := ToOriginForm(&h)
		got := h.Header.Value("Host") + " " + h.URL
		if err != nil {
			got = err.Error()
		}
		if got != want {
			t.Errorf("%s: got %s, want %s", request, got, want)
		}
	}
}
