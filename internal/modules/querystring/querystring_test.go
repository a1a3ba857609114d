package querystring_test

import (
	"strings"
	"testing"

	"cached/internal/test/vmodtest"
)

func TestFunctions(t *testing.T) {
	x := vmodtest.New(t, "querystring")
	x.Req.URL = "/own?b&&a"
	x.Expect("", map[string]string{
		`querystring.clean()`:                           "/own?b&a",
		`querystring.sort()`:                            "/own?a&b",
		`querystring.remove()`:                          "/own",
		`querystring.clean("/?")`:                       "/",
		`querystring.clean("/?&=x&a=&")`:                "/?a=",
		`querystring.clean("/a&b")`:                     "/a&b",
		`querystring.remove("/a?b?c")`:                  "/a",
		`querystring.sort("/?b=2&a=2&ab&a=1&a=1")`:      "/?a=1&a=1&a=2&ab&b=2",
		`querystring.sort("/?a=2&a=1&a=2", uniq=true)`:  "/?a=1&a=2",
		`!querystring.sort(req.http.missing)`:           "true",
		`querystring.regfilter("/?utm_a=1&b", "^utm_")`: "/?b",
		`querystring.regfilter_except("/?a=b&b", "b")`:  "/?b",
		`querystring.filter_except("/?a=1&ab", "a")`:    "/?a=1",

		`querystring.filter("/?a=1&b&c=a", "a" + querystring.filtersep() + "b")`: "/?c=a",
	})
}

func TestFilters(t *testing.T) {
	x := vmodtest.New(t, "querystring")
	x.Init = `
		new f = querystring.filter();
		f.add_string("gclid"); f.add_glob("utm_*"); f.add_regex("^x(?!y)");
		new empty = querystring.filter();
		new sorted = querystring.filter(sort = true, uniq = true);
		new adjacent = querystring.filter(uniq = true);
		new whole = querystring.filter(match = param);
		whole.add_glob("to=*.[!0-9]?"); whole.add_glob("n[[:digit:]]\*["); whole.add_string("a=1");`
	x.Expect("", map[string]string{
		`f.apply("/?gclid=1&gclid2&utm_a/b=2&xa&xy")`:  "/?gclid2&xy",
		`f.apply("/?gclid=1&b&utm_", mode = keep)`:     "/?gclid=1&utm_",
		`f.apply("/?gclid=1")`:                         "/",
		`f.extract("/?gclid=1&b=2")`:                   "b=2",
		`f.extract("/?gclid=1") == ""`:                 "true",
		`!f.extract("/?")`:                             "true",
		`empty.apply("/?a&b", keep)`:                   "/?a&b",
		`sorted.apply("/?b=1&a=2&a=1")`:                "/?a=2&b=1",
		`adjacent.apply("/?a=1&a=2&b&a=3")`:            "/?a=1&b&a=3",
		`whole.apply("/?to=/a/b.js&to=b.7z&a=1&a=2")`:  "/?to=b.7z&a=2",
		`whole.apply("/?n1*[&n1x[&nn*[", mode = keep)`: "/?n1*[",
	})
}

func TestFailures(t *testing.T) {
	x := vmodtest.New(t, "querystring")
	for init, want := range map[string]string{
		`new f = querystring.filter(); f.add_glob("[z-a]");`: "malformed set",
		`if (querystring.clean()) {}`:                        "the URL must be given",
	} {
		x.Init = init
		if got := x.Run(""); !strings.Contains(got, want) {
			t.Errorf("%s: %q", init, got)
		}
	}
}

func TestNothingIsAllocated(t *testing.T) {
	x := vmodtest.New(t, "querystring")
	x.Init = `new f = querystring.filter(sort = true); f.add_string("a");`
	x.ExpectNoAllocations(`if (f.apply(querystring.sort(querystring.filter("/?c&b=1&a&d", "d"))) == "") {}`)
}
