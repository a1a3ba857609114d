package ban

import (
	"fmt"
	"runtime"
	"strings"
	"testing"
)

func heapInUse() int64 {
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func TestMemoryIsAFairEstimate(t *testing.T) {
	for _, format := range []string{
		"req.url == /products/N",
		"req.http.cookie ~ session=N",
		"obj.http.x-url ~ ^/blog/N && obj.http.x-host == example.com",
		"obj.http.xkey ~ (^|,)cat_p_N(,|$)",
		"obj.http.xkey ~ ((^|,)a_N(,|$))|((^|,)b_N(,|$))|((^|,)c_N(,|$))|((^|,)d_N(,|$))|((^|,)e_N(,|$))",
		"obj.http.header-N ~ value",
		"obj.age > Ns",
	} {
		l, before := NewList(epoch), heapInUse()
		for i := range 3000 {
			l.Add(mustParse(t, strings.ReplaceAll(format, "N", fmt.Sprint(i))), epoch, Options{})
		}
		actual, estimate := heapInUse()-before, l.Stats().Memory
		t.Logf("%s: %d bytes each, estimated at %d", format, actual/3000, estimate/3000)
		if estimate < actual*3/4 || estimate > 2*actual {
			t.Errorf("%s: estimated %d bytes, and took %d", format, estimate, actual)
		}
		l.Add(mustParse(t, "obj.status == 200"), epoch, Options{})
		l.Trim()
		if l.Complete([]*Ban{l.Head()}); l.Stats().Memory != 0 {
			t.Errorf("%s: %d bytes are left", format, l.Stats().Memory)
		}
	}
}

func TestCollapseBansEveryOlderMarkForGood(t *testing.T) {
	l := NewList(epoch)
	var pin Pin
	l.Pin(&pin)
	first := l.Add(mustParse(t, "req.url == /other"), epoch, Options{})
	mark := l.HoldHead()
	everything := l.Collapse(epoch)
	expectList(t, l, "0:obj.status != 0")

	l.Add(mustParse(t, "req.url == /other"), epoch, Options{Supersede: true})
	l.Trim()
	expectList(t, l, "0:req.url == /other")
	s := subjectOf("/")
	if l.Check(s, mark, nil, nil).Match != everything || l.Check(s, pin.Mark(), first, nil).Match != everything {
		t.Error("an older mark escaped")
	}
	if l.Check(s, everything, nil, nil).Match != nil {
		t.Error("a newer mark was banned")
	}
	l.Release(mark)
	l.Unpin(&pin)
	if s := l.Stats(); s.Listed != 1 || s.Deleted != s.Added-1 || s.Collapses != 1 {
		t.Errorf("got %+v", s)
	}
}
