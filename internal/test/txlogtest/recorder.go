// Package txlogtest lets tests read back the transaction log.
package txlogtest

import (
	"slices"
	"sync"

	"cached/internal/observe/txlog"
)

// A Recorder is a sink that keeps every record. The zero value is ready, and
// safe for concurrent use.
type Recorder struct {
	mu      sync.Mutex
	entries []txlog.Entry
}

// Append implements [txlog.Sink].
func (r *Recorder) Append(b txlog.Batch) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.entries = slices.AppendSeq(r.entries, b.Entries())
}

// Entries returns the records flushed so far.
func (r *Recorder) Entries() []txlog.Entry {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.entries)
}

// Texts returns the text of each record flushed so far with this tag.
func (r *Recorder) Texts(tag txlog.Tag) []string {
	var texts []string
	for _, e := range r.Entries() {
		if e.Tag == tag {
			texts = append(texts, e.Text)
		}
	}
	return texts
}
