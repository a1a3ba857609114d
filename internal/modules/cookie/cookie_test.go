package cookie_test

import (
	"fmt"
	"strings"
	"testing"

	"cached/internal/test/vmodtest"
)

const parse = `cookie.parse("_ga=1; id=x=y;  empty=; _gid=2;_ga=3; bare");`

func TestReading(t *testing.T) {
	vmodtest.New(t, "cookie").Expect(parse, map[string]string{
		`cookie.get("id")`:      "x=y",
		`cookie.get("_ga")`:     "3",
		`!cookie.get("ID")`:     "true",
		`cookie.isset("_gid")`:  "true",
		`cookie.isset("empty")`: "false",
		`cookie.isset("bare")`:  "false",
		`cookie.get_re("d$")`:   "x=y",
		`!cookie.get_re("^z")`:  "true",

		`cookie.format_date(now, 0s) == cookie.format_rfc1123(now, 0s)`: "true",
		`cookie.format_date(now, 1h) == "" + (now + 1h)`:                "true",
	})
}

func TestChanging(t *testing.T) {
	x := vmodtest.New(t, "cookie")
	for change, want := range map[string]string{
		``:                             "_ga=3; id=x=y; _gid=2;",
		`cookie.clean();`:              "",
		`cookie.delete("id");`:         "_ga=3; _gid=2;",
		`cookie.set("id", "z");`:       "_ga=3; id=z; _gid=2;",
		`cookie.set("n", "z");`:        "_ga=3; id=x=y; _gid=2; n=z;",
		`cookie.set("id", "");`:        "_ga=3; id=x=y; _gid=2;",
		`cookie.filter(",_ga, id,x");`: "_gid=2;",
		`cookie.keep("_g, id");`:       "id=x=y;",
		`cookie.keep("");`:             "",
		`cookie.filter_re("^_g");`:     "id=x=y;",
		`cookie.keep_re("^_g");`:       "_ga=3; _gid=2;",
		`cookie.parse("a=b");`:         "a=b;",
		`cookie.parse(req.http.none);`: "_ga=3; id=x=y; _gid=2;",
	} {
		x.Expect(parse+change, map[string]string{`cookie.get_string()`: want})
	}
	x.Expect(`cookie.keep("a");`, map[string]string{`cookie.get_string()`: ""})
}

func TestTooManyCookies(t *testing.T) {
	x := vmodtest.New(t, "cookie")
	var header strings.Builder
	for i := range 1024 {
		fmt.Fprintf(&header, "c%d=%d; ", i, i)
	}
	x.Req.Header.Set("Cookie", header.String())
	x.Expect(`cookie.parse(req.http.Cookie);`, map[string]string{`cookie.get("c1023")`: "1023"})
	x.Expect(`cookie.parse(req.http.Cookie + "session=1");`, map[string]string{`""`: "fail: cookie: more than 1024 cookies"})
}
