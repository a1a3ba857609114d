package shm

import (
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
)

func TestCursorReadsOrCountsEveryRecord(t *testing.T) {
	t.Run("narrow", func(t *testing.T) { testCursor(t, txlog.Format71()) })
	t.Run("wide", func(t *testing.T) { testCursor(t, txlog.Format90()) })
}

func testCursor(t *testing.T, format *txlog.Format) {
	dir, err := Open(Config{Name: t.TempDir(), LogFormat: format, Stats: stats.NewRegistry()})
	if err != nil {
		t.Fatal(err)
	}
	defer dir.Close()
	if err := dir.Start(minLogSize); err != nil {
		t.Fatal(err)
	}
	log, random, written := txlog.New(dir), rand.New(rand.NewPCG(1, 2)), 0
	write := func(batches int) {
		var b txlog.Buffer
		for range batches {
			b.Start(log, txlog.BackendID(1))
			for range 1 + random.IntN(3) {
				b.Text(txlog.VCLLog, strconv.Itoa(written)+" "+strings.Repeat("x", random.IntN(200)))
				written++
			}
			b.Flush()
		}
	}
	// drain returns the number of the record after the last, and how many were lost.
	drain := func(c *Cursor, next int) (_, allLost int) {
		for {
			records, lost := c.Read(nil)
			next, allLost = next+int(lost), allLost+int(lost)
			if len(records) == 0 {
				return next, allLost
			}
			for e := range (txlog.Batch{Data: records}).Entries() {
				if e.ID != txlog.BackendID(1) || e.Tag != txlog.VCLLog || !strings.HasPrefix(e.Text, strconv.Itoa(next)+" ") {
					t.Fatalf("got %v %v %.10q, want record %d", e.ID, e.Tag, e.Text, next)
				}
				next++
			}
		}
	}

	write(10)
	kept, keptUntil := dir.Kept(), written
	follower, next := dir.Follow(), written
	for _, batches := range []int{1, 3000, 3000, 20_000, 0, 3000, 9000} {
		write(batches)
		var lost int
		next, lost = drain(follower, next)
		if next != written || (lost > 0) != (batches > 3000) {
			t.Fatalf("after %d batches: at %d of %d, with %d lost", batches, next, written, lost)
		}
	}
	if end, lost := drain(kept, 0); end != keptUntil || lost != keptUntil {
		t.Errorf("a cursor on what was kept ends at %d, with %d lost, want %d", end, lost, keptUntil)
	}
}
