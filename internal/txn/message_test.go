package txn

import (
	"slices"
	"testing"

	"cached/internal/base/arena"
	"cached/internal/wire/header"
)

func TestCollectJoinsIntoTheFirstLine(t *testing.T) {
	var m Message
	for _, line := range [][2]string{{"A", "0"}, {"Cookie", "a=1"}, {"B", "0"}, {"cookie", "b=2"}} {
		m.AddHeader(line[0], line[1])
	}
	m.Collect(new(arena.Arena), "COOKIE", "; ")
	want := header.List{{Name: "A", Value: "0"}, {Name: "Cookie", Value: "a=1; b=2"}, {Name: "B", Value: "0"}}
	if !slices.Equal(m.Header, want) {
		t.Errorf("got %q, want %q", m.Header, want)
	}
}

func TestCanGzip(t *testing.T) {
	for value, want := range map[string]bool{
		"gzip": true, "br, GZIP;q=0.5": true, "x-gzip": true, "gzip ; q = 1": true,
		"": false, "gzip;q=0": false, "gzip;q=0.000, br": false, "gzipped": false, "deflate": false,
	} {
		var r Request
		r.AddHeader("Accept-Encoding", value)
		if got := r.CanGzip(); got != want {
			t.Errorf("Accept-Encoding: %s: got %v", value, got)
		}
	}
}
