package main

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"time"
)

const (
	pageCount = 1500
	// variantCount is how many values the request header X-Variant takes.
	variantCount = 3
	// groupSize is about how many pages share a tag.
	groupSize = 6
	// grace is how long any page may be served stale.
	grace = 2 * time.Second

	maxPageSize = 2 << 20
)

// A page is a URL of the site. It never changes; its versions are in [history].
type page struct {
	id, group int
	size      int
	ttl       time.Duration
	private   bool // never to be shared between requests
	varies    bool
	gzipped   bool // by the origin
	packed    bool // by the cache
	streamed  bool // sent in pieces, without a length
	includes  []*page
}

func (p *page) path() string { return "/page/" + strconv.Itoa(p.id) }

func (p *page) String() string {
	return fmt.Sprintf("%d bytes, ttl %v, private %t, varies %t, gzipped %t, packed %t, streamed %t, %d includes",
		p.size, p.ttl, p.private, p.varies, p.gzipped, p.packed, p.streamed, len(p.includes))
}

// tags returns a tag of this page alone, and that of its group.
func (p *page) tags() (own, group string) {
	return "p" + strconv.Itoa(p.id), "g" + strconv.Itoa(p.group)
}

// parts returns every page that has a share in a response for p.
func (p *page) parts() []*page { return append([]*page{p}, p.includes...) }

// variantFor returns the variant that answers a request for the given one.
func (p *page) variantFor(asked int) int {
	if p.varies {
		return asked
	}
	return 0
}

// An edition is one body that the origin can send.
type edition struct{ page, variant, version int }

// An edition is named in its ETag and X-Edition, and on the first line of its body. That is
// markup, because ESI is looked for only in bodies that start with some.
const (
	etagFormat    = `"%d-%d-%d"`
	headingFormat = "<!-- page %d variant %d version %d -->\n"
)

func (e edition) etag() string    { return fmt.Sprintf(etagFormat, e.page, e.variant, e.version) }
func (e edition) heading() string { return fmt.Sprintf(headingFormat, e.page, e.variant, e.version) }

// errorBody is what both the origin and the VCL send with an error.
func errorBody(p *page) string { return "<!-- error " + p.path() + " -->\n" }

// closing follows the includes of a page that has some.
const closing = "<!-- end -->\n"

// site is the pages, most popular first, and the text that they are cut from.
type site struct {
	pages  []*page
	groups [][]*page
	text   []byte
}

func newSite(random *rand.Rand) *site {
	s := &site{groups: make([][]*page, pageCount/groupSize), text: make([]byte, 2*maxPageSize)}
	for i := range s.text {
		const letters = "etaoinshrdlucm \n"
		s.text[i] = letters[random.IntN(len(letters))]
	}
	ttls := []time.Duration{time.Second, 20 * time.Second, time.Hour, time.Hour, time.Hour}
	var fragments []*page
	for id := range pageCount {
		p := &page{
			id: id, group: random.IntN(len(s.groups)), size: drawSize(random, id), ttl: pick(random, ttls),
			private: oneIn(random, 25), varies: oneIn(random, 4), streamed: oneIn(random, 5),
			gzipped: oneIn(random, 5), packed: oneIn(random, 6),
		}
		if len(fragments) > 0 && oneIn(random, 8) {
			for range 1 + random.IntN(3) {
				p.includes = append(p.includes, pick(random, fragments))
			}
		} else if p.size < 32<<10 {
			fragments = append(fragments, p)
		}
		s.pages, s.groups[p.group] = append(s.pages, p), append(s.groups[p.group], p)
	}
	return s
}

// drawSize keeps the most popular pages small, so that the cost of a run depends
// little on its seed.
func drawSize(random *rand.Rand, rank int) int {
	between := func(low, high int) int { return low + random.IntN(high-low) }
	switch n := random.IntN(200); {
	case n == 0 && rank > 100:
		return between(1<<20, maxPageSize)
	case n < 10 && rank > 20:
		return between(64<<10, 512<<10)
	case n < 60:
		return between(4<<10, 64<<10)
	}
	return between(1, 4<<10)
}

// popular draws a page, the first ones most often.
func (s *site) popular(random *rand.Rand) *page {
	u := random.Float64()
	return s.pages[int(u*u*u*pageCount)]
}

// body returns an edition, up to its includes if it has any. Each is cut from
// another place in the text, so a piece of one does not pass for another's.
func (s *site) body(e edition) []byte {
	place := rand.NewPCG(uint64(e.page*variantCount+e.variant), uint64(e.version)).Uint64() % maxPageSize
	return append([]byte(e.heading()), s.text[place:][:s.pages[e.page].size]...)
}

// source returns an edition as the origin sends it.
func (s *site) source(e edition) []byte {
	body, includes := s.body(e), s.pages[e.page].includes
	for _, fragment := range includes {
		body = fmt.Appendf(body, "<esi:include src=%q/>", fragment.path())
	}
	if len(includes) > 0 {
		body = append(body, closing...)
	}
	return body
}

func oneIn(random *rand.Rand, n int) bool { return random.IntN(n) == 0 }

func pick[T any](random *rand.Rand, choices []T) T { return choices[random.IntN(len(choices))] }
