package main

import (
	"fmt"
	"time"
)

// tagPurges runs the same VCL, with the xkey module, in both daemons.
func (b *bench) tagPurges() error {
	for _, objects := range b.sizes {
		table("Tag purge, "+count(objects)+" objects", "Work", "cached", "Varnish with xkey")
		rows := [][]string{{"Purge of 1"}, {"Purge of 1,000"}, {"Purge of 100,000"}, {"Index, bytes per object"}}
		for _, p := range daemons {
			results, err := b.tagPurge(p, objects)
			if err != nil {
				return err
			}
			for i := range rows {
				rows[i] = append(rows[i], results[i])
			}
		}
		for _, cells := range rows {
			row(cells...)
		}
	}
	return nil
}

func (b *bench) tagPurge(p product, objects int) (results []string, err error) {
	// The index costs what an object costs more than with its tags under another
	// name. The size is tight, so that neither daemon keeps room to spare.
	how := setup{vcl: "xkey.vcl", size: fmt.Sprint(objects*3000/mib, "m")}
	var unindexed, indexed float64
	err = b.withOne(p, how, func(s *server) (err error) {
		unindexed, err = s.costPerObject("Other-Tags", min(objects, 100_000))
		return err
	})
	if err != nil {
		return nil, err
	}
	err = b.withOne(p, how, func(s *server) (err error) {
		if indexed, err = s.costPerObject("xkey", objects); err != nil {
			return err
		}
		for _, work := range []struct {
			tag     string
			objects int
		}{{"page_", 1}, {"cat_c_", 1000}, {"store_", 100_000}} {
			took, err := b.timePurges(s, work.tag, min(work.objects, objects))
			if err != nil {
				return err
			}
			results = append(results, span(took))
		}
		return nil
	})
	return append(results, figure(indexed-unindexed)), err
}

// timePurges purges the tag of the first objects, and checks that all of them
// have to be fetched again.
func (b *bench) timePurges(s *server, prefix string, objects int) (time.Duration, error) {
	c, err := s.dial()
	if err != nil {
		return 0, err
	}
	defer c.conn.Close()
	var took []time.Duration
	for range max(3, min(100_000/objects, 51)) {
		if err := c.do("PURGE", "/none"); err != nil { // warms the path up
			return 0, err
		}
		start := time.Now()
		if err := c.do("PURGE", "/"+prefix+"0"); err != nil {
			return 0, err
		}
		took = append(took, time.Since(start))

		if err := b.refill(s, "xkey", objects); err != nil {
			return 0, err
		}
	}
	return median(took), nil
}
