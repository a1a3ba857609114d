package cache

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"
	"testing"
)

func TestAnyNumberOfVariantsHit(t *testing.T) {
	for _, name := range []string{"Context", "Cookie"} {
		r := newRig(t)
		const variants = 3000
		for i := range variants {
			r.putVariant(get("/", name, strconv.Itoa(i)), name+", Accept-Encoding", strconv.Itoa(i))
		}
		for i := range variants {
			equal(t, "variant", r.expect(get("/", name, strconv.Itoa(i)), Hit), strconv.Itoa(i))
		}
		last := &countedRequest{request: *get("/", name, strconv.Itoa(variants-1)).Request.(*request)}
		q := get("/")
		q.Request = last
		if r.expect(q, Hit); last.reads > 4*maxChained {
			t.Errorf("one hit read %d header lines", last.reads)
		}
		equal(t, "allocations of a hit", testing.AllocsPerRun(10, func() { r.lookup(q, Hit) }), 0)

		equal(t, "keys", r.Stats().Keys, 1)
		equal(t, "purged", r.Purge(keyOf("/"), Source{}), variants)
		r.expect(q, Miss)
	}
}

type countedRequest struct {
	request
	reads int
}

func (r *countedRequest) Header(name string, n int) (string, bool) {
	r.reads++
	return r.request.Header(name, n)
}

func BenchmarkHitAmongVariants(b *testing.B) {
	for _, variants := range []int{10, 10_000} {
		b.Run(strconv.Itoa(variants), func(b *testing.B) {
			r, queries := newRig(b), make([]*Query, variants)
			for i := range queries {
				queries[i] = get("/", "Context", strconv.Itoa(i))
				r.putVariant(queries[i], "Context", "x")
			}
			for i := 0; b.Loop(); i++ {
				if found, _ := r.Lookup(b.Context(), queries[i%variants]); found.Outcome != Hit {
					b.Fatal("a miss")
				}
			}
		})
	}
}

func TestVariantsThatTheIndexCannotTellApartAreLimited(t *testing.T) {
	for limit, variant := range map[int64]func(n string) (vary string, fields []string){
		maxAlike:  func(n string) (string, []string) { return "Accept-Encoding", []string{"Accept-Encoding", n} },
		maxGroups: func(n string) (string, []string) { return "A, B" + n, []string{"A", n} },
	} {
		r := newRig(t)
		for i := range 100 {
			vary, fields := variant(strconv.Itoa(i))
			r.putVariant(get("/", fields...), vary, "x")
			r.expect(get("/", fields...), Hit)
		}
		equal(t, "objects", r.Stats().Objects, maxChained+limit)
	}
}

func TestOneVariantDoesNotClearAnotherOfABan(t *testing.T) {
	r := newRig(t)
	r.putVariant(get("/", "Lang", "en"), "Lang", "en")
	r.putVariant(get("/", "Lang", "fr"), "Lang", "fr")
	r.ban("req.http.Lang == fr")
	r.expect(get("/", "Lang", "en"), Hit)
	r.expect(get("/", "Lang", "fr"), Miss)
}

func TestRecordsHoldNoCredentials(t *testing.T) {
	for _, name := range credentials {
		r := newRig(t)
		q := get("/", name, "first-secret", name, "second-secret", "Lang", "en")
		r.putVariant(q, strings.ToLower(name)+", Lang", "x")
		o := r.lookup(q, Hit).Object
		o.chunked.Store(new(chunkedBody))
		record := appendRecord(nil, o, 0)
		if bytes.Contains(record, []byte("secret")) {
			t.Errorf("the record holds the value of %s: %q", name, record)
		}
		var shown []string
		for _, value := range o.Varies() {
			shown = append(shown, value)
		}
		equal(t, "values", fmt.Sprint(shown), "[(hidden) (hidden) en]")

		// Format 1 allows them in clear.
		inClear := appendItem(appendItem(nil, strings.ToLower(name)), appendItem(appendItem(nil, "first-secret"), "second-secret"))
		inClear = appendItem(appendItem(inClear, "Lang"), appendItem(nil, "en"))
		old := bytes.Replace(record, appendItem(nil, string(o.selector())), appendItem(nil, inClear), 1)
		for _, stored := range [][]byte{record, old} {
			restored, _ := parseRecord(stored)
			equal(t, "head", restored.head, o.head)
			equal(t, "start of the fields", restored.fieldsAt, o.fieldsAt)
		}
	}
}
