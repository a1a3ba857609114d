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

	"cached/internal/header"
)

// The model is a cache with no index, no marks and no lurker. Each object keeps
// the list of bans issued since its fetch began, and walks it when looked up.

type modelObject struct {
	xid     uint32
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
}

type modelFetch struct {
	fill     *Fill
	query    *Query
	object   *modelObject
	replaces *Object
	purges   []func(*modelObject) (gone bool)
}

type model struct {
	*rig
	*rand.Rand
	compat  bool
	objects []*modelObject // newest first
	fetches []*modelFetch
	lastXID uint32
	seen    map[Outcome]int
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
	q := &Query{Request: &request{url, list("Host", host, "Lang", m.pick("en", "fr"))}, Now: time.Now(), MaxGrace: -1, IgnoreBusy: true}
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

func (m *model) condition() (string, func(*modelObject, *request) bool) {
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
		field, operator, argument = "obj.status", m.pick("==", "!="), m.pick("0", "200", "404")
		values = func(o *modelObject, _ *request) []string { return []string{strconv.Itoa(o.status)} }
	case 4:
		now := time.Now()
		return "obj.age > 30s", func(o *modelObject, _ *request) bool { return now.Sub(o.origin) > 30*time.Second }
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
	for range 1 + m.IntN(2) {
		text, holds := m.condition()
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

func (m *model) find(q *Query) (Outcome, uint32) {
	r := q.Request.(*request)
	outcome, xid := Miss, uint32(0)
	for _, o := range slices.Clone(m.objects) {
		switch {
		case o.key != q.Key:
		case !o.survives(r):
			m.forget(o.xid)
		case o.varies && o.variant != r.fields.Value("Lang"):
		case !o.stale:
			return Hit, o.xid
		case outcome == Miss:
			outcome, xid = Grace, o.xid
		}
	}
	return outcome, xid
}

func (m *model) forget(xid uint32) {
	m.objects = slices.DeleteFunc(m.objects, func(o *modelObject) bool { return o.xid == xid })
}

func (m *model) look() {
	q := m.query()
	outcome, xid := m.find(q)
	m.seen[outcome]++
	result := m.lookup(q, outcome)
	result.Body.Close()
	if outcome != Miss && result.Object.XID() != xid {
		m.t.Fatalf("got object %d, want %d", result.Object.XID(), xid)
	}
	if result.Fill != nil {
		m.fetches = append(m.fetches, &modelFetch{fill: result.Fill, query: q, object: &modelObject{key: q.Key}, replaces: result.Stale})
		if m.IntN(4) > 0 {
			m.land(len(m.fetches) - 1)
		}
	}
}

func (m *model) land(i int) {
	f := m.fetches[i]
	m.fetches = slices.Delete(m.fetches, i, i+1)
	if m.IntN(10) == 0 {
		f.fill.Close()
		return
	}
	var fields []string
	for range m.IntN(3) {
		fields = append(fields, "xkey", m.tag()+m.pick("", ","+m.tag()))
	}
	m.lastXID++
	o, asked := f.object, f.query.Request.(*request)
	o.xid, o.status, o.fields, o.origin = m.lastXID, []int{200, 200, 404}[m.IntN(3)], list(fields...), time.Now()
	o.varies, o.variant = m.IntN(3) == 0, asked.fields.Value("Lang")

	response := m.response(fields...)
	response.XID, response.Status, response.Replaces, response.Buffered = o.xid, o.status, f.replaces, m.IntN(2) == 0
	response.Request = &request{"/rewritten/for/the/backend", asked.fields}
	if o.varies {
		response.Vary = "Lang"
	}
	m.complete(f.fill, response, "body")
	if f.replaces != nil {
		m.forget(f.replaces.XID())
	}
	if !slices.ContainsFunc(f.purges, func(purge func(*modelObject) bool) bool { return purge(o) }) {
		m.objects = slices.Insert(m.objects, 0, o)
	}
	time.Sleep(time.Millisecond) // no two objects have the same age
}

func TestEngineEqualsModel(t *testing.T) {
	seen := make(map[Outcome]int)
	for seed := range uint64(16) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			simulate(t, func(t *testing.T, r *rig) {
				m := &model{rig: r, Rand: rand.New(rand.NewPCG(seed, 0)), compat: seed%4 == 3, seen: seen}
				r.configure(func(c *Config) {
					c.BanCompat, c.BanDups, c.LurkerAge = m.compat, seed%5 > 0, time.Duration(seed%3)*time.Second
				})
				for range 1200 {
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
	if min(seen[Hit], seen[Grace], seen[Miss]) < 500 {
		t.Errorf("outcomes %v: the workload has lost its balance", seen)
	}
}
