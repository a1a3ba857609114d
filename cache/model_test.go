package cache

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"cached/internal/wire/header"
)

// The model is a cache with no index, no marks and no lurker. Each object keeps
// the list of bans issued since its fetch began, and walks it when looked up.
// It knows only the order of fetches, not who waits: TestEveryLookupIsAnswered does that.

type modelObject struct {
	xid     uint32
	order   int // of the start of its fetch
	began   time.Time
	key     Key
	status  int
	fields  header.List
	origin  time.Time
	varies  bool
	variant string
	stale   bool
	bans    []*modelBan
}

type modelBan struct {
	conditions []func(*modelObject, *request) bool
	soft       bool
	onRequest  bool
}

type modelFetch struct {
	fill   *Fill
	query  *Query
	object *modelObject
	stale  *modelObject
	purges []func(*modelObject) (gone bool)
}

type model struct {
	*rig
	*rand.Rand
	compat        bool
	objects       []*modelObject // newest first
	fetches       []*modelFetch
	lastXID       uint32
	started       int
	revalidations int
	seen          map[Outcome]int
}

func (m *model) pick(choices ...string) string { return choices[m.IntN(len(choices))] }

func (m *model) tag() string { return m.pick("a", "b", "node:") + strconv.Itoa(1+m.IntN(14)) }

func (m *model) url() string {
	return m.pick("/p/", "/q/", "/shared/", "/custom/") + strconv.Itoa(m.IntN(3))
}

func (m *model) host() string { return m.pick("a.example", "b.example") }

// query hashes three ways: host and URL, the URL alone, or neither.
func (m *model) query() *Query {
	url, host := m.url(), m.host()
	q := &Query{Request: &request{url, list("Host", host, "Lang", m.pick("en", "en", "en", "fr", "fr", "de", "es", "it", "nl", "pl"))}, Now: time.Now(), MaxGrace: -1, IgnoreBusy: true}
	switch {
	case strings.HasPrefix(url, "/shared/"):
		q.Key, q.HashedURL = keyOf(url), true
	case strings.HasPrefix(url, "/custom/"):
		q.Key = keyOf("custom")
	default:
		q.Key, q.HashedURL, q.HashedHost = keyOf(host+url), true, true
	}
	return q
}

func (m *model) condition(alone bool) (string, func(*modelObject, *request) bool) {
	tags := func(o *modelObject, _ *request) []string { return slices.Collect(o.fields.Values("xkey")) }
	var field, operator, argument string
	var values func(*modelObject, *request) []string
	switch m.IntN(12) {
	case 0:
		field, operator, argument = "req.url", m.pick("==", "~"), m.url()
		values = func(_ *modelObject, r *request) []string { return []string{r.url} }
	case 1, 2:
		name := m.pick("host", "host", "lang")
		field, operator, argument = "req.http."+name, m.pick("==", "~", "!="), m.pick(m.host(), "fr")
		values = func(_ *modelObject, r *request) []string { return []string{r.fields.Value(name)} }
	case 3:
		field, operator, argument = "obj.status", m.pick("==", "!="), m.pick("100", "200", "404")
		values = func(o *modelObject, _ *request) []string { return []string{strconv.Itoa(o.status)} }
	case 4:
		if !alone {
			return m.condition(alone) // the time that a fetch took is known only as it lands
		}
		now := time.Now()
		return "obj.age > 30s", func(o *modelObject, _ *request) bool {
			if o.origin.After(now) {
				return now.Sub(o.began) > 30*time.Second
			}
			return now.Sub(o.origin) > 30*time.Second
		}
	case 5:
		field, operator, argument, values = "obj.http.xkey", m.pick("==", "~", "!~"), m.tag(), tags
	default:
		field, operator, values = "obj.http.XKey", "~", tags
		argument = fmt.Sprintf(m.pick("(^|,)(%s|%s)(,|$)", `\b%s\b|%s$`, `(%s|%s)($|\,)`), m.tag(), m.tag())
	}
	matches := func(value string) bool { return value == argument }
	if strings.Contains(operator, "~") {
		matches = regexp.MustCompile(argument).MatchString
	}
	return field + " " + operator + " " + argument, func(o *modelObject, r *request) bool {
		switch lines := values(o, r); {
		case len(lines) == 0:
			return operator == "!="
		case operator[0] == '!':
			return !matches(lines[0])
		case m.compat:
			return matches(lines[0])
		default:
			return slices.ContainsFunc(lines, matches)
		}
	}
}

