package main

import (
	"fmt"
	"time"
)

// coldObjects measures what an object takes of memory when its head and body are on disk, and what
// it costs that the head is there. The store has 300 bytes for each object, as 1500m has for 5,000,000.
func (b *bench) coldObjects() {
	const size = 100
	table("Cold objects with 20 tags", "Objects", "-s malloc", "Peak anonymous memory", "Evicted", "Exec to ready",
		"Bytes each, resident", "Charged", "Hits", "CPU of a hit", "Tag purge of 1,000", "ban.now by URL")
	for _, objects := range b.sizes {
		memory := max(objects*1500/5_000_000, 32) * mib
		s := b.start(cached, setup{vcl: "peek.vcl", size: inMiB(memory), disk: inMiB(64*mib + objects*2048)})
		empty := s.resident()
		url := func(i int) string { return objectURL("xkey", size, i) }
		peak, _ := s.peaks(func() { s.get(objects, url) })
		evicted := s.counter("n_lru_nuked")

		// A restart leaves nothing in memory but what cold objects need.
		s.admin.Close()
		check(s.Stop())
		ready := timed(s.launch) + timed(s.connect)
		cold := s.counter("DISK.disk.g_cold")
		resident := (s.steadyResident() - empty) / cold
		charged := (float64(memory) - s.counter("SMA.s0.g_space")) / cold

		sample := min(objects, 50_000)
		var hits float64
		cpu := s.cpuOf(func() { hits = s.hits(sample, func(i int) string { return url(i * 7919 % objects) }) })
		purge := timed(func() { s.command("tag.purge", "cat_c_1") })
		ban := timed(func() { s.command("ban.now", "req.url ~ /100/7$") })
		row(count(objects), fmt.Sprint(memory/mib, "m"), mebibytes(peak), count(int(evicted)), duration(ready),
			figure(resident), figure(charged), percent(hits, float64(sample)), duration(cpu/time.Duration(sample)), duration(purge), duration(ban))
		stop(s)
	}
}
