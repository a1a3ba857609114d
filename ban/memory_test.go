package ban

import (
	"fmt"
	"runtime"
	"runtime/metrics"
	"strings"
	"testing"
)

func heapAfter(collections int) int64 {
	for range collections {
		runtime.GC()
	}
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

// heapInUse leaves out what is in a sync.Pool, which outlasts one collection.
func heapInUse() int64 { return heapAfter(3) }

// runPatterns makes each pattern build its engine, on a subject that has its literals.
func runPatterns(l *List, length int) {
	for e := range l.Newest() {
		if e.Expr == nil {
			continue
		}
		subject := fmt.Sprintf("/%s0x/p/1/%d/0/products/.png", strings.Repeat("a", length), e.seq-2)
		for _, c := range e.Expr.conditions {
			if c.pattern != nil {
				_, _ = c.pattern.Match(subject)
			}
		}
	}
}

// joined repeats format, with a number of its own for each I.
func joined(format, separator string, n int) string {
	parts := make([]string, n)
	for i := range parts {
		parts[i] = strings.ReplaceAll(format, "I", fmt.Sprint(i*7919))
	}
	return strings.Join(parts, separator)
}

func TestLongRunMemoryIsAFairEstimate(t *testing.T) {
	for format, count := range map[string]int{
		"req.url == /products/N":                                       300,
		"req.http.cookie ~ session=N":                                  300,
		"obj.http.x-url ~ ^/blog/N && obj.http.x-host == example.com":  300,
		"obj.http.xkey ~ (^|,)cat_p_N(,|$)":                            300,
		"obj.http.header-N ~ value":                                    300,
		"obj.age > Ns":                                                 300,
		"req.url == /é/N":                                              50,
		"obj.http.xkey ~ " + joined("((^|,)cat_N_I(,|$))", "|", 320):   5,
		"obj.http.xkey ~ (^|,)(" + joined("N_I", "|", 1000) + ")(,|$)": 8,
		"req.url ~ N[0-9][0-9][0-9]":                                   50,
		"req.url ~ " + joined(`/N/\w+/I`, "|", 300):                    5,
		`req.url ~ ^/p/\d+/N`:                                          50,
		`req.url ~ (?i)^/(N|a)[^/]+/products/\w*\.(png|jpe?g)$`:        50,
		"req.url ~ (N|a)[b-z]{900}":                                    8,
		`req.url ~ ^(N|/)[\w-]{300}$`:                                  8,
		"req.url ~ (N|a)([b-z]{30}[a-y]){30}":                          8,
		"req.url ~ (N|a)([b-z]{100}[a-y]){100}":                        8,
		"req.url ~ (N|a)[b-z]{60000}":                                  8,
		"req.url ~ (N|a)(b*c?){2,200}x":                                5,
		"req.url ~ ^(?!N)/a":                                           50,
		"req.url ~ ^/(a|b(?=N))*[xy]":                                  8,
		"req.url ~ " + joined(`(?<!N)[a-z]I\w+`, "|", 300):             5,
	} {
		l, before := NewList(epoch), heapInUse()
		for i := range count {
			l.Add(mustParse(t, strings.ReplaceAll(format, "N", fmt.Sprint(i))), epoch, Options{})
		}
		// What a long subject needed must be given back, and what a short one needs is counted.
		runPatterns(l, 300)
		heapInUse()
		runPatterns(l, 10)
		actual, estimate := heapAfter(1)-before, l.Stats().Memory
		t.Logf("%.60s: %d bytes each, estimated at %d", format, actual/int64(count), estimate/int64(count))
		const noise = 64 << 10 // pooled buffers, which belong to no ban
		if estimate+noise < actual*9/10 || estimate > 4*actual {
			t.Errorf("%.60s: estimated %d bytes, and took %d", format, estimate, actual)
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

func TestHugeBanTakesLittleMoreThanItKeeps(t *testing.T) {
	for name, text := range map[string]string{
		"words":      "req.url == /a " + strings.Repeat("a ", 500_000),
		"URL":        "req.url == /" + strings.Repeat("é/", 300_000),
		"tags":       "obj.http.xkey ~ (^|,)(" + joined("I", "|", 14_000) + ")(,|$)",
		"groups":     "obj.http.xkey ~ " + joined("((^|,)I(,|$))", "|", 6000),
		"bars":       "req.url ~ a(" + strings.Repeat("|", 127<<10) + ")b",
		"conditions": joined("req.url ~ I[0-9][0-9][0-9][0-9]", " && ", maxConditions),
	} {
		l, before, done := NewList(epoch), heapInUse(), make(chan struct{})
		go func() {
			defer close(done)
			if e, err := ParseString(text); err == nil {
				l.Add(e, epoch, Options{})
			}
		}()
		var peak int64
		live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		for running := true; running; {
			select {
			case <-done:
				running = false
			default:
				runtime.GC()
				metrics.Read(live)
				peak = max(peak, int64(live[0].Value.Uint64())-before)
			}
		}
		charged := l.Stats().Memory
		t.Logf("%s: %d KiB at the peak, %d KiB charged", name, peak>>10, charged>>10)
		if peak > charged+24<<20 {
			t.Errorf("%s: took %d KiB, and was charged %d", name, peak>>10, charged>>10)
		}
	}
}