// source sometimes names a fetch as the issuer, and returns the fetches covered.
func (m *model) source() (by Source, covered []*modelFetch) {
	if len(m.fetches) > 0 && m.IntN(3) == 0 {
		by.Issuer = m.fetches[m.IntN(len(m.fetches))].fill
	}
	for _, f := range m.fetches {
		if !m.compat && f.fill != by.Issuer {
			covered = append(covered, f)
		}
	}
	return by, covered
}

func (m *model) issueBan() {
	b := &modelBan{soft: m.IntN(4) == 0}
	var texts []string
	conditions := 1 + m.IntN(2)
	for range conditions {
		text, holds := m.condition(conditions == 1)
		b.onRequest = b.onRequest || strings.HasPrefix(text, "req.")
		texts, b.conditions = append(texts, text), append(b.conditions, holds)
	}
	e := m.expr(strings.Join(texts, " && "))
	for range 1 + m.IntN(2) {
		by, covered := m.source()
		switch {
		case m.IntN(8) == 0:
			_, err := m.BanNow(m.t.Context(), e, b.soft, by)
			m.must(err)
		case b.soft:
			m.softBan(e, by)
		default:
			m.Ban(e, by)
		}
		for _, o := range m.objects {
			o.bans = append(o.bans, b)
		}
		for _, f := range covered {
			f.object.bans = append(f.object.bans, b)
		}
	}
}

func (m *model) issuePurge() {
	by, covered := m.source()
	key, tag, soft := m.query().Key, m.tag(), m.IntN(2) == 0
	covers := func(o *modelObject) bool { return o.key == key }
	switch {
	case m.IntN(2) == 0:
		m.PurgeTags([]string{tag}, soft, by)
		covers = func(o *modelObject) bool { return o.fields.HasToken("xkey", tag) }
	case soft:
		m.SoftPurge(key, 0, -1, -1, by)
	default:
		m.Purge(key, by)
	}
	purge := func(o *modelObject) bool {
		o.stale = o.stale || covers(o)
		return covers(o) && !soft
	}
	m.objects = slices.DeleteFunc(m.objects, purge)
	for _, f := range covered {
		f.purges = append(f.purges, purge)
	}
}

func (o *modelObject) survives(r *request) bool {
	for _, b := range o.bans {
		if !slices.ContainsFunc(b.conditions, func(holds func(*modelObject, *request) bool) bool { return !holds(o, r) }) {
			if !b.soft {
				return false
			}
			o.stale = true
		}
	}
	o.bans = nil
	return true
}

func (m *model) find(q *Query) (Outcome, *modelObject) {
	r := q.Request.(*request)
	for _, o := range slices.Clone(m.objects) {
		switch {
		case q.AlwaysMiss || o.key != q.Key || o.varies && o.variant != r.fields.Value("Lang"):
		case !o.survives(r):
			m.forget(o.xid)
		case o.stale:
			return Grace, o
		default:
			return Hit, o
		}
	}
	return Miss, nil
}

func (m *model) forget(xid uint32) {
	m.objects = slices.DeleteFunc(m.objects, func(o *modelObject) bool { return o.xid == xid })
}

func (m *model) look() {
	q := m.query()
	q.AlwaysMiss = m.IntN(12) == 0
	outcome, found := m.find(q)
	m.seen[outcome]++
	result := m.lookup(q, outcome)
	result.Body.Close()
	if outcome != Miss && result.Object.XID() != found.xid {
		m.t.Fatalf("got object %d, want %d", result.Object.XID(), found.xid)
	}
	if result.Fill != nil {
		m.started++
		object := &modelObject{key: q.Key, order: m.started, began: time.Now()}
		m.fetches = append(m.fetches, &modelFetch{fill: result.Fill, query: q, object: object, stale: found})
		if m.IntN(4) > 0 {
			m.land(len(m.fetches) - 1)
		}
	}
}

func (o *modelObject) overlaps(other *modelObject) bool {
	return o.key == other.key && (!o.varies || !other.varies || o.variant == other.variant)
}

