package handbook

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
)

// A page is a Markdown file, taken apart.
type page struct {
	path    string
	prose   string // with empty lines in place of the blocks, so that line numbers hold
	blocks  []block
	anchors []string
}

// A block is code, fenced or indented.
type block struct {
	line     int // of the first line of text
	language string
	text     string
	saveAs   string // the file in which the reader is told to save it
}

var allPages = sync.OnceValues(func() (pages []page, err error) {
	paths, err := filepath.Glob("docs/*.md")
	for _, path := range append(paths, "README.md", "CONTRIBUTING.md", "CHANGELOG.md", "examples/README.md") {
		text, readErr := os.ReadFile(path)
		pages, err = append(pages, parsePage(path, string(text))), errors.Join(err, readErr)
	}
	return pages, err
})

func readPages(t *testing.T) []page {
	t.Helper()
	pages, err := allPages()
	must(t, err)
	return pages
}

var codeBlock = regexp.MustCompile("(?m)^ *```(\\w*)\n((?s:.*?))^ *```$|^\n((?:    .*\n)+)")

var saveAs = regexp.MustCompile("[Ss]ave this as `([\\w.]+)`:\n\n$")

func parsePage(path, text string) page {
	p := page{path: path}
	for _, at := range codeBlock.FindAllStringSubmatchIndex(text, -1) {
		b := block{line: lineAt(text, at[0]) + 1}
		if indented := at[6] >= 0; indented {
			b.text = text[at[6]:at[7]]
		} else {
			b.language, b.text = text[at[2]:at[3]], text[at[4]:at[5]]
		}
		if match := saveAs.FindStringSubmatch(text[:at[0]]); match != nil {
			b.saveAs = match[1]
		}
		p.blocks = append(p.blocks, b)
	}
	p.prose = codeBlock.ReplaceAllStringFunc(text, func(code string) string {
		return strings.Repeat("\n", strings.Count(code, "\n"))
	})
	p.anchors = anchorsOf(p.prose)
	return p
}

func lineAt(text string, offset int) int { return 1 + strings.Count(text[:offset], "\n") }

var (
	codeSpan   = regexp.MustCompile("`([^`\n]+)`")
	link       = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	heading    = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInSlugs = regexp.MustCompile(`[^\pL\pN _-]`)
)

// anchorsOf returns the names that GitHub gives to headings.
func anchorsOf(prose string) (anchors []string) {
	seen := map[string]int{}
	for _, match := range heading.FindAllStringSubmatch(prose, -1) {
		slug := strings.ReplaceAll(notInSlugs.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-")
		if seen[slug]++; seen[slug] > 1 {
			slug = fmt.Sprint(slug, "-", seen[slug]-1)
		}
		anchors = append(anchors, slug)
	}
	return anchors
}

// follow returns an error unless a link on the page leads to a file, or to a heading
// in one of pages.
func (p page) follow(target string, pages []page) error {
	if strings.Contains(target, "://") {
		return nil
	}
	name, anchor, hasAnchor := strings.Cut(target, "#")
	if name != "" {
		path := filepath.Join(filepath.Dir(p.path), name)
		i := slices.IndexFunc(pages, func(other page) bool { return other.path == path })
		if _, err := os.Stat(path); err != nil || !hasAnchor {
			return err
		} else if i < 0 {
			return fmt.Errorf("%s is not a page of the manual", path)
		}
		p = pages[i]
	}
	if !slices.Contains(p.anchors, anchor) {
		return fmt.Errorf("%s has no heading #%s", p.path, anchor)
	}
	return nil
}

func TestLinksLeadSomewhere(t *testing.T) {
	for _, p := range readPages(t) {
		prose := codeSpan.ReplaceAllString(p.prose, "code")
		for _, at := range link.FindAllStringSubmatchIndex(prose, -1) {
			if err := p.follow(prose[at[2]:at[3]], readPages(t)); err != nil {
				t.Errorf("%s:%d: %v", p.path, lineAt(prose, at[0]), err)
			}
		}
	}
}

func TestContentsNameEveryPage(t *testing.T) {
	for _, contents := range []string{"README.md", "docs/README.md"} {
		tables := strings.Join(regexp.MustCompile(`(?m)^\|.*$`).FindAllString(readFile(t, contents), -1), "\n")
		for _, p := range readPages(t) {
			target, err := filepath.Rel(filepath.Dir(contents), p.path)
			must(t, err)
			if p.path != "README.md" && p.path != "docs/README.md" && !strings.Contains(tables, "]("+target+")") {
				t.Errorf("the tables of %s lack %s", contents, p.path)
			}
		}
	}
}

func TestPagesAreTakenApart(t *testing.T) {
	p := parsePage("docs/new.md", "# It's `-s`\n\n```sh\n# no heading\n\n    a\n```\n\n    b\n    c\n\n## Twice\n## Twice\nSave this as `d.vcl`:\n\n```vcl\ne\n```\n")
	want := []block{{4, "sh", "# no heading\n\n    a\n", ""}, {9, "", "    b\n    c\n", ""}, {17, "vcl", "e\n", "d.vcl"}}
	if !slices.Equal(p.blocks, want) {
		t.Errorf("the blocks are %+v, want %+v", p.blocks, want)
	}
	for target, leads := range map[string]bool{
		"#its--s": true, "#twice-1": true, "../README.md#cached": true, "../go.mod": true,
		"#no-heading": false, "#twice-2": false, "../README.md#twice": false, "go.mod": false,
	} {
		if err := p.follow(target, readPages(t)); (err == nil) != leads {
			t.Errorf("following %s: %v", target, err)
		}
	}
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
