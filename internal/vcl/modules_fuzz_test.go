package vcl

import (
	"encoding/base64"
	"encoding/hex"
	"net/netip"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"cached/internal/txn"
)

// A textCase is a VCL expression over req.http.A and req.http.B, which hold a and
// b, and what must hold of its value. The value is "FAILED" if the request is.
type textCase struct {
	before, expr string
	holds        func(a, b, got string) bool
}

const failed = "FAILED"

var (
	plainNumber   = regexp.MustCompile(`^-?\d{1,9}(\.\d{1,3})?$`)
	plainDuration = regexp.MustCompile(`^(\d{1,6}) ?([smh])$`)
	plainSize     = regexp.MustCompile(`^(\d{1,6}) ?([kKmM])[bB]?$`)
	// path.Match reads UTF-8, and has its own rules for brackets.
	plainGlob = regexp.MustCompile(`^[ -Z^-~]*$`)
	plainText = regexp.MustCompile(`^[ -~]*$`)
)

// scaled is the property of a number with a unit, which is in the form's second group.
func scaled(form *regexp.Regexp, scales map[string]int, suffix string) func(a, _, got string) bool {
	return func(a, _, got string) bool {
		parts := form.FindStringSubmatch(a)
		if parts == nil {
			return true
		}
		n, _ := strconv.Atoi(parts[1])
		return got == strconv.Itoa(n*scales[strings.ToLower(parts[2])])+suffix
	}
}

// decodes is the property of a decoder that takes whatever the library's does.
func decodes(library func(string) ([]byte, error)) func(a, _, got string) bool {
	return func(a, _, got string) bool {
		want, err := library(a)
		return err != nil || strings.ContainsAny(a, "\r\n") || got == hex.EncodeToString(want)
	}
}

func roundTrip(scheme string) textCase {
	return textCase{
		expr:  "blob.transcode(" + scheme + ", encoded = blob.transcode(IDENTITY, " + scheme + ", encoded = req.http.A))",
		holds: func(a, _, got string) bool { return got == a },
	}
}

func queryParts(url string) []string {
	path, query, _ := strings.Cut(url, "?")
	return append(slices.Sorted(strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' })), path)
}

var textCases = []textCase{
	{"", `std.real(req.http.A)`, func(a, _, got string) bool {
		want, _ := strconv.ParseFloat(a, 64)
		have, err := strconv.ParseFloat(got, 64)
		return !plainNumber.MatchString(a) || err == nil && have == want
	}},
	{"", `std.integer(req.http.A)`, func(a, _, got string) bool {
		want, err := strconv.ParseInt(a, 10, 40)
		return err != nil || a[0] == '+' || len(a) > 15 || got == strconv.FormatInt(want, 10)
	}},
	{"", `std.duration(req.http.A)`, scaled(plainDuration, map[string]int{"s": 1, "m": 60, "h": 3600}, ".000")},
	{"", `std.bytes(req.http.A)`, scaled(plainSize, map[string]int{"k": 1 << 10, "m": 1 << 20}, "")},
	{"", `std.ip(req.http.A, resolve = false)`, func(a, _, got string) bool {
		want, err := netip.ParseAddr(a)
		if withPort, portErr := netip.ParseAddrPort(a); portErr == nil {
			want, err = withPort.Addr(), nil
		}
		return err != nil || want.Zone() != "" || got == want.Unmap().String()
	}},
	{"", `std.querysort(req.http.A)`, func(a, _, got string) bool { return slices.Equal(queryParts(got), queryParts(a)) }},
	{"", `std.fnmatch(req.http.A, req.http.B)`, func(a, b, got string) bool {
		want, _ := path.Match(a, b)
		return !plainGlob.MatchString(a) || !plainText.MatchString(b) || got == strconv.FormatBool(want)
	}},
	{"", `std.strftime(now, "%Y" + req.http.A)`, func(a, _, got string) bool {
		literal, _, _ := strings.Cut(a, "%")
		return strings.HasPrefix(got, "2026"+literal)
	}},
	{
		`cookie.parse(req.http.A); set req.url = "/" + cookie.get_string(); cookie.parse(cookie.get_string());`,
		`req.url == "/" + cookie.get_string()`, func(_, _, got string) bool { return got == "true" },
	},
	{`cookie.parse("a=" + req.http.A);`, `cookie.get("a")`, func(a, _, got string) bool { return got == a || strings.Contains(a, ";") }},

	{"", `blob.transcode(BASE64, HEX, encoded = req.http.A)`, decodes(base64.StdEncoding.DecodeString)},
	{"", `blob.transcode(BASE64URLNOPAD, HEX, encoded = req.http.A)`, decodes(base64.RawURLEncoding.DecodeString)},
	{"", `blob.transcode(HEX, HEX, encoded = req.http.A)`, decodes(hex.DecodeString)},
	{"", `blob.transcode(URL, HEX, encoded = req.http.A)`, decodes(func(s string) ([]byte, error) {
		text, err := url.PathUnescape(s)
		return []byte(text), err
	})},
	roundTrip("BASE64"), roundTrip("BASE64URL"), roundTrip("BASE64URLNOPAD"), roundTrip("BASE64CF"), roundTrip("HEX"), roundTrip("URL"),
}

// FuzzModules gives text from a request to every function that parses it:
// numbers, durations, sizes, addresses, queries, shell patterns, time formats,
// cookies and blobs.
func FuzzModules(f *testing.F) {
	for _, a := range []string{
		"", "-12.5", "90 m", "3kB", "192.0.2.1:80", "::1", "/a?c=1&&b=2&b", "/*/?x*", "[![:alpha:]a-c]", "%-10B %_5d %%", "a=1; b=x=y;; a=2",
		"YQ==", "00ff", "%41%e9",
	} {
		f.Add(a, "/a/bxc")
	}
	source := preamble + "import std; import cookie; import blob;"
	for i, c := range textCases {
		source += `sub vcl_synth { if (req.url == "` + strconv.Itoa(i) + `") {` + c.before + `set resp.body = "" + (` + c.expr + `); return (deliver); } }`
	}
	r := load(f, source)
	r.ctx.Log = nil
	f.Fuzz(func(t *testing.T, a, b string) {
		// No VCL string has a NUL, and a long one would meet limits that have their own tests.
		if strings.Contains(a+b, "\x00") || len(a+b) > 1000 {
			return
		}
		for i, c := range textCases {
			req := r.request("GET", strconv.Itoa(i))
			req.Header.Add("A", a)
			req.Header.Add("B", b)
			got := failed
			if r.call(txn.SubSynth) == txn.ActionDeliver {
				got = string(r.ctx.Body)
			}
			r.ctx.ClearSlots()
			if !c.holds(a, b, got) {
				t.Errorf("%s with A = %q, B = %q gives %q", c.expr, a, b, got)
			}
		}
		r.ctx.Arena.Reset()
	})
}
