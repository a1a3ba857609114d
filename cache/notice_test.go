package cache

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"cached/ban"
)

func encode(t testing.TB, n *Notice) []byte {
	data, err := n.AppendBinary(nil)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestNoticesCarryEveryInvalidation(t *testing.T) {
	for name, invalidation := range ofPageA {
		if strings.Contains(name, "soft ban") {
			invalidation.issue = func(r *rig) {
				_, err := r.BanNow(r.t.Context(), r.expr("obj.http.xkey == a"), true, Source{})
				r.must(err)
			}
		}
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, here *rig) {
				there := newRig(t)
				there.put("/a", "xkey", "a")
				there.put("/b", "xkey", "b")
				there.configure(func(c *Config) { c.Notify = func(*Notice) { t.Error("an applied notice was passed on") } })
				here.configure(func(c *Config) {
					c.Notify = func(n *Notice) {
						var received Notice
						here.must(received.UnmarshalBinary(encode(t, n)))
						there.Apply(&received)
					}
				})
				invalidation.issue(here)
				there.expect(get("/a", "X-Page", "a"), invalidation.want)
				there.expect(get("/b"), Hit)
			})
		})
	}
}

func TestNoticeKeepsAwkwardArguments(t *testing.T) {
	for _, argument := range []string{"", "a b", "&&", "a && req.url == b", "\xff\n", "==", strings.Repeat("x", 300)} {
		words := []string{"req.url", "==", argument, "&&", "obj.http.x", "!=", argument}
		var got Notice
		if err := got.UnmarshalBinary(encode(t, &Notice{Scope: ByBan, Expr: mustParse(words)})); err != nil {
			t.Fatalf("%q: %v", argument, err)
		}
		equal(t, "words", strings.Join(got.Expr.Words(), "|"), strings.Join(words, "|"))
	}
}

// FuzzStored holds that a notice or a record is either refused, or safe to use
// and stable when it is encoded again.
func FuzzStored(f *testing.F) {
	f.Add(encode(f, BanEverything(Source{Who: "me"})))
	f.Add(encode(f, &Notice{Scope: ByBan, Expr: mustParse(strings.Fields("obj.ttl > 1.5h && req.url ~ ^/a"))}))
	f.Add(encode(f, &Notice{Scope: ByKey, Soft: true, TTL: time.Second}))
	f.Add(encode(f, &Notice{Scope: ByTags, Tags: []string{"a", "b c"}}))
	r := newRig(f)
	q, response := get("/a", "Cookie", "x"), r.response("xkey", "a")
	response.Vary, response.Request = "Cookie", q.Request
	o := r.complete(r.lookup(q, Miss).Fill, response, "body")
	o.bulk.Store(&bulk{length: 4, extra: []byte("extra")})
	f.Add(appendRecord(nil, o, 1))

	f.Fuzz(func(t *testing.T, data []byte) {
		var n, again Notice
		if n.UnmarshalBinary(data) == nil {
			if err := again.UnmarshalBinary(encode(t, &n)); err != nil || !bytes.Equal(encode(t, &n), encode(t, &again)) {
				t.Errorf("the notice changed on its second trip (%v)", err)
			}
		}
		o, through, _ := parseRecord(data)
		if o == nil {
			return
		}
		o.store = r.store
		for range o.Varies() {
		}
		o.Header("absent", 0)
		o.selector().accepts(q, r.config.Load())
		record := appendRecord(nil, o, through)
		twin, _, _ := parseRecord(record)
		if twin == nil {
			t.Fatal("the record was refused on its second trip")
		}
		twin.store = r.store
		if !bytes.Equal(appendRecord(nil, twin, through), record) || twin.hashed&^(ban.URL|ban.Host) != 0 {
			t.Error("the record changed on its second trip")
		}
	})
}
