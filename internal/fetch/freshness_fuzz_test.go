package fetch

import (
	"math"
	"net/http"
	"strconv"
	"testing"
	"time"

	"cached/internal/param"
	"cached/internal/wire/header"
	"cached/internal/wire/http1"
)

// FuzzFreshness holds that no headers give a lifetime that is out of range, and
// that a plain max-age at the start of Cache-Control is read as strconv reads it.
func FuzzFreshness(f *testing.F) {
	const date = "Sun, 01 Mar 2026 12:00:00 GMT"
	f.Add("60", `private="a,b", stale-while-revalidate=5`, "10", date, date)
	f.Add("99999999999999999999", "s-maxage=1.5", "-1", "0", "")
	f.Add("", "must-revalidate", "1, 2", "Fri, 31 Dec 9999 23:59:59 GMT", "Sunday, 01-Mar-26 12:00:00 GMT")
	params, now := param.NewTable().Values(), time.Date(2026, time.March, 1, 12, 0, 0, 0, time.UTC)
	f.Fuzz(func(t *testing.T, maxAge, control, age, expires, date string) {
		head := http1.Head{Status: http.StatusOK, Header: header.List{
			{Name: "Cache-Control", Value: "max-age=" + maxAge + "," + control},
			{Name: "Age", Value: age}, {Name: "Expires", Value: expires}, {Name: "Date", Value: date},
		}}
		got := computeFreshness(&head, now, params)
		for _, seconds := range []float64{got.ttl, got.grace, got.age} {
			if !(seconds >= 0 && seconds < math.MaxInt64) {
				t.Fatalf("%q gives %+v", head.Header, got)
			}
		}
		want, err := strconv.ParseUint(maxAge, 10, 31)
		if _, overridden := head.Header.Directive("Cache-Control", "s-maxage"); err == nil && !overridden && got.ttl != float64(want) {
			t.Fatalf("%q gives %+v", head.Header, got)
		}
	})
}
