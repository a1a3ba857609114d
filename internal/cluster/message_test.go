package cluster

import (
	"bytes"
	"encoding/hex"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"cached/cache"
)

// Nodes of different releases share a stream, so these bytes must never change.
func TestMessageFormat(t *testing.T) {
	invalidation := &cache.Invalidation{Scope: cache.ByTags, Soft: true, Tags: []string{"t"}, Time: time.Unix(0, 4), Source: cache.Source{Who: "w"}}
	data := (&message{identity: identity{run: 1, id: 2}, origin: "n", invalidation: invalidation}).encode()
	setIssued(data, 3)
	const want = "01 0100000000000000 0200000000000000 0300000000000000 016e" + " 03 01 0400000000000000 0177 00 0174"
	equal(t, "the message", hex.EncodeToString(data), strings.ReplaceAll(want, " ", ""))
	equal(t, "the position", hex.EncodeToString(position{1, 2, 3}.encode()), "01"+"0100000000000000"+"0200000000000000"+"0300000000000000")
}

func FuzzMessage(f *testing.F) {
	for _, invalidation := range []*cache.Invalidation{
		{Scope: cache.ByBan, Expr: expr("obj.last_hit > 2w && obj.ttl == -1.5s && req.url ~ ^/a"), Soft: true},
		{Scope: cache.ByBan, Expr: expr("obj.age < 290y")},
		{Scope: cache.ByKey, Soft: true, TTL: time.Minute, Source: cache.Source{Who: "a\nb", Target: "\x1b[2J\xff"}},
		{Scope: cache.ByTags, Tags: []string{"a b", ""}},
	} {
		data := (&message{identity: identity{run: 1, id: 1}, issued: 1, origin: "no\x00de", invalidation: invalidation}).encode()
		for cut := range len(data) + 1 {
			f.Add(data[:cut], int64(cut)*int64(time.Hour))
		}
	}
	f.Fuzz(func(t *testing.T, data []byte, reading int64) {
		m, invalidation, err := openEnvelope(data)
		if err != nil || m.readInvalidation(invalidation) != nil {
			return
		}
		for _, text := range []string{m.invalidation.Source.Who, m.invalidation.Source.Target} {
			if !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl) {
				t.Errorf("%q is not text", text)
			}
		}
		if envelope := data[:len(data)-len(invalidation)]; !bytes.HasPrefix(m.encode(), envelope) {
			t.Errorf("the envelope %x comes back as %x", envelope, m.encode())
		}
		now := time.Now()
		clock := streamClock{reading: time.Unix(0, reading), asked: now, answered: now}
		locals := localize(*m.invalidation, now, clock.lateness(m.issued, now))
		if len(locals) == 0 || locals[0].Time.After(now) {
			t.Errorf("it is applied as %v", locals)
		}
	})
}

func TestRecentIsBounded(t *testing.T) {
	var r recent
	for id := range uint64(3 * recentLimit) {
		if !r.add(identity{1, id}) || id >= recentLimit && r.add(identity{1, id - recentLimit + 1}) {
			t.Fatalf("wrong about message %d", id)
		}
	}
	if size := len(r.young) + len(r.old); size > 2*recentLimit {
		t.Errorf("it holds %d", size)
	}
}
