package top

import (
	"slices"
	"strconv"
	"testing"
	"time"
)

func count(t *Table, label string, now time.Time) int64 {
	rows := t.Rows(now)
	if i := slices.IndexFunc(rows, func(r Row) bool { return r.Label == label }); i >= 0 {
		return rows[i].Count
	}
	return 0
}

func TestCountsLeaveTheWindow(t *testing.T) {
	var table Table
	start := time.Unix(6000, 0)
	for minute := range 3 {
		table.Add([]byte("a"), start.Add(time.Duration(minute)*time.Minute), time.Second)
	}
	for _, at := range []struct {
		later time.Duration
		want  int64
	}{{Window, 3}, {Window + time.Minute, 2}, {time.Hour, 0}} {
		if got := count(&table, "a", start.Add(at.later)); got != at.want {
			t.Errorf("after %v: %d, want %d", at.later, got, at.want)
		}
	}
}

func TestHeavyLabelsShowAmongManyOthers(t *testing.T) {
	var table Table
	now := time.Now()
	const total, every = 200_000, 100
	for i := range total {
		table.Add(strconv.AppendInt([]byte("/crawled/"), int64(i), 10), now, 0)
		if i%every == 0 {
			table.Add([]byte("from the start"), now, 0)
		}
		if i%every == 0 && i >= total/2 {
			table.Add([]byte("late"), now, 0)
		}
	}
	for label, want := range map[string]int64{"from the start": total / every, "late": total / every / 2} {
		if got := count(&table, label, now); got > want || got < want*9/10 {
			t.Errorf("%s: %d of %d", label, got, want)
		}
	}
	if size := table.size(); size > 256<<10 {
		t.Errorf("the table takes %d bytes", size)
	}
}

func TestURLsHaveNoValues(t *testing.T) {
	for url, want := range map[string]string{
		"/a":                              "h/a",
		"/a?x=secret&y=&z=a=b":            "h/a?x=*&y=*&z=*",
		"/a?secret":                       "h/a?(unnamed)=*",
		"/a?c2VjcmV0c2VjcmV0c2VjcmV0c2==": "h/a?(unnamed)=*",
		"/a;jsessionid=secret?x=1":        "h/a?x=*",
	} {
		if got := string(AppendURL(nil, "h", url)); got != want {
			t.Errorf("%s: got %s, want %s", url, got, want)
		}
	}
}
