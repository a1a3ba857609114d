package shm

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"
	"testing"

	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
)

// A wideRecord is a record as the tools of Varnish 7.3 and later see it.
type wideRecord struct {
	tag  uint32
	id   uint64
	text string
}

// nextWide is next for VSLHEAD2.
func (r *logReader) nextWide(t *testing.T) (records []wideRecord) {
	t.Helper()
	if string(r.data[:8]) != "VSLHEAD2" {
		t.Fatalf("the log starts with %q", r.data[:8])
	}
	at := 88 + 4*r.at
	end := at + 1
	switch r.load(at) {
	case 0xfe454545:
		return nil
	case 0xfe575757:
		r.at = 0
		return r.nextWide(t)
	case 0xff000000:
		at, end = at+12, at+12+int(r.load(at+4))
	}
	for at < end {
		head := r.load(at)
		length := int(head & 0xffff)
		if head>>16&0xff != 1 || r.data[at+12+length-1] != 0 {
			t.Fatalf("the record at %d starts with %#x, or has no NUL", at, head)
		}
		id := uint64(r.load(at+8))<<32 | uint64(r.load(at+4))
		records = append(records, wideRecord{head >> 24, id, string(r.data[at+12:][:length-1])})
		at += 12 + (length+3)/4*4
	}
	r.at = (at - 88) / 4
	return records
}

func startWide(t *testing.T, format *txlog.Format) (*txlog.Log, *logReader, *stats.Registry) {
	t.Helper()
	d, registry := openDir(t, Config{Name: t.TempDir(), LogFormat: format})
	must(t, d.Announce(testArgs))
	must(t, d.Start(minLogSize))
	log := txlog.New(d)
	log.Configure(txlog.Mask{}.Within(format), txlog.MaxRecordLen, false)
	return log, openLog(t, d.Path(), 0), registry
}

func TestTagsHaveTheNumbersOfTheirRelease(t *testing.T) {
	// By tag, its numbers in 8.0 and 9.0. Zero means that it must not be written.
	numbers := map[txlog.Tag][2]uint32{
		txlog.Debug: {1, 1}, txlog.BackendOpen: {6, 6}, txlog.BackendReuse: {0, 0}, txlog.BackendClose: {7, 7},
		txlog.BackendSSL: {0, 8}, txlog.TLS: {0, 9}, txlog.HTTPGarbage: {8, 10}, txlog.ProxyGarbage: {10, 12}, txlog.Backend: {0, 0},
		txlog.Length: {11, 13}, txlog.ReqMethod: {13, 15}, txlog.Begin: {74, 76}, txlog.Witness: {83, 85}, txlog.BackendStart: {0, 0},
		txlog.H2RxHdr: {84, 86}, txlog.VdpAcct: {93, 95}, txlog.ReqTarget: {0, 96},
	}
	for i, format := range []*txlog.Format{txlog.Format80(), txlog.Format90()} {
		log, reader, _ := startWide(t, format)
		for tag, number := range numbers {
			log.Write(txlog.BackendID(7), tag, "text")
			var want []wideRecord
			if number[i] != 0 {
				want = []wideRecord{{number[i], 1<<63 | 7, "text"}}
			}
			if got := reader.nextWide(t); !slices.Equal(got, want) {
				t.Errorf("format %d writes %v as %v, want %v", i, tag, got, want)
			}
		}
	}
}

func TestWideLogWraps(t *testing.T) {
	log, reader, registry := startWide(t, txlog.Format80())
	var b txlog.Buffer
	for xid := uint32(1<<30 - 3000); xid < 1<<30; xid++ {
		writeTransaction(log, &b, xid)
		got := slices.Concat(reader.nextWide(t), reader.nextWide(t))
		id := 1<<62 | uint64(xid)
		if want := []wideRecord{{74, id, "req 0 rxreq"}, {70, id, payload(xid)}, {75, id, ""}}; !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
		sector := reader.load(16) % 8
		if first := int(binary.NativeEndian.Uint64(reader.data[24+8*sector:])); first > reader.at {
			t.Fatalf("sector %d starts at %d, after the end at %d", sector, first, reader.at)
		}
	}
	if wraps, bytes := registry.Value(stats.SHMCycles), registry.Value(stats.SHMBytes); wraps < 2 || bytes/minLogSize != wraps {
		t.Errorf("%d wraps in %d bytes", wraps, bytes)
	}
}

func TestFullBatchOfShortRecordsWidens(t *testing.T) {
	log, reader, _ := startWide(t, txlog.Format90())
	var b txlog.Buffer
	b.Start(log, txlog.ClientID(1))
	for i := range 1000 {
		b.Text(txlog.VCLLog, strconv.Itoa(i))
	}
	b.Flush()
	records := reader.nextWide(t)
	if got := fmt.Sprint(len(records), records[len(records)-1].text); got != "1000999" {
		t.Errorf("the count and the last text are %s", got)
	}
}
