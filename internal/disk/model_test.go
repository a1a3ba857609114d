package disk

import (
	"bytes"
	"fmt"
	"strconv"
	"time"

	"cached/cache"
)

// fact is something that has happened to a version, and may or may not be durable.
type fact struct{ now, acknowledged bool }

// version is one response, as the model knows it.
type version struct {
	id, page, size int
	language       string
	lifetime       cache.Lifetime
	run            int

	invalid, stale fact
	replaced       bool      // it may be served until the run ends, as in Varnish
	outlived       time.Time // the highest reading of the clock in its life
	touched        bool      // by anything that excuses its absence
	durable        bool
}

func (v *version) tag() string { return "t" + strconv.Itoa(v.id%7) }

func (v *version) body() []byte { return noise(uint64(v.id), v.size) }

// Odd pages have a variant for each language.
func requestFor(page int, language string) request {
	return request{fmt.Sprintf("/%d/", page), map[string]string{
		"host": "example.test", "accept-language": language, "x-group": strconv.Itoa(page % 5),
	}}
}

func languagesOf(page int) []string { return []string{"en", "de"}[:1+page%2] }

// check looks a page up, and returns the version that was served, if any.
func (p *process) check(page int, language string) *version {
	o, fresh, body := p.get(requestFor(page, language))
	if o == nil {
		return nil
	}
	v := p.versions[o.XID()]
	p.note("served %d, fresh %t", v.id, fresh)
	age := max(time.Since(v.lifetime.Origin), v.outlived.Sub(v.lifetime.Origin))
	tags, _ := o.Header("Xkey", 0)
	for complaint, holds := range map[string]bool{
		"is another page's":     v.page != page || v.language != language,
		"is damaged":            tags != "all "+v.tag() || !bytes.Equal(body, v.body()),
		"was invalidated":       v.invalid.now,
		"was made stale":        fresh && v.stale.now,
		"is past its TTL":       fresh && age > v.lifetime.TTL,
		"is past its grace too": age > v.lifetime.TTL+v.lifetime.Grace,
	} {
		if holds {
			p.t.Errorf("served a version that %s: %+v", complaint, *v)
		}
	}
	if v.run < p.runs {
		if p.tally["came back"]++; v.stale.now {
			p.tally["came back stale"]++
		}
	}
	return v
}

func (p *process) checkAll() {
	served := map[*version]bool{}
	for page := range pages {
		for _, language := range languagesOf(page) {
			served[p.check(page, language)] = true
		}
	}
	for _, v := range p.versions {
		if v.run == p.runs-1 && v.invalid.now && v.durable {
			p.tally["stayed dead"]++
		}
		if p.gentle && v.durable && !v.touched && v.lifetime.TTL == forever {
			if p.tally["had to come back"]++; !served[v] {
				p.t.Errorf("a version did not come back: %+v", *v)
			}
		}
	}
}

// conclude leaves in the model only what was promised.
func (p *process) conclude(clean bool) {
	for _, v := range p.versions {
		v.invalid.acknowledged = v.invalid.acknowledged || v.replaced
		v.invalid.now, v.stale.now = v.invalid.acknowledged, v.stale.acknowledged
		if v.run == p.runs {
			v.durable = clean || p.lastSure.Sub(v.lifetime.Origin) >= settled
		}
		if p.lastSure.After(v.outlived) {
			v.outlived = p.lastSure
		}
	}
	stats := p.store.Stats()
	p.tally["reclaimed"] += int(stats.Reclaimed)
	p.tally["checksum errors"] += int(stats.ChecksumErrors)
	if stats.Distrusted {
		p.tally["failures"]++
	}
}
