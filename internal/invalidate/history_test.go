package invalidate

import (
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"
	"testing"

	"cached/cache"
)

func do(t *testing.T, inv *Invalidator, op Op) {
	t.Helper()
	if _, err := inv.Begin(cache.Source{Who: "test"}).Do(t.Context(), op); err != nil {
		t.Fatal(err)
	}
}

func TestHistoryIsBounded(t *testing.T) {
	for length, most := range map[int]int{10: RoomLength, 2000: roomSize / (2 * maxHistoryText)} {
		inv := newInvalidator(t)
		for range RoomLength + 1 {
			inv.Receive(&cache.Invalidation{Scope: cache.ByTags, Tags: []string{strings.Repeat("t", length)}})
		}
		history := inv.History()
		if len(history) > most || len(history) < most*8/10 || len(history[0].Text) > maxHistoryText+len("...") || inv.HistorySize() > roomSize {
			t.Errorf("tags of %d bytes: %d entries of %d bytes", length, len(history), len(history[0].Text))
		}
	}
}

func TestAFlushOutlastsEveryOtherKind(t *testing.T) {
	for text, isFlush := range map[string]bool{
		"obj.status != 0": true, "req.url ~ .": true, "obj.http.X-Magento-Tags ~ .*": true, "req.http.host == a && req.url ~ ^/": true, "obj.http.x-host == a": true,
		"req.http.host == a && req.url ~ ^/b": false, "obj.status == 404": false,
	} {
		inv := newInvalidator(t)
		do(t, inv, Op{Kind: Ban, Text: text})
		for i := range RoomLength + 1 {
			do(t, inv, Op{Kind: Purge})
			do(t, inv, Op{Kind: Ban, Text: fmt.Sprint("req.url == /", i)})
		}
		if kept := slices.ContainsFunc(inv.History(), func(e Entry) bool { return e.Text == text && e.Flush }); kept != isFlush {
			t.Errorf("%s: kept as a flush: %v", text, kept)
		}
	}
}

type mapLedger map[string][]byte

func (l mapLedger) Save(key string, value []byte)    { l[key] = value }
func (l mapLedger) Remove(key string)                { delete(l, key) }
func (l mapLedger) Saved() iter.Seq2[string, []byte] { return maps.All(l) }

func TestHistoryOutlastsARestartWithoutCredentials(t *testing.T) {
	ledger := mapLedger{"another's": []byte("{}")}
	start := func() *Invalidator {
		inv := newInvalidator(t)
		inv.Load(ledger)
		inv.KeepIn(ledger)
		return inv
	}
	inv := start()
	do(t, inv, Op{Kind: Ban, Text: "req.url == /a && req.http.Cookie ~ secret"})
	_, _ = inv.Begin(cache.Source{}).Do(t.Context(), Op{Kind: Ban, Text: "req.http.authorization ~ (secret"}) // It is rejected.
	for range RoomLength + 5 {
		do(t, inv, Op{Kind: Purge, Target: "a/b"})
	}
	inv.Save()
	for key, value := range ledger {
		if strings.Contains(string(value), "secret") {
			t.Errorf("%s: %s", key, value)
		}
	}

	inv = start()
	do(t, inv, Op{Kind: Ban, Text: "req.url == /later"})
	history := inv.History()
	oldest := history[len(history)-1]
	if len(history) != RoomLength+3 || len(ledger) != len(history)+1 || oldest.Text != "req.url == /a && req.http.Cookie (the rest is hidden)" {
		t.Errorf("%d entries, %d saved, the oldest %+v", len(history), len(ledger), oldest)
	}
}
