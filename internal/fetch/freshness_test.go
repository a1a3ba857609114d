package fetch

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"cached/internal/param"
	"cached/internal/wire/http1"
)

func TestFreshness(t *testing.T) {
	now := time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
	at := func(d time.Duration) string { return now.Add(d).Format(http.TimeFormat) }
	for _, c := range []struct {
		status          int
		fields          string
		ttl, grace, age float64
	}{
		{200, "", 120, 10, 0},
		{200, "Cache-Control: max-age=5|Age: 3", 5, 10, 3},
		{200, "Cache-Control: max-age=5, s-maxage=7", 7, 10, 0},
		{200, `Cache-Control: max-age="5"`, 5, 10, 0},
		{200, "Cache-Control: max-age=-5|Age: -1", 0, 10, 0},
		{200, "Cache-Control: max-age=5x|Age: 2.9", 0, 10, 2},
		{200, "Cache-Control: max-age=99999999999999999999", 1<<32 - 1, 10, 0},
		{200, "Cache-Control: max-age=5, stale-while-revalidate=60", 5, 60, 0},
		{200, "Cache-Control: max-age=5, must-revalidate", 5, 0, 0},
		{200, "Cache-Control: max-age=5|Expires: " + at(time.Hour), 5, 10, 0},
		{200, "Expires: " + at(time.Minute), 60, 10, 0},
		{200, "Expires: " + at(time.Minute) + "|Date: " + at(-5*time.Second), 60, 10, 0},
		{200, "Expires: " + at(time.Minute) + "|Date: " + at(-time.Hour), 3660, 10, 0},
		{200, "Expires: " + at(time.Minute) + "|Date: " + at(time.Hour), 0, 10, 0},
		{200, "Expires: 0", 0, 10, 0},
		{302, "", -1, 10, 0},
		{302, "Cache-Control: max-age=5", 5, 10, 0},
		{404, "", 120, 10, 0},
		{500, "Cache-Control: max-age=5", -1, 10, 0},
	} {
		head := http1.Head{Status: c.status}
		for line := range strings.SplitSeq(c.fields, "|") {
			if name, value, ok := strings.Cut(line, ": "); ok {
				head.Header.Add(name, value)
			}
		}
		got := computeFreshness(&head, now, param.NewTable().Values())
		if got.ttl != c.ttl || got.grace != c.grace || got.age != c.age {
			t.Errorf("%d %q: ttl %v, grace %v, age %v; want %v, %v, %v",
				c.status, c.fields, got.ttl, got.grace, got.age, c.ttl, c.grace, c.age)
		}
	}
}
