package shm

import (
	"errors"
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"

	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
)

// payload is the text of transaction xid; the lengths cover every alignment.
func payload(xid uint32) string {
	return strconv.Itoa(int(xid)) + strings.Repeat(string(rune('a'+xid%26)), int(xid*7919%1999))
}

func writeTransaction(log *txlog.Log, b *txlog.Buffer, xid uint32) {
	b.Start(log, txlog.ClientID(xid))
	b.Text(txlog.Begin, "req 0 rxreq")
	b.Text(txlog.VCLLog, payload(xid))
	if xid%3 == 0 {
		b.Flush() // End travels alone, without a batch
	}
	b.Text(txlog.End, "")
	b.Flush()
}

func newLog(d *Dir) *txlog.Log {
	log := txlog.New(d)
	log.Configure(txlog.Mask{}, txlog.MaxRecordLen, false)
	return log
}

// writeConcurrently logs transactions 1 to total from several goroutines. Each
// takes a place in window, which the reader frees, so the reader is never lapped.
func writeConcurrently(t *testing.T, d *Dir, total uint32, window chan<- struct{}) {
	const writers = 4
	log := newLog(d)
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	for first := range uint32(writers) {
		running.Go(func() {
			var b txlog.Buffer
			for xid := first + 1; xid <= total; xid += writers {
				select {
				case window <- struct{}{}:
					writeTransaction(log, &b, xid)
				case <-t.Context().Done():
					return
				}
			}
		})
	}
}

func TestReaderFollowsManyWraps(t *testing.T) {
	const total = 12000
	d, registry := startDir(t)
	reader := openLog(t, d.Path(), 0)
	window := make(chan struct{}, 100)
	writeConcurrently(t, d, total, window)

	seen := make(map[uint32]bool)
	for ended := 0; ended < total; {
		entries, err := reader.next()
		must(t, err)
		if entries == nil {
			runtime.Gosched()
		}
		for _, e := range entries {
			switch xid := e.ID.XID(); e.Tag {
			case txlog.VCLLog:
				if e.Text != payload(xid) || seen[xid] {
					t.Fatalf("transaction %d is damaged or repeated: %q", xid, e.Text)
				}
				seen[xid] = true
			case txlog.End:
				ended++
				<-window
			}
		}
	}
	got := fmt.Sprint(len(seen), registry.Value(stats.SHMRecords), registry.Value(stats.SHMWrites), registry.Value(stats.SHMCycles))
	if want := fmt.Sprint(total, 3*total, total+total/3, 12); got != want {
		t.Errorf("transactions, records, writes and wraps are %s, want %s", got, want)
	}
}

func TestLateReaderStartsAtARecord(t *testing.T) {
	d, _ := startDir(t)
	lapped := openLog(t, d.Path(), 0)
	log := newLog(d)
	const total = 2500
	var b txlog.Buffer
	for xid := range uint32(total) {
		writeTransaction(log, &b, xid+1)
	}
	if _, err := lapped.next(); !errors.Is(err, errOverrun) {
		t.Errorf("a lapped reader gets %v", err)
	}
	for behind := range uint32(6) {
		reader, last := openLog(t, d.Path(), behind), uint32(0)
		for {
			entries, err := reader.next()
			must(t, err)
			if entries == nil {
				break
			}
			xid := entries[0].ID.XID()
			if last != 0 && xid-last > 1 {
				t.Fatalf("transaction %d follows %d", xid, last)
			}
			last = xid
		}
		if last != total {
			t.Errorf("starting %d sectors behind, the log ends at %d", behind, last)
		}
	}
}

func TestLargestBatchesInSmallestRing(t *testing.T) {
	d, _ := startDir(t)
	reader := openLog(t, d.Path(), 0)
	var b txlog.Buffer
	b.Start(newLog(d), 0)
	for range 50 {
		b.Text(txlog.VCLLog, strings.Repeat("x", 16300))
		b.Text(txlog.VCLLog, strings.Repeat("y", 70000))
		entries, err := reader.next()
		must(t, err)
		if len(entries) != 2 || entries[1].Text != strings.Repeat("y", txlog.MaxRecordLen-1) {
			t.Fatalf("a batch of %d records is damaged", len(entries))
		}
	}
}

// Requests may still be logging when the ring is unmapped.
func TestStopUnderWriters(t *testing.T) {
	d, _ := startDir(t)
	window := make(chan struct{})
	writeConcurrently(t, d, 1<<20, window)
	for range 10 {
		for range 20 {
			<-window
		}
		d.Stop(false)
		must(t, d.Start(minLogSize))
	}
	_, err := openLog(t, d.Path(), 0).next()
	must(t, err)
}
