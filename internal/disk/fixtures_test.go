package disk

import (
	"bytes"
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"cached/cache"
)

// The stores in testdata were each written once, by writeSample in a release of that version, and
// must never change: every release has to open them.
func sampleOf(version int) string { return fmt.Sprintf("../../testdata/store-v%d", version) }

var sampleDir = flag.String("sample", "", "a new directory for TestSamples to write the current version's to, and check")

const century = 100 * 365 * 24 * time.Hour

// sampleTime is when a synctest bubble starts. No clock is behind it.
var sampleTime = time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)

// sampleObjects lists what was fetched, and how each is served after a restart.
var sampleObjects = []struct {
	url, language, tags string
	size                int
	served              string
}{
	{"/plain", "", "", 100, "fresh"},
	{"/empty", "", "", 0, "fresh"},
	{"/varies", "en", "", 300, "fresh"},
	{"/varies", "de", "", 301, "fresh"},
	{"/tagged", "", "red green", 2000, "fresh"},
	{"/softened", "", "", 50, "stale"},
	{"/purged", "", "", 60, "no"},
	{"/banned", "", "blue", 70, "no"},
	{"/after-the-ban", "", "blue", 80, "fresh"},
	// Since version 2.
	{"/one-block", "", "", 20_000, "fresh"},
	{"/two-blocks", "", "", 132_000, "fresh"},
	{"/spooled", "", "", 263_000, "fresh"},
}

// sampleCounts holds how many of those each version has.
var sampleCounts = map[int]int{1: 9, 2: 12}

func sampleExchange(i int) (request, response) {
	o := sampleObjects[i]
	resp := response{
		xid: uint32(1000 + i), body: noise(uint64(i), o.size), extra: "extra of " + o.url,
		fields:   [][2]string{{"Content-Type", "text/plain"}, {"Xkey", o.tags}},
		lifetime: cache.Lifetime{Origin: sampleTime, TTL: century, Grace: century, Keep: time.Hour},
	}
	if o.language != "" {
		resp.vary = "Accept-Language"
	}
	return request{o.url, map[string]string{"host": "example.test", "accept-language": o.language}}, resp
}

func writeSample(t *testing.T) {
	f := newFixture(t, Config{Dir: *sampleDir})
	c := newClient(t, f.Store, 1<<20, century)
	defer c.Close()
	must(t, c.Restore(t.Context()))
	by := cache.Source{Who: "sample"}
	for i, o := range sampleObjects {
		r, resp := sampleExchange(i)
		if o.url == "/after-the-ban" {
			c.Apply(&cache.Invalidation{Scope: cache.ByBan, Expr: c.expr("obj.http.xkey ~ blue"), Time: time.Now(), Source: by})
		}
		c.fetch(r, false, resp)
		must(t, c.Flush(t.Context()))
		switch o.url {
		case "/softened":
			c.Apply(&cache.Invalidation{Scope: cache.ByKey, Key: r.key(), Soft: true, TTL: 0, Grace: -1, Keep: -1, Time: time.Now(), Source: by})
		case "/purged":
			c.Apply(&cache.Invalidation{Scope: cache.ByKey, Key: r.key(), Source: by})
		}
	}
	f.Save("first", []byte("one"))
	f.Save("second", []byte{0, 0xff})
}

func TestSamples(t *testing.T) {
	if *sampleDir != "" {
		synctest.Test(t, writeSample)
		checkSample(t, *sampleDir, len(sampleObjects))
		return
	}
	for version := 1; version <= formatVersion; version++ {
		t.Run(fmt.Sprint("version ", version), func(t *testing.T) { checkSample(t, sampleOf(version), sampleCounts[version]) })
	}
}

func checkSample(t *testing.T, source string, objects int) {
	dir := tempDir(t)
	must(t, os.CopyFS(dir, os.DirFS(source)))
	f := newFixture(t, Config{Dir: dir})
	if f.reset != "" || f.LedgerLost() || !f.Horizon().Equal(sampleTime) || f.Stats().Records != int64(objects-1) || f.files()[formatName] != formatText(formatVersion) {
		t.Fatalf("reset %q, ledger lost %t, horizon %v, %+v", f.reset, f.LedgerLost(), f.Horizon(), f.Stats())
	}
	if got := maps.Collect(f.Saved()); !maps.EqualFunc(got, map[string][]byte{"first": []byte("one"), "second": {0, 0xff}}, bytes.Equal) {
		t.Errorf("ledger %q", got)
	}
	entries, last := f.Journal()
	journal := maps.Collect(entries)
	var n cache.Invalidation
	must(t, n.UnmarshalBinary(journal[1]))
	if len(journal) != 1 || last != 1 || n.Soft || n.Source.Who != "sample" || !n.Time.Equal(sampleTime) ||
		!slices.Equal(n.Expr.Words(), []string{"obj.http.xkey", "~", "blue"}) {
		t.Errorf("%d entries up to %d: %+v", len(journal), last, n)
	}

	c := newClient(t, f.Store, 1<<20, century)
	defer c.Close()
	must(t, c.Restore(t.Context()))
	for i, want := range sampleObjects[:objects] {
		r, resp := sampleExchange(i)
		o, fresh, body := c.get(r)
		if (o == nil) != (want.served == "no") || fresh != (want.served == "fresh") {
			t.Errorf("%s: found %t, fresh %t, want %s", want.url, o != nil, fresh, want.served)
		}
		if o == nil {
			continue
		}
		var fields [][2]string
		for name, value := range o.Fields() {
			fields = append(fields, [2]string{name, value})
		}
		life := o.Lifetime()
		if !bytes.Equal(body, resp.body) || !slices.Equal(fields, resp.fields) || string(o.Extra()) != resp.extra ||
			o.XID() != resp.xid || o.Status() != 200 || o.Reason() != "OK" || o.Proto() != "HTTP/1.1" ||
			o.URL() != want.url || o.Host() != "example.test" || !life.Origin.Equal(sampleTime) ||
			(life.TTL == century) != fresh || life.Grace != century || life.Keep != time.Hour {
			t.Errorf("%s came back changed: %q, %+v", want.url, fields, life)
		}
	}
	if n := c.Apply(&cache.Invalidation{Scope: cache.ByTags, Tags: []string{"green"}}).Removed(); n != 1 {
		t.Errorf("the tag has %d objects", n)
	}
}
