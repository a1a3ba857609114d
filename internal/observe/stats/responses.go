package stats

import "strings"

// These counters split the responses to clients three ways. The file's name puts them
// after the others in the table.

// Handled counts the responses by Handling. The registry fills it in from the latencies.
var Handled = func() (counters [numHandlings]Counter) {
	for h, text := range [...]string{"from the cache", "fetched for the cache", "fetched for one client", "piped", "made up by VCL"} {
		name := Handling(h).String()
		counters[h] = counter(Def{Name: "resp_" + name, Help: "Responses " + text,
			Series: Series{"responses_by_handling", "Responses to clients, by how they were made", "handling", name}})
	}
	return counters
}()

var byClass = func() (counters [5]Counter) {
	for i := range counters {
		class := string(rune('1'+i)) + "xx"
		counters[i] = counter(Def{Name: "resp_" + class, Help: "Responses with a status of " + class,
			Series: Series{"responses", "Responses to clients, by the class of their status", "class", class}})
	}
	return counters
}()

// CountStatus counts a response by the class of its status. Any above 599 counts as 5xx.
func (s *Shard) CountStatus(status int) {
	if status >= 100 {
		s.Inc(byClass[min(status/100, len(byClass))-1])
	}
}

var byReason = func() map[string]Counter {
	counters := make(map[string]Counter)
	for _, r := range [...]struct{ name, help string }{
		{"absent", "Misses for which nothing was stored"},
		{"expired", "Misses after an object's lifetime"},
		{"banned", "Misses after a ban"},
		{"purged", "Misses after a purge of a URL or a tag"},
		{"evicted", "Misses after an object had to make room"},
		{"vary-mismatch", "Misses that found only variants for other requests"},
		{"always-miss", "Misses that req.hash_always_miss asked for"},
		{"cut-off", "Misses because the node is cut off from its cluster"},
		{"unreadable", "Misses because a body could not be read from disk"},
		{"hit-for-miss", "Misses because the last response was not stored"},
		{"hit-for-pass", "Passes because vcl_backend_response had returned pass"},
		{"no-memory", "Passes for want of memory or descriptors to read a body from disk"},
		{"pass-in-recv", "Passes that vcl_recv asked for"},
		{"pass-in-hit", "Passes that vcl_hit asked for"},
		{"pass-in-miss", "Passes that vcl_miss asked for"},
		{"cannot-pipe", "Passes in place of a pipe"},
		{"cluster-pass", "Passes because the node has been cut off for too long"},
	} {
		counters[r.name] = counter(Def{Name: "uncached_" + strings.ReplaceAll(r.name, "-", "_"), Help: r.help,
			Series: Series{"uncached", "Misses and passes of clients, by their reason", "reason", r.name}})
	}
	return counters
}()

// CountReason counts a miss or a pass by its reason.
func (s *Shard) CountReason(reason string) {
	if c, known := byReason[reason]; known {
		s.Inc(c)
	}
}

// addHandled completes the sums of a reading. Counting these apart would cost each request another atomic operation.
func (s *Shard) addHandled(sums []uint64) {
	for h := range s.requests {
		for bucket := range s.requests[h].counts {
			sums[Handled[h]] += s.requests[h].counts[bucket].Load()
		}
	}
}
