package ban

import (
	"strings"
	"testing"
	"time"

	"cached/internal/wire/header"
)

var epoch = time.Unix(1_700_000_000, 0)

// message serves as both an object and a request.
type message struct {
	url    string
	status int
	fields header.List
	times  Times
}

func (m *message) URL() string                              { return m.url }
func (m *message) Status() int                              { return m.status }
func (m *message) Times() Times                             { return m.times }
func (m *message) Header(name string, n int) (string, bool) { return m.fields.Line(name, n) }

func subjectOf(url string, fields ...string) *Subject {
	m := &message{url: url, status: 200, times: Times{
		Origin: epoch.Add(-time.Minute), LastHit: epoch.Add(-5 * time.Second), TTL: time.Hour, Grace: 10 * time.Second,
	}}
	for i := 0; i < len(fields); i += 2 {
		m.fields.Add(fields[i], fields[i+1])
	}
	return &Subject{Object: m, Request: m, Known: WholeRequest}
}

func TestMatch(t *testing.T) {
	s := subjectOf("/a.png", "X", "one", "x", "two", "Empty", "")
	for expr, want := range map[string]bool{
		`req.url ~ \.png$`: true, "req.url == /A.png": false, "req.url !~ jpg": true,
		"obj.http.x == one": true, "obj.http.x == two": true, "req.http.X ~ ^tw": true, "obj.http.x == ONE": false,
		"obj.http.x != one": false, "obj.http.x != two": true, "obj.http.x !~ two": true,
		"obj.http.no == a": false, "obj.http.no != a": true, "obj.http.no ~ .*": false, "obj.http.no !~ a": false,
		"obj.http.empty ~ ^$": true,
		"obj.status == 200":   true, "obj.status == x": false, "obj.status ~ ^2": true, "obj.status != 0": true,
		"obj.ttl == 59m": true, "obj.ttl > 59m": false, "obj.ttl >= 59m": true,
		"obj.age <= 1m": true, "obj.age < 1m": false, "obj.grace != 10s": false, "obj.keep == 0s": true,
		"obj.last_hit > 4s": true, "obj.last_hit > 6s": false,
		"obj.status == 200 && req.url ~ jpg": false,
	} {
		if got, _ := mustParse(t, expr).Match(s, epoch); got != want {
			t.Errorf("%s: got %v", expr, got)
		}
	}
	s.Compat = true
	if matched, _ := mustParse(t, "obj.http.x == two").Match(s, epoch); matched {
		t.Error("Compat looked past the first line")
	}
}

func TestPatternOverItsLimitMatches(t *testing.T) {
	s := subjectOf("/" + strings.Repeat("a", 5000) + "!")
	for _, op := range []string{"~", "!~"} {
		l := NewList(epoch)
		mark := l.HoldHead()
		l.Add(mustParse(t, `req.url `+op+` ^/(?=a)(\w+\s?)+\1$`), epoch, Options{})
		if v := l.Check(s, mark, nil, nil); v.Match == nil || v.Err == nil {
			t.Errorf("%s: got %+v, want a match and an error", op, v)
		}
	}
}
