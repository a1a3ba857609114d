package sitetest

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"cached/cache"
	"cached/internal/invalidate"
	"cached/internal/observe/stats"
	"cached/internal/param"
	"cached/internal/wire/header"
)

// This property is about cache.explain. It is tested here because a site has no network
// and can let time pass.

type dice struct{ *rand.Rand }

func (d dice) pick(choices ...string) string { return choices[d.IntN(len(choices))] }

func (d dice) fields(count int, lines ...string) (list header.List) {
	for range count {
		name, value, _ := strings.Cut(d.pick(lines...), ": ")
		list.Set(name, value)
	}
	return list
}

func (d dice) url() string {
	return d.pick("/", "/a", "/a", "/a?utm_source=1", "/b", "/b/../a", "/admin/", "/checkout/cart")
}

func (d dice) request() *request {
	r := &request{method: "GET", url: d.url(), from: netip.MustParseAddrPort(d.pick("127.0.0.1:1", "127.0.0.1:1", "203.0.113.1:1"))}
	r.header = d.fields(d.IntN(2), "Cookie: _ga=1", "Cookie: PHPSESSID=1", "Cookie: X-Magento-Vary=1", "Authorization: a", "Accept-Language: de",
		"Accept-Encoding: gzip", "X-Forwarded-Proto: https", "Host: Other.test", "Cache-Control: no-cache")
	if d.IntN(6) == 0 {
		r.method = d.pick("PURGE", "PURGE", "BAN", "PURGEKEYS", "REFRESH", "POST", "HEAD")
		r.header = d.fields(d.IntN(3), "X-Magento-Tags-Pattern: (^|,)t1(,|$)", "X-Magento-Tags-Pattern: (", "Cache-Tags: t1", "xkey-purge: t1",
			"xkey-softpurge: t2", "xkey: t2", "X-Url: ^/a", "X-Purge-Method: regex")
	}
	return r
}

func (d dice) mock() *mock {
	m := &mock{url: d.url(), status: []int{200, 200, 200, 200, 404, 500}[d.IntN(6)], down: d.IntN(12) == 0}
	m.header = slices.Concat(
		d.fields(1, "Cache-Control: public, max-age=100", "Cache-Control: public, max-age=100", "Cache-Control: max-age=100, stale-while-revalidate=200",
			"Cache-Control: max-age=100, must-revalidate", "Cache-Control: private", "Cache-Control: max-age=0"),
		d.fields(d.IntN(3), "xkey: t1 t2", "Cache-Tags: t1", "X-Magento-Tags: t1,t2", "Vary: Accept-Language", "Vary: Cookie", "Set-Cookie: id=1"))
	return m
}

func (d dice) invalidation() invalidate.Op {
	if d.IntN(2) == 0 {
		return invalidate.Op{Kind: invalidate.Kind(d.pick(string(invalidate.TagPurge), string(invalidate.TagPurgeSoft))), Words: []string{d.pick("t1", "t2")}}
	}
	return invalidate.Op{
		Kind: invalidate.Kind(d.pick(string(invalidate.Ban), string(invalidate.Ban), string(invalidate.BanSoft))),
		Text: d.pick("req.url == /a", "obj.http.xkey ~ t1", "req.http.Accept-Language == de", "obj.status == 404", "obj.age > 50s", "req.url ~ ^/b && req.http.host == other.test"),
	}
}

// state describes all that a dry run must leave alone.
func (s *site) state(t *testing.T) (counters map[string]uint64, rest string) {
	samples, err := s.env.Stats.Snapshot("cache_*", "s_*", "client_req", "resp_*", "uncached_*", "backend_*", "vcl_fail")
	if err != nil {
		t.Fatal(err)
	}
	counters = make(map[string]uint64)
	for _, sample := range samples {
		counters[sample.Def.Name] = sample.Value
	}
	var objects []string
	_, _ = s.cache.Visit(t.Context(), nil, func(o *cache.Object) {
		if l := o.Lifetime(); time.Since(l.Origin) < l.TTL+l.Grace+l.Keep { // Others may be removed at any moment.
			objects = append(objects, fmt.Sprint(o.ID(), o.Hits(), l))
		}
	})
	slices.Sort(objects)
	c := s.cache.Stats()
	return counters, fmt.Sprint(objects, c.Fetches, c.Purges, c.Bans.Added, c.LookupTested, len(s.env.Invalidator.History()), s.env.Top.Size(), s.origin.take())
}

func TestExplanationsAgreeWithRequestsAndChangeNothing(t *testing.T) {
	files, _ := filepath.Glob("../../examples/*.vcl")
	runner, _ := newRunner(t)
	outcomes := make(map[string]int)
	for seed, file := range files {
		s, err := newSite(&script{vcl: file, params: param.NewTable()}, runner.Modules)
		if err != nil {
			t.Fatal(err)
		}
		d := dice{rand.New(rand.NewPCG(uint64(seed), 17))}
		for step := 0; step < 300 && !t.Failed(); step++ {
			switch d.IntN(12) {
			case 0:
				s.origin.add(d.mock())
			case 1:
				if err := s.invalidate(d.invalidation()); err != nil {
					t.Fatal(err)
				}
			case 2:
				s.cache.Age(70 * time.Second) // No multiple of it is just below a lifetime.
			default:
				outcomes[s.compare(t, d.request(), fmt.Sprintf("%s, step %d", file, step))]++
			}
		}
		s.close()
	}
	for _, outcome := range []string{
		"hit", "synth", "pipe", "pass pass-in-recv", "pass pass-in-hit", "miss absent", "miss expired", "miss banned", "miss purged", "miss vary-mismatch", "miss hit-for-miss", "miss always-miss",
	} {
		if outcomes[outcome] == 0 {
			t.Errorf("no request was a %s: %v", outcome, outcomes)
		}
	}
}

func (s *site) compare(t *testing.T, r *request, where string) (outcome string) {
	counters, rest := s.state(t)
	e, err := s.explain(r)
	if err != nil {
		t.Fatal(err)
	}
	if countersAfter, restAfter := s.state(t); fmt.Sprint(counters) != fmt.Sprint(countersAfter) || rest != restAfter {
		t.Errorf("%s: explaining changed\n%v %s\nto\n%v %s", where, counters, rest, countersAfter, restAfter)
	}
	if err := s.send(r); err != nil && e.Handling != stats.HandlingPipe { // A pipe to an origin that is down has no response.
		t.Fatal(where, err)
	} else if err != nil {
		return "pipe"
	}
	after, _ := s.state(t)
	x, reason := s.last, "uncached_"+strings.ReplaceAll(string(e.Reason), "-", "_")
	if x.handling != e.Handling || e.Reason != "" && after[reason] != counters[reason]+1 || e.Status.Code != 0 && e.Status.Code != x.response.StatusCode {
		t.Errorf("%s: %s %s %v got %v with status %d, but was explained as %v (%s) with %d", where, r.method, r.url, r.header, x.handling, x.response.StatusCode, e.Handling, e.Reason, e.Status.Code)
	}
	return strings.TrimSpace(e.Handling.String() + " " + string(e.Reason))
}
