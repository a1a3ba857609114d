package str_test

import (
	"testing"

	"cached/internal/test/vmodtest"
)

func TestFunctions(t *testing.T) {
	x := vmodtest.New(t, "str")
	x.Expect("", map[string]string{
		`str.count("né") + " " + str.count("") + " " + str.count(req.http.Missing)`: "3 0 -1",

		`str.startswith("abc", "ab") + " " + str.startswith("abc", "b")`:        "true false",
		`str.endswith("abc", "bc") + " " + str.endswith("c", "bc")`:             "true false",
		`str.contains("abc", "") + " " + str.contains("abc", req.http.Missing)`: "true false",

		`str.take("abcdef", 2)`:                    "ab",
		`str.take("abcdef", -2)`:                   "ef",
		`str.take("abcdef", 2, -3)`:                "de",
		`str.take("abcdef", -2, 3)`:                "bc",
		`str.take("abcdef", -9, -1)`:               "abcde",
		`str.take("abcdef", 3, -8)`:                "a",
		`str.take("abcdef", 999999999999999, 4)`:   "ef",
		`str.take("abcdef", 1, 7)`:                 "",
		`(!str.take(req.http.Missing, 1))`:         "true",
		`str.reverse("abc")`:                       "cba",
		`(!str.reverse(req.http.Missing))`:         "true",
		`str.split(" a  b c", 2)`:                  "b",
		`str.split("a,b;c;", -1, ",;")`:            "c",
		`str.split("a,b;c;", -3, ",;")`:            "a",
		`str.split("a b", 1, "")`:                  "a b",
		`(!str.split("a b", 3))`:                   "true",
		`(!str.split("a b", -3))`:                  "true",
		`(!str.split("a b", 0))`:                   "true",
		`str.token_intersect("a, bc", "b d,bc")`:   "true",
		`str.token_intersect("a, bc,", ",b c")`:    "false",
		`str.token_intersect("a b|c", "a b", "|")`: "true",
	})
	x.ExpectNoAllocations(`str.token_intersect(str.reverse("a b"), str.split("c|a", -1, "|"));`)
}
