package audit

import (
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"cached/internal/observe/top"
)

const (
	// MaxPages is how many stale pages an audit keeps. maxPageBytes bounds their texts,
	// so that a node's findings fit in one message.
	MaxPages     = 1000
	maxPageBytes = 384 << 10
	// maxTallyBytes bounds a tally. nameOverhead is what a name takes there besides its text.
	maxTallyBytes = 1 << 20
	nameOverhead  = 48
)

// State is where an audit stands.
type State string

// The states.
const (
	Running State = "running"
	Done    State = "done"
	Stopped State = "stopped"
)

// Counts says what has become of a sample. The last five add up to Sampled once the audit is done.
type Counts struct {
	// Eligible is how many objects the sample was drawn from.
	Eligible int `json:"eligible"`
	Sampled  int `json:"sampled"`

	Unchanged int `json:"unchanged"`
	Stale     int `json:"stale"`
	// Volatile pages differed between two fetches.
	Volatile int `json:"volatile"`
	// Failed pages got an error from the origin.
	Failed int `json:"failed"`
	// Skipped pages left the cache meanwhile, are too large, or cannot be replayed through VCL.
	Skipped int `json:"skipped"`
}

// Compared returns how many pages are known to be either stale or not.
func (c Counts) Compared() int { return c.Unchanged + c.Stale }

// Checked returns how many pages have been dealt with.
func (c Counts) Checked() int { return c.Compared() + c.Volatile + c.Failed + c.Skipped }

// StaleShare returns the fraction of the compared pages that are stale.
func (c Counts) StaleShare() float64 { return float64(c.Stale) / float64(max(c.Compared(), 1)) }

func (c Counts) plus(d Counts) Counts {
	return Counts{
		c.Eligible + d.Eligible, c.Sampled + d.Sampled, c.Unchanged + d.Unchanged, c.Stale + d.Stale,
		c.Volatile + d.Volatile, c.Failed + d.Failed, c.Skipped + d.Skipped,
	}
}

// Findings are what one node's audit has found so far. Their JSON form is sent.
type Findings struct {
	Plan    Plan      `json:"plan"`
	State   State     `json:"state"`
	Started time.Time `json:"started"`
	Ended   time.Time `json:"ended,omitzero"`
	Counts
	Evidence Evidence `json:"evidence"`
}

// Page describes a stored page.
type Page struct {
	// Node is set only in the report of a cluster.
	Node    string   `json:"node,omitempty"`
	Host    string   `json:"host"`
	URL     string   `json:"url"`
	Pattern string   `json:"pattern"`
	Tags    []string `json:"tags,omitempty"`
	// Age is in seconds.
	Age  float64 `json:"age"`
	Hits int64   `json:"hits"`
	// Difference says what the origin has otherwise.
	Difference string `json:"difference"`
}

func (p *Page) size() int {
	const overhead = 128
	size := overhead + len(p.Host) + len(p.URL) + len(p.Pattern)
	for _, tag := range p.Tags {
		size += len(tag) + len(`"":1,`)
	}
	return size
}

// Evidence is the stale pages, and counts of the unchanged ones that were met along with them.
// When it has no room for further stale pages it stops counting too, which keeps the two in proportion.
type Evidence struct {
	Pages     []Page `json:"pages"`
	PageBytes int    `json:"-"`
	Unchanged int    `json:"unchanged"`
	Tags      Tally  `json:"tags"`
	Patterns  Tally  `json:"patterns"`
}

func (e *Evidence) isFull() bool { return len(e.Pages) >= MaxPages || e.PageBytes >= maxPageBytes }

func (e *Evidence) size() int64 { return int64(2*e.PageBytes + e.Tags.Bytes + e.Patterns.Bytes) }

func (e *Evidence) addStale(p Page) {
	if !e.isFull() {
		e.Pages, e.PageBytes = append(e.Pages, p), e.PageBytes+p.size()
	}
}

func (e *Evidence) addUnchanged(p Page) {
	if e.isFull() {
		return
	}
	e.Unchanged++
	e.Patterns.add(p.Pattern, 1)
	for _, tag := range p.Tags {
		e.Tags.add(tag, 1)
	}
}

// essence returns a copy with at most so many pages, and only the counts that concern those.
func (e *Evidence) essence(pages int) Evidence {
	kept := Evidence{Pages: slices.Clone(e.Pages[:min(max(pages, 0), len(e.Pages))]), Unchanged: e.Unchanged}
	inProportion := func(n int) int { return n }
	if len(kept.Pages) < len(e.Pages) {
		inProportion = func(n int) int { return n * len(kept.Pages) / len(e.Pages) }
	}
	keep := func(to, from *Tally, name string) {
		if n := inProportion(from.Counts[name]); n > 0 && to.Counts[name] == 0 {
			to.add(name, n)
		}
	}
	kept.Unchanged = inProportion(e.Unchanged)
	for _, p := range kept.Pages {
		kept.PageBytes += p.size()
		keep(&kept.Patterns, &e.Patterns, p.Pattern)
		for _, tag := range p.Tags {
			keep(&kept.Tags, &e.Tags, tag)
		}
	}
	return kept
}

// A Tally counts pages by tag or by pattern, in bounded memory. Short of room, it forgets the
// rarest names: it takes many unchanged pages to clear a tag.
type Tally struct {
	Counts map[string]int `json:"counts,omitempty"`
	Bytes  int            `json:"-"`
}

func (t *Tally) add(name string, n int) {
	if t.Counts == nil {
		t.Counts = make(map[string]int)
	}
	if t.Counts[name] == 0 {
		if t.Bytes >= maxTallyBytes {
			t.forgetRarest()
		}
		t.Bytes += nameOverhead + len(name)
	}
	t.Counts[name] += n
}

func (t *Tally) forgetRarest() {
	for most := 1; t.Bytes > maxTallyBytes/2; most++ {
		maps.DeleteFunc(t.Counts, func(name string, n int) bool {
			if n <= most {
				t.Bytes -= nameOverhead + len(name)
			}
			return n <= most
		})
	}
}

// patternOf puts a star for the parts of a URL that tell the pages of one kind apart: the last
// segment but for its extension, any segment with a digit, and the values in the query.
func patternOf(host, url string) string {
	urlPath, query, _ := strings.Cut(url, "?")
	urlPath, _, _ = strings.Cut(urlPath, ";")
	trimmed := strings.TrimSuffix(urlPath, "/")
	segments := strings.Split(trimmed, "/")
	for i, segment := range segments {
		switch extension := path.Ext(segment); {
		case segment == "":
		case i == len(segments)-1 && len(extension) <= len(".woff2") && strings.Trim(extension, ".0123456789") != "":
			segments[i] = "*" + extension
		case i == len(segments)-1 || strings.ContainsAny(segment, "0123456789"):
			segments[i] = "*"
		}
	}
	return string(top.AppendURL(nil, host, strings.Join(segments, "/")+urlPath[len(trimmed):]+"?"+query))
}
