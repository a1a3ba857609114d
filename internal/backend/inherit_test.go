package backend

import (
	"testing"
	"time"

	"cached/internal/test/watch"
)

// The origins of these tests never answer. Each result is put in by hand.

func patientProbe(change func(*Probe)) *Probe {
	p := &Probe{Timeout: time.Hour, Initial: -1}
	if change != nil {
		change(p)
	}
	return p
}

// observe records a good result for each H, and a bad one for each dash.
func observe(b *Backend, results string) { observeAt(b, 0, results) }

// observeAt is observe for the nth address.
func observeAt(b *Backend, n int, results string) {
	b.prober.mu.Lock()
	t := b.prober.targets[n]
	b.prober.mu.Unlock()
	for _, result := range results {
		o := outcome{message: "put in"}
		o.reached[happy] = result == 'H'
		b.prober.record(t, o)
	}
}

func TestHealthIsInherited(t *testing.T) {
	otherURL := func(p *Probe) { p.URL = "/other" }
	for _, c := range []struct {
		name             string
		before           string // the old backend's results, or "unprobed"
		change           func(*Probe)
		renamed, moved   bool
		results, healthy string // the new one's results, and its health before and after each
	}{
		{name: "healthy", before: "HHHHHHHH", results: "------", healthy: "HHHHHH-"},
		{name: "sick", before: "--------", change: func(p *Probe) { p.Initial = 3 }, results: "HHH", healthy: "---H"},
		{name: "not yet probed", change: func(p *Probe) { p.Initial = 3 }, healthy: "H"},
		{name: "renamed", before: "H", renamed: true, healthy: "H"},
		{name: "moved", before: "H", moved: true, results: "H", healthy: "-H"},
		{name: "moved away from a sick origin", before: "-", moved: true, change: func(p *Probe) { p.Initial = 3 }, healthy: "H"},
		{name: "a higher threshold", before: "H", change: func(p *Probe) { p.Threshold = 5 }, results: "HH-", healthy: "HHHH"},
		{name: "another probe that agrees", before: "H", change: func(p *Probe) { p.URL, p.Initial = "/other", 0 }, results: "HHH-", healthy: "HHHHH"},
		{name: "another probe that fails", before: "HHHHHHHH", change: otherURL, results: "-", healthy: "H-"},
		{name: "a mended probe", before: "--------", change: otherURL, results: "H", healthy: "-H"},
		{name: "another probe under another name", before: "H", change: otherURL, renamed: true, healthy: "-"},
		{name: "a first probe", before: "unprobed", results: "-", healthy: "H-"},
	} {
		t.Run(c.name, func(t *testing.T) {
			f, config := newFixture(t), newTCPOrigin(t).config()
			if c.before == "unprobed" {
				f.start(config)
			} else {
				config.Probe = patientProbe(nil)
				observe(f.start(config), c.before)
			}
			if c.moved {
				config = newTCPOrigin(t).config()
			}
			f.VCL, config.Name, config.Probe = "next", "web", patientProbe(c.change)
			if c.renamed {
				config.Name = "www"
			}
			b := New(config, f.Env)
			defer b.Close()
			b.Warm()
			marks := map[bool]string{true: "H", false: "-"}
			got := marks[b.Healthy()]
			for _, result := range c.results {
				observe(b, string(result))
				got += marks[b.Healthy()]
			}
			if got != c.healthy || b.Report().Healthy != b.Healthy() {
				t.Errorf("health went %s, want %s; report %+v", got, c.healthy, b.Report())
			}
		})
	}
}

func TestWarmingAgainTakesTheHealthOfToday(t *testing.T) {
	f, config := newFixture(t), newTCPOrigin(t).config()
	config.Probe = patientProbe(nil)
	old := f.start(config)
	observe(old, "--------")
	f.VCL = "next"
	next := f.start(config)
	old.Cool()
	observe(next, "HHH")
	old.Warm()
	if !old.Healthy() || !old.Changed().Equal(next.Changed()) {
		t.Errorf("got %+v, want %+v", old.Report(), next.Report())
	}
}

func TestAwaitProbe(t *testing.T) {
	f, o := newFixture(t), newTCPOrigin(t)
	config := o.config()
	config.Probe = patientProbe(nil)
	b := f.start(config)
	b.AwaitProbe(time.Now()) // gives up
	healthy := make(chan bool, 1)
	go func() {
		b.AwaitProbe(time.Now().Add(time.Hour))
		healthy <- b.Healthy()
	}()
	o.answer("HTTP/1.1 200 OK\r\n\r\n")
	watch.Until(t, "the wait ends", func() bool { return len(healthy) > 0 })
	if !<-healthy {
		t.Error("the wait ended before the probe")
	}
}
