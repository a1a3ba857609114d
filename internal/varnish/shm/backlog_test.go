package shm

import (
	"slices"
	"testing"

	"cached/internal/observe/txlog"
)

func TestBusyRingDelaysNobodyAndKeepsOrder(t *testing.T) {
	d, _ := startDir(t)
	reader, log := openLog(t, d.Path(), 0), newLog(d)
	id := txlog.ClientID(7)

	d.ring.mu.Lock()
	log.Write(id, txlog.VCLLog, "while the ring is busy")
	d.ring.mu.Unlock()
	log.Write(id, txlog.VCLLog, "afterwards")
	d.Publish()

	var got []string
	for {
		entries, err := reader.next()
		must(t, err)
		if entries == nil {
			break
		}
		got = append(got, entries[0].Text)
	}
	if want := []string{"while the ring is busy", "afterwards"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
