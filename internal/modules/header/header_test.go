package header_test

import (
	"strings"
	"testing"

	"cached/internal/test/vmodtest"
)

func TestChanges(t *testing.T) {
	for statements, want := range map[string]string{
		`header.append(req.http.A, " " + 4);`:                          "A: 1|B: x|a: 2|A: 3|A: 4",
		`header.copy(req.http.A, req.http.A);`:                         "A: 1|B: x|a: 2|A: 3|A: 1|A: 2|A: 3",
		`header.copy(req.http.B, header.dyn(req, "C:" + req.http.A));`: "A: 1|B: x|a: 2|A: 3|C: x",
		`header.remove(req.http.A, "[2-3x]");`:                         "A: 1|B: x",
		`header.regsub(req, "^A: (.)", "C: \1\1");`:                    "C: 11|B: x|a: 2|C: 33",
		`header.regsub(req, "[Bx]", "y", all = true);`:                 "A: 1|y: y|a: 2|A: 3",
		`header.regsub(req, "(?i)^a:.*", "");`:                         "B: x",

		`header.regsub(req, "^B:", "B");`:                          "header.regsub(): the result has no colon: B x",
		`header.regsub(req, "^B", "B C");`:                         "Bad header B C:  x",
		`header.regsub(req, "^B", "transfer-encoding");`:           "Header transfer-encoding cannot be changed by a module",
		`header.append(header.dyn(req, req.http.Missing), "a");`:   "Bad header : a",
		"header.append(req.http.A, {\"a\r\nB: b\"});":              "Bad header A: a\r\nB: b",
		`header.append(req_top.http.A, "a");`:                      "Header A is read only here",
		strings.Repeat(`header.copy(req.http.A, req.http.A);`, 40): "Workspace overflow: a message has more than 4096 header lines",
	} {
		x := vmodtest.New(t, "header")
		for _, line := range []string{"A1", "Bx", "a2", "A3"} {
			x.Req.Header.Add(line[:1], line[1:])
		}
		got := x.Run(statements)
		if got == "" {
			for name, value := range x.Req.Header.All() {
				got += "|" + name + ": " + value
			}
			got = got[1:]
		}
		if got != want {
			t.Errorf("%.80s gives %q, want %q", statements, got, want)
		}
	}
}

func TestReading(t *testing.T) {
	x := vmodtest.New(t, "header")
	x.Req.Header.Add("Cookie", "a=1")
	x.Req.Header.Add("Cookie", "b=2")
	x.Expect("", map[string]string{
		`header.get(req.http.cookie, "^b=")`:         "b=2",
		`header.get(req_top.http.cookie, "=")`:       "a=1",
		`(!header.get(req.http.Cookie, "^Cookie"))`:  "true",
		`header.get(header.dyn(req, "cookie"), "2")`: "b=2",
		`header.dyn(req, "Coo" + "kie")`:             "a=1",
		`(!header.dyn(req, "Missing"))`:              "true",
	})
	x.ExpectNoAllocations(`header.append(req.http.A, header.get(req.http.Cookie, "b=")); header.remove(req.http.A, "b");`)
}
