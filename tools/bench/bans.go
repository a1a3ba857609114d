package main

import (
	"fmt"
	"slices"
	"time"

	"gonum.org/v1/plot/plotter"
)

// banned starts a server whose lurker is stopped, so that bans stay pending.
var banned = setup{params: []string{"ban_lurker_sleep=0", "ban_lurker_age=0"}}

// lurkerSleep is the pause between batches while a lurker runs, in both daemons.
const lurkerSleep = "0.001"

// prober measures first hits on a filled server.
type prober struct {
	*server
	bench   *bench
	objects int
	// issued counts bans, and extra the objects beyond the first fill.
	issued, extra int
}

// firstHit returns the CPU of a hit on an object that has not yet met the
// pending bans of that shape.
//
// cached first drains its old bans, and is then probed all over its objects.
// Varnish would take hours to drain, so it is probed on objects newer than its
// old bans, and on fewer the longer each takes.
func (p *prober) firstHit(sh shape, pending int) (time.Duration, error) {
	first, probes, stride := 0, min(p.objects, 50_000), 7919
	var err error
	if p.product == cached {
		_, err = p.drain()
	} else {
		first, stride = p.objects+p.extra, 1
		if probes = 200; pending <= 10 && sh.name != magento200.name {
			probes = 5000
		}
		p.extra += probes
		err = p.fill("shop", first, probes)
	}
	if err == nil {
		err = p.addBans(sh, p.issued, pending)
	}
	if err != nil {
		return 0, err
	}
	p.issued += pending

	before := p.cpu()
	err = p.bench.onlyHits(func() error {
		return p.get(probes, 16, func(i int) string { return objectURL("shop", 1024, first+i*stride%p.objects) })
	})
	return (p.cpu() - before) / time.Duration(probes), err
}

// drain runs the lurker until no ban is pending, and returns how long that took.
func (s *server) drain() (time.Duration, error) {
	start := time.Now()
	if err := s.set("ban_lurker_sleep", lurkerSleep); err != nil {
		return 0, err
	}
	err := s.poll(2*time.Minute, func() (bool, error) {
		pending, err := s.counter("bans_pending")
		return pending == 0, err
	})
	if err != nil {
		return 0, err
	}
	return time.Since(start), s.set("ban_lurker_sleep", "0")
}

// bans measures what pending bans add to a hit.
func (b *bench) bans() error {
	var curves []curve
	for _, objects := range b.sizes {
		err := b.with(daemons, banned, func(servers []*server) error {
			var probers []*prober
			for _, s := range servers {
				if err := s.fill("shop", 0, objects); err != nil {
					return err
				}
				probers = append(probers, &prober{server: s, bench: b, objects: objects})
			}
			lines, err := b.banCurve(probers[0], probers[1])
			if err != nil {
				return err
			}
			curves = append(curves, lines...)
			if err := b.banShapes(probers[0]); err != nil {
				return err
			}
			return b.tagDrain(probers[0])
		})
		if err != nil {
			return err
		}
	}
	return b.plot("bans.svg", "The first hit on an object after tag bans", "Bans pending", "CPU per hit, µs", curves)
}

func (b *bench) banCurve(ours, theirs *prober) ([]curve, error) {
	size := count(ours.objects) + " objects"
	table("CPU of a first hit, "+size, "Pending", "cached", "Varnish", "Ratio")
	curves := []curve{{label: "cached, " + size, product: cached}, {label: "Varnish 7.1.1, " + size, product: varnish}}
	measure := func(name string, sh shape, pending int) (cpu [2]time.Duration, err error) {
		for i, p := range []*prober{ours, theirs} {
			if cpu[i], err = p.firstHit(sh, pending); err != nil {
				return cpu, err
			}
		}
		row(name, span(cpu[0]), span(cpu[1]), times(cpu[1], cpu[0]))
		return cpu, nil
	}
	for _, pending := range []int{0, 1, 10, 100, 1000, 10_000} {
		cpu, err := measure("Tag bans: "+count(pending), magento, pending)
		if err != nil {
			return nil, err
		}
		for i := range curves {
			if pending > 0 {
				curves[i].points = append(curves[i].points, plotter.XY{X: float64(pending), Y: micros(cpu[i])})
			}
		}
	}
	_, err := measure("1 ban of 200 tags", magento200, 1)
	return curves, err
}