func (m *model) land(i int) {
	f := m.fetches[i]
	m.fetches = slices.Delete(m.fetches, i, i+1)
	if m.IntN(10) == 0 {
		f.fill.Close()
		return
	}
	time.Sleep(time.Millisecond) // no two events are at the same time
	var fields []string
	for range m.IntN(3) {
		fields = append(fields, "xkey", m.tag()+m.pick("", ","+m.tag()))
	}
	m.lastXID++
	o, asked := f.object, f.query.Request.(*request)
	o.xid, o.status, o.fields, o.origin = m.lastXID, []int{200, 200, 404}[m.IntN(3)], list(fields...), time.Now()
	o.varies, o.variant = m.IntN(8) > 0 == strings.HasSuffix(asked.url, "0"), asked.fields.Value("Lang")

	response := m.response(fields...)
	response.XID, response.Status, response.Buffered = o.xid, o.status, m.IntN(2) == 0
	response.Request = &request{"/rewritten/for/the/backend", asked.fields}
	if o.varies {
		response.Vary = "Lang"
	}
	// Whether a ban on requests reaches a 304 depends on what went into the key.
	response.Revalidated = f.stale != nil && m.IntN(2) == 0 && !slices.ContainsFunc(o.bans, func(b *modelBan) bool { return b.onRequest })
	// Which requests a fetch is expected to suit is the engine's guess, and any is right.
	for _, other := range m.fetches {
		predicted, ok := other.fill.predicted.lines("Lang")
		if other.object.key == o.key && other.object.order < o.order && (!ok || !o.varies || predicted[1:] == o.variant) {
			other.purges = append(other.purges, func(*modelObject) bool { return true })
		}
	}
	m.complete(f.fill, response, "body")

	gone := f.invalidates(o)
	if response.Revalidated {
		m.revalidations++
		body := *f.stale
		body.stale, body.bans, body.origin = false, o.bans, f.stale.origin.Add(-time.Since(o.began))
		gone = f.invalidates(&body) || !body.survives(asked) || gone
		o.stale = o.stale || body.stale
	}
	m.objects = slices.DeleteFunc(m.objects, func(other *modelObject) bool {
		gone = gone || other.overlaps(o) && other.order > o.order
		return other == f.stale || other.overlaps(o) && other.order < o.order
	})
	if !gone {
		m.objects = slices.Insert(m.objects, 0, o)
	}
	time.Sleep(time.Millisecond)
}

func (f *modelFetch) invalidates(o *modelObject) bool {
	return slices.ContainsFunc(f.purges, func(purge func(*modelObject) bool) bool { return purge(o) })
}

func (m *model) step() {
	switch n := m.IntN(100); {
	case n < 10:
		m.issueBan()
	case n < 15:
		m.issuePurge()
	case n < 20:
		pass(time.Duration(m.IntN(4000)) * time.Millisecond)
	case n < 28 && len(m.fetches) > 0:
		m.land(m.IntN(len(m.fetches)))
	default:
		m.look()
	}
}

func TestEngineEqualsModel(t *testing.T) {
	seen, revalidations := make(map[Outcome]int), 0
	for seed := range uint64(16) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			simulate(t, func(t *testing.T, r *rig) {
				m := &model{rig: r, Rand: rand.New(rand.NewPCG(seed, 0)), compat: seed%4 == 3, seen: seen}
				r.configure(func(c *Config) {
					c.BanCompat, c.BanDups, c.LurkerAge = m.compat, seed%5 > 0, time.Duration(seed%3)*time.Second
				})
				for range 1200 {
					m.step()
				}

				revalidations += m.revalidations
				for _, f := range m.fetches {
					f.fill.Close()
				}
				pass(4 * time.Hour)
				s := r.Stats()
				equal(t, "objects, keys, fetches, bytes, bans at the end",
					[...]int64{s.Objects, s.Keys, s.Fetches, r.store.Used(), s.Bans.Listed}, [...]int64{0, 0, 0, 0, 1})
				equal(t, "references at the end", r.listing()[:1], "0")
			})
		})
	}
	if min(seen[Hit], seen[Grace], seen[Miss]) < 500 || revalidations < 100 {
		t.Errorf("outcomes %v and %d revalidations: the workload has lost its balance", seen, revalidations)
	}
}
