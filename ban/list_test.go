package ban

import (
	"fmt"
	"strings"
	"testing"
)

// expectList compares the list, newest first, with entries of the form refs:expression.
func expectList(t *testing.T, l *List, want ...string) {
	t.Helper()
	var got []string
	for e := range l.Newest() {
		text := "C"
		if e.Expr != nil {
			text = e.Expr.String()
		}
		got = append(got, fmt.Sprint(e.Refs, ":", text))
	}
	if a, b := strings.Join(got, " | "), strings.Join(want, " | "); a != b {
		t.Errorf("list is\n%s, want\n%s", a, b)
	}
}

func TestDuplicates(t *testing.T) {
	l := NewList(epoch)
	for _, expr := range []string{"req.url ~ a", "obj.ttl > 1d", "obj.keep > 7d", "req.url ~ a", "obj.ttl > 1d", "obj.keep > 1w"} {
		l.Add(mustParse(t, expr), epoch, Options{Supersede: true})
	}
	l.Add(mustParse(t, "req.url ~ a"), epoch, Options{Supersede: true, Soft: true})
	expectList(t, l, "0:req.url ~ a", "0:obj.keep > 1w", "0:obj.ttl > 1d", "0:req.url ~ a", "0:C", "0:obj.ttl > 1d", "0:C", "0:C")
	got := l.Stats()
	got.Bytes, got.Memory = 0, 0
	if want := (Stats{Listed: 8, Completed: 3, Object: 4, Request: 3, Unindexed: 3, Added: 8, Duplicates: 2}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestAFetchCannotSupersedeWhatItHasToFace(t *testing.T) {
	for _, expr := range []string{"obj.http.a == b", "obj.status != 0"} {
		l := NewList(epoch)
		var pin Pin
		l.Pin(&pin)
		s := subjectOf("/", "A", "b")
		s.ID = 7

		l.Add(mustParse(t, expr), epoch, Options{Supersede: true, Exempt: 7})
		if v := l.Check(s, pin.Mark(), nil, nil); v.Match != nil {
			t.Errorf("%s: the issuer is not exempt", expr)
		}
		foreign := l.Add(mustParse(t, expr), epoch, Options{Supersede: true})
		l.Add(mustParse(t, expr), epoch, Options{Supersede: true, Exempt: 7})
		if v := l.Check(s, pin.Mark(), nil, nil); v.Match != foreign {
			t.Errorf("%s: the issuer escaped somebody else's ban", expr)
		}
	}
}

func TestPinsLeaveInAnyOrder(t *testing.T) {
	l := NewList(epoch)
	var pins [3]Pin
	for i := range pins {
		l.Pin(&pins[i])
		l.Add(mustParse(t, "req.url == /"), epoch, Options{})
	}
	for _, step := range []struct{ pin, want int }{{1, 1}, {1, 1}, {0, 3}, {2, 4}} {
		if l.Unpin(&pins[step.pin]); l.Unpinned() != uint64(step.want) {
			t.Errorf("after pin %d: unpinned through %d, want %d", step.pin, l.Unpinned(), step.want)
		}
	}
}

func TestAnUndecidedBanHoldsTheMarkBack(t *testing.T) {
	l := NewList(epoch)
	mark := l.HoldHead()
	url := l.Add(mustParse(t, "req.url == /other"), epoch, Options{})
	l.Add(mustParse(t, "req.http.a == b"), epoch, Options{})
	s := subjectOf("/", "A", "b")
	s.Known = URL
	if v := l.Check(s, mark, nil, nil); v.Match != nil || v.Mark != url || v.Relied != URL || v.Missed != OtherHeaders {
		t.Errorf("got %+v", v)
	}
	s.Compat = true
	if v := l.Check(s, mark, nil, nil); v.Mark != mark || v.Relied != 0 {
		t.Errorf("with Compat: got %+v", v)
	}
	if beyond := l.Add(mustParse(t, "obj.http.a == b"), epoch, Options{}); l.Check(s, mark, nil, nil).Match != beyond {
		t.Error("a ban beyond the undecided one was not applied")
	}
}

func TestTrim(t *testing.T) {
	l := NewList(epoch)
	initial := l.Head()
	l.Add(mustParse(t, "req.url == /held"), epoch, Options{})
	held := l.HoldHead()
	repeat := func(n int) {
		for range n {
			l.Add(mustParse(t, "req.url == /again"), epoch, Options{Supersede: true})
		}
		l.Trim()
	}
	repeat(2)
	expectList(t, l, "0:req.url == /again", "0:C", "1:req.url == /held")
	if initial.Hold() {
		t.Error("held a ban that has left the list")
	}
	repeat(keptCompleted)
	expectList(t, l, "0:req.url == /again", "1:req.url == /held")

	l.Release(held)
	select {
	case <-l.Nudges():
	default:
		t.Error("releasing the tail gave no signal")
	}
	l.Trim()
	expectList(t, l, "0:req.url == /again")
	if s := l.Stats(); s.Listed != 1 || s.Completed != 0 || s.Request != 1 || s.Deleted != s.Added-1 {
		t.Errorf("got %+v", s)
	}
}
