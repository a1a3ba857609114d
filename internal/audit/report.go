package audit

import (
	"cmp"
	"maps"
	"math"
	"slices"
)

const (
	// maxGroups is how many tags and how many patterns a report names.
	maxGroups = 50
	// maxAlike is how many further tags one group names.
	maxAlike = 8
)

// Report is what the findings of one or more nodes come to.
type Report struct {
	Counts
	// Share is [Counts.StaleShare].
	Share float64 `json:"stale_share"`
	// Tags are the fewest that explain the stale pages, the likeliest first.
	Tags []Group `json:"tags"`
	// Unexplained counts the stale pages that have none of them.
	Unexplained int     `json:"unexplained"`
	Patterns    []Group `json:"patterns"`
	// Pages are the stale ones, most hits first.
	Pages []Page `json:"pages"`
}

// A Group is the pages that share a tag or a pattern.
type Group struct {
	Name     string `json:"name"`
	Stale    int    `json:"stale"`
	Compared int    `json:"compared"`
	// Alike has further tags that are on the very same pages, so that any of them may be the one.
	Alike []string `json:"alike,omitempty"`
}

// Summarize makes one report of any number of findings.
func Summarize(findings []*Findings) Report {
	r := Report{Pages: []Page{}}
	tags, patterns, compared := make(map[string]int), make(map[string]int), 0
	for _, f := range findings {
		e := &f.Evidence
		r.Counts, r.Pages, compared = r.plus(f.Counts), append(r.Pages, e.Pages...), compared+e.Unchanged+len(e.Pages)
		for name, n := range e.Tags.Counts {
			tags[name] += n
		}
		for name, n := range e.Patterns.Counts {
			patterns[name] += n
		}
	}
	slices.SortFunc(r.Pages, func(a, b Page) int {
		return cmp.Or(cmp.Compare(b.Hits, a.Hits), cmp.Compare(a.Host, b.Host), cmp.Compare(a.URL, b.URL), cmp.Compare(a.Node, b.Node))
	})
	r.Share, r.Patterns = r.StaleShare(), byPattern(r.Pages, patterns)
	r.Tags, r.Unexplained = blame(r.Pages, tags, compared)
	return r
}

func byPattern(pages []Page, unchanged map[string]int) []Group {
	stale := make(map[string]int)
	for _, p := range pages {
		stale[p.Pattern]++
	}
	groups := []Group{}
	for name, n := range stale {
		groups = append(groups, Group{Name: name, Stale: n, Compared: n + unchanged[name]})
	}
	slices.SortFunc(groups, func(a, b Group) int { return cmp.Or(cmp.Compare(b.Stale, a.Stale), cmp.Compare(a.Name, b.Name)) })
	return groups[:min(len(groups), maxGroups)]
}

// blame names the tags whose purges are missing. A stale page has many tags: some that most pages
// have, and some that no other has. So blame takes the tag whose stale pages are the least likely
// to be chance, sets those pages aside, and goes on with the rest.
func blame(pages []Page, unchanged map[string]int, compared int) (groups []Group, unexplained int) {
	pagesOf, open := make(map[string][]int), make(map[string]int) // open counts those that are not explained yet
	for i, p := range pages {
		for _, tag := range p.Tags {
			pagesOf[tag], open[tag] = append(pagesOf[tag], i), open[tag]+1
		}
	}
	tags, explained := slices.Sorted(maps.Keys(pagesOf)), make([]bool, len(pages))
	// One more page keeps the share below one, where no tag could stand out.
	usual := float64(len(pages)) / float64(compared+1)

	for groups, unexplained = []Group{}, len(pages); len(groups) < maxGroups; {
		var best string
		var most float64
		for _, tag := range tags {
			if s := surprise(open[tag], unchanged[tag], usual); s > most {
				best, most = tag, s
			}
		}
		if most == 0 {
			break
		}
		g := Group{Name: best, Stale: len(pagesOf[best]), Compared: len(pagesOf[best]) + unchanged[best]}
		for _, tag := range pages[pagesOf[best][0]].Tags {
			if tag != best && len(g.Alike) < maxAlike && unchanged[tag] == unchanged[best] && slices.Equal(pagesOf[tag], pagesOf[best]) {
				g.Alike = append(g.Alike, tag)
			}
		}
		groups = append(groups, g)
		for _, i := range pagesOf[best] {
			if !explained[i] {
				explained[i], unexplained = true, unexplained-1
				for _, tag := range pages[i].Tags {
					open[tag]--
				}
			}
		}
	}
	return groups, unexplained
}

// surprise is the log-likelihood ratio of a tag's share of stale pages against the usual one.
// It is zero for a tag that does not stand out: by twice that share, or by half of its pages.
func surprise(stale, unchanged int, usual float64) float64 {
	share := float64(stale) / float64(max(stale+unchanged, 1))
	if share <= usual || share < min(2*usual, 0.5) {
		return 0
	}
	s := float64(stale) * math.Log(share/usual)
	if unchanged > 0 {
		s += float64(unchanged) * math.Log((1-share)/(1-usual))
	}
	return s
}