func (b *bench) banShapes(p *prober) error {
	table("cached with 10,000 bans pending, "+count(p.objects)+" objects",
		"Shape", "First hit", "Hit with none", "Ratio", "Drain")
	for _, sh := range shapes {
		var with, without, drains []time.Duration
		for range b.rounds {
			none, err := p.firstHit(sh, 0)
			if err != nil {
				return err
			}
			cpu, err := p.firstHit(sh, 10_000)
			if err != nil {
				return err
			}
			// Probing has checked some objects already, so the drain gets bans of its own.
			if _, err := p.drain(); err != nil {
				return err
			}
			if err := p.addBans(sh, 0, 10_000); err != nil {
				return err
			}
			took, err := p.drain()
			if err != nil {
				return err
			}
			with, without, drains = append(with, cpu), append(without, none), append(drains, took)
			p.issued = 0
		}
		row(sh.name, span(median(with)), span(median(without)), times(median(with), median(without)), span(median(drains)))
	}
	return nil
}

// tagDrain measures bans of whole tags that do match.
func (b *bench) tagDrain(p *prober) error {
	table("cached draining whole-tag bans, "+count(p.objects)+" objects", "Pending", "Objects removed", "Drain")
	for _, work := range []struct {
		prefix        string
		bans, matches int
	}{{"page_", 1, 1}, {"page_", 1000, 1000}, {"cat_c_", 20, 20_000}} {
		matching := shape{ban: func(n int) string { return fmt.Sprintf("obj.http.X-Magento-Tags ~ (^|,)%s%d(,|$)", work.prefix, n) }}
		var drains []time.Duration
		for range b.rounds {
			if err := p.addBans(matching, 0, work.bans); err != nil {
				return err
			}
			took, err := p.drain()
			if err != nil {
				return err
			}
			drains = append(drains, took)
			if err := b.refill(p.server, "shop", work.matches); err != nil {
				return err
			}
		}
		row(count(work.bans), count(work.matches), span(median(drains)))
	}
	return nil
}

// drain measures the lurker, on the smallest size.
func (b *bench) drain() error {
	objects := slices.Min(b.sizes)
	table("Draining bans, "+count(objects)+" objects", "Pending", "cached", "Varnish, extrapolated from 5 s")
	for _, work := range []struct {
		name    string
		shape   shape
		pending int
	}{{"1,000 tag bans", magento, 1000}, {"1 ban of 200 tags", magento200, 1}} {
		cells := []string{work.name}
		for _, p := range daemons {
			err := b.withOne(p, banned, func(s *server) error {
				if err := s.fill("shop", 0, objects); err != nil {
					return err
				}
				if err := s.addBans(work.shape, 0, work.pending); err != nil {
					return err
				}
				took, err := s.timeDrain(objects * work.pending)
				cells = append(cells, span(took))
				return err
			})
			if err != nil {
				return err
			}
		}
		row(cells...)
	}
	return nil
}

// timeDrain extrapolates for Varnish, from how many of the object-ban pairs its
// lurker gets through.
func (s *server) timeDrain(pairs int) (time.Duration, error) {
	if s.product == cached {
		return s.drain()
	}
	if err := s.set("ban_lurker_sleep", lurkerSleep); err != nil {
		return 0, err
	}
	if err := s.command("ban", "obj.status == 1"); err != nil { // wakes the lurker
		return 0, err
	}
	const sample = 5 * time.Second
	time.Sleep(sample)
	tested, err := s.counter("bans_lurker_tested")
	if err != nil || tested == 0 {
		return 0, fmt.Errorf("the lurker made no progress: %w", err)
	}
	return time.Duration(float64(sample) * float64(pairs) / tested), nil
}

// addBans measures adding a ban as the list grows.
func (b *bench) addBans() error {
	table("CPU of adding a ban, on the admin port", "Bans listed", "cached", "Varnish")
	const batch = 2000
	return b.with(daemons, banned, func(servers []*server) error {
		listed := 0
		for _, length := range []int{10, 30_000, 1_000_000} {
			cells := []string{count(length), "", "not run"}
			for i, s := range servers {
				if s.product == varnish && length > 30_000 {
					continue // its cost grows with the list, so this would take hours
				}
				if err := s.addBans(magento, listed, length-listed); err != nil {
					return err
				}
				var cpu []time.Duration
				for n := range 5 {
					before := s.cpu()
					if err := s.addBans(magento, length+n*batch/5, batch/5); err != nil {
						return err
					}
					cpu = append(cpu, (s.cpu()-before)*5/batch)
				}
				cells[1+i] = span(median(cpu))
			}
			listed = length + batch
			row(cells...)
		}
		return nil
	})
}
