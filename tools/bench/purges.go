package main

import (
	"fmt"
	"time"
)

// tagPurges runs the same VCL, with the xkey module, in both daemons.
func (b *bench) tagPurges() {
	for _, objects := range b.sizes {
		table("Tag purge, "+count(objects)+" objects", "Work", "cached", "Varnish with xkey")
		ours, theirs := b.tagPurge(cached, objects), b.tagPurge(varnish, objects)
		for i, name := range []string{"Purge of 1", "Purge of 1,000", "Purge of 100,000", "Index, bytes per object"} {
			row(name, ours[i], theirs[i])
		}
	}
}

func (b *bench) tagPurge(p product, objects int) []string {
	// The index costs what an object costs more than with its tags under another
	// name. The size is tight, so that neither daemon keeps room to spare.
	how := setup{vcl: "xkey.vcl", size: fmt.Sprint(objects*3000/mib, "m")}
	s := b.start(p, how)
	unindexed := s.costPerObject("Other-Tags", min(objects, 100_000))
	stop(s)

	s = b.start(p, how)
	defer stop(s)
	indexed := s.costPerObject("xkey", objects)
	purge := func(tag string, matches int) string { return duration(b.timePurges(s, tag, min(matches, objects))) }
	return []string{purge("page_0", 1), purge("cat_c_0", 1000), purge("store_0", 100_000), figure(indexed - unindexed)}
}

// timePurges purges a tag of the first objects, and checks that all of them
// have to be fetched again.
func (b *bench) timePurges(s *server, tag string, objects int) time.Duration {
	c := s.dial()
	defer c.Close()
	var took []time.Duration
	for range max(3, min(100_000/objects, 51)) {
		c.do("PURGE", "/none") // warms the path up
		took = append(took, timed(func() { c.do("PURGE", "/"+tag) }))
		b.refill(s, "xkey", objects)
	}
	return median(took)
}
