package audit

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func (f *Findings) note(isStale bool, tags ...string) {
	if p := (Page{Pattern: "/*", Tags: tags}); isStale {
		f.Stale++
		f.Evidence.addStale(p)
	} else {
		f.Unchanged++
		f.Evidence.addUnchanged(p)
	}
}

// named returns the tags that a report on the findings has, in order of name.
func named(findings ...*Findings) string {
	var sent []*Findings
	for _, f := range findings {
		sent = append(sent, &Findings{Counts: f.Counts, Evidence: f.Evidence.essence(MaxPages)})
	}
	var names []string
	for _, g := range Summarize(sent).Tags {
		names = append(names, strings.Join(append([]string{g.Name}, g.Alike...), "|"))
	}
	slices.Sort(names)
	return strings.Join(names, " ")
}

// Each page has a tag of all pages, one of its own, one of its section, and up to three of twenty. A third
// of the pages with a forgotten tag have been fetched again since, for some other reason.
func TestOnlyForgottenTagsAreNamed(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		forgotten := []string{"tag-03", "tag-07", "tag-11"}[:1+seed%3]
		nodes := []*Findings{{}, {}, {}}[:1+seed/3%3]
		for i := range 1000 {
			tags := []string{"all", fmt.Sprint("page-", i), fmt.Sprint("section-", i%4)}
			for _, n := range random.Perm(20)[:1+random.IntN(3)] {
				tags = append(tags, fmt.Sprintf("tag-%02d", n))
			}
			isStale := slices.ContainsFunc(tags, func(tag string) bool { return slices.Contains(forgotten, tag) }) && random.IntN(3) > 0
			nodes[i%len(nodes)].note(isStale, tags...)
		}
		if got, want := named(nodes...), strings.Join(forgotten, " "); got != want {
			t.Errorf("seed %d: got %q, want %q", seed, got, want)
		}
	}
}

func TestTagsThatCannotBeToldApart(t *testing.T) {
	var f Findings
	f.note(true, "all", "page-1", "price", "product")
	f.note(true, "all", "page-2", "price", "product")
	if got := named(&f); got != "all|price|product" {
		t.Errorf("with only stale pages: got %q", got)
	}
	f.note(true, "all")
	for range 50 {
		f.note(false, "all")
	}
	if got, r := named(&f), Summarize([]*Findings{&f}); got != "price|product" || r.Unexplained != 1 {
		t.Errorf("got %q, and %d unexplained", got, r.Unexplained)
	}
}

func TestEvidenceIsBounded(t *testing.T) {
	for _, tagsPerPage := range []int{0, 40} {
		var f Findings
		for i := range MaxSample {
			tags := []string{"all", fmt.Sprint("tag-", i%8)}
			for n := range tagsPerPage {
				tags = append(tags, fmt.Sprint(i, "-", n))
			}
			f.note(i%8 == 7, tags...)
		}
		e := &f.Evidence
		sent, _ := json.Marshal(e.essence(MaxPages))
		if !e.isFull() || len(e.Pages) > MaxPages || e.Tags.Bytes > maxTallyBytes+nameOverhead+maxText || len(sent) > 1<<20 {
			t.Errorf("%d pages, a tally of %d bytes, and a message of %d", len(e.Pages), e.Tags.Bytes, len(sent))
		}
		few := &Findings{Evidence: e.essence(10)}
		if named(&f) != "tag-7" || named(few) != "tag-7" || few.Evidence.Unchanged != 70 {
			t.Errorf("got %q, and from ten pages %q beside %d", named(&f), named(few), few.Evidence.Unchanged)
		}
	}
}

func TestPatterns(t *testing.T) {
	for url, want := range map[string]string{
		"/": "/", "/about": "/*", "/product/blue-shirt": "/product/*", "/2024/05/hello/": "/*/*/*/", "/img/a.b.png": "/img/*.png", "/docs/v1.2": "/docs/*",
		"/search?q=shoes&page=2": "/*?q=*&page=*", "/cart/view;jsessionid=ABC": "/cart/*", "*": "*", "": "",
	} {
		if got := patternOf("shop", url); got != "shop"+want {
			t.Errorf("%s: got %q, want %q", url, got, "shop"+want)
		}
	}
}
