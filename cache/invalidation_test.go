package cache

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"cached/ban"
)

func encode(t testing.TB, n *Invalidation) []byte {
	data, err := n.AppendBinary(nil)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestEncodingCarriesEveryInvalidation(t *testing.T) {
	simulate(t, func(_ *testing.T, r *rig) {
		for _, sent := range []Invalidation{
			{Scope: ByBan, Expr: r.expr("obj.http.xkey == a")},
			{Scope: ByKey, Key: keyOf("/a"), Grace: -1, Keep: -1},
			{Scope: ByTags, Tags: []string{"c", "a"}},
		} {
			for soft, want := range map[bool]Outcome{false: Miss, true: Grace} {
				r.Purge(keyOf("/a"), Source{})
				r.Purge(keyOf("/b"), Source{})
				r.put("/a", "xkey", "a")
				r.put("/b", "xkey", "b")
				sent.Soft, sent.Time = soft, time.Now()
				var received Invalidation
				r.must(received.UnmarshalBinary(encode(t, &sent)))
				r.Apply(&received)
				r.expect(get("/a"), want)
				r.expect(get("/b"), Hit)
			}
		}
	})
}

func TestInvalidationKeepsAwkwardArguments(t *testing.T) {
	for _, argument := range []string{"", "a b", "&&", "a && req.url == b", "\xff\n", "==", strings.Repeat("x", 300)} {
		words := []string{"req.url", "==", argument, "&&", "obj.http.x", "!=", argument}
		var got Invalidation
		if err := got.UnmarshalBinary(encode(t, &Invalidation{Scope: ByBan, Expr: mustParse(words)})); err != nil {
			t.Fatalf("%q: %v", argument, err)
		}
		equal(t, "words", strings.Join(got.Expr.Words(), "|"), strings.Join(words, "|"))
	}
}

// FuzzStored holds that an invalidation or a record is either refused, or safe to use
// and stable when it is encoded again.
func FuzzStored(f *testing.F) {
	f.Add(encode(f, BanEverything(Source{Who: "me"})))
	f.Add(encode(f, &Invalidation{Scope: ByBan, Expr: mustParse(strings.Fields("obj.ttl > 1.5h && req.url ~ ^/a"))}))
	f.Add(encode(f, &Invalidation{Scope: ByKey, Soft: true, TTL: time.Second}))
	f.Add(encode(f, &Invalidation{Scope: ByTags, Tags: []string{"a", "b c"}}))
	r := newRig(f)
	q, response := get("/a", "Cookie", "x"), r.response("xkey", "a")
	response.Vary, response.Request = "Cookie", q.Request
	o := r.complete(r.lookup(q, Miss).Fill, response, "body")
	o.chunked.Store(&chunkedBody{length: 4, extra: []byte("extra")})
	f.Add(appendRecord(nil, o, 1))

	f.Fuzz(func(t *testing.T, data []byte) {
		var n, again Invalidation
		if n.UnmarshalBinary(data) == nil {
			if err := again.UnmarshalBinary(encode(t, &n)); err != nil || !bytes.Equal(encode(t, &n), encode(t, &again)) {
				t.Errorf("the invalidation changed on its second trip (%v)", err)
			}
		}
		o, through := parseRecord(data)
		if o == nil {
			return
		}
		o.store = r.store
		for range o.Varies() {
		}
		o.Header("absent", 0)
		o.selector().accepts(q, r.config.Load())
		record := appendRecord(nil, o, through)
		twin, _ := parseRecord(record)
		if twin == nil {
			t.Fatal("the record was refused on its second trip")
		}
		twin.store = r.store
		if !bytes.Equal(appendRecord(nil, twin, through), record) || twin.hashed&^(ban.URL|ban.Host) != 0 {
			t.Error("the record changed on its second trip")
		}
	})
}
