package esi

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
)

const pageURL = "/dir/page?a/b"

// pageCase is a case from testdata/pages.txt.
type pageCase struct {
	page, response     string
	features, problems []string
}

func pageCases(t testing.TB) []pageCase {
	t.Helper()
	data, err := os.ReadFile("testdata/pages.txt")
	if err != nil {
		t.Fatal(err)
	}
	unescape := func(s string) string {
		s, err := strconv.Unquote(`"` + strings.NewReplacer(`\"`, `\"`, `"`, `\"`).Replace(s) + `"`)
		if err != nil {
			t.Fatal(err)
		}
		return s
	}
	var cases []pageCase
	for block := range strings.SplitSeq(strings.ReplaceAll(string(data), "\r", ""), "\n\n") {
		var c pageCase
		for line := range strings.SplitSeq(block, "\n") {
			switch mark, text, _ := strings.Cut(line, " "); mark {
			case "@":
				c.features = strings.Fields(text)
			case "<":
				c.page = unescape(text)
			case ">":
				c.response = unescape(text)
			case "!":
				c.problems = append(c.problems, text)
			}
		}
		if c.page != "" {
			cases = append(cases, c)
		}
	}
	return cases
}

func (c pageCase) options() Options {
	return Options{
		BaseURL:             pageURL,
		DisableXMLCheck:     slices.Contains(c.features, "esi_disable_xml_check"),
		IgnoreOtherElements: slices.Contains(c.features, "esi_ignore_other_elements"),
		IgnoreHTTPS:         slices.Contains(c.features, "esi_ignore_https"),
		RemoveBOM:           slices.Contains(c.features, "esi_remove_bom"),
	}
}

// object is a body as the cache would hold it.
type object struct {
	body     []byte
	gzipped  bool
	program  Program
	problems []string
}

// store parses page in writes of the sizes that nextWrite gives.
func store(t testing.TB, page string, o Options, nextWrite func() int) object {
	t.Helper()
	stored := object{gzipped: o.Gzip}
	o.Report = func(p Problem) { stored.problems = append(stored.problems, p.Text) }
	var body bytes.Buffer
	p := NewParser(&body, o)
	for rest := page; rest != ""; {
		n := min(nextWrite(), len(rest))
		piece := []byte(rest[:n])
		if _, err := p.Write(piece); err != nil {
			t.Fatal(err)
		}
		clear(piece) // the parser must not keep it
		rest = rest[n:]
	}
	var err error
	if stored.program, err = p.Close(); err != nil {
		t.Fatal(err)
	}
	stored.body = body.Bytes()
	if text := plainText(t, stored.body, o.Gzip); text != page {
		t.Fatalf("stored %.200q, want %.200q", text, page)
	}
	return stored
}

func whole() int { return 1 << 30 }

// plainText inflates with the standard library, which checks CRC and length.
func plainText(t testing.TB, body []byte, gzipped bool) string {
	t.Helper()
	if !gzipped {
		return string(body)
	}
	rest := bytes.NewReader(body)
	r, err := gzip.NewReader(rest)
	if err != nil {
		t.Fatal(err)
	}
	r.Multistream(false)
	text, err := io.ReadAll(r)
	if err != nil || rest.Len() > 0 {
		t.Fatalf("inflating: %v, with %d bytes left", err, rest.Len())
	}
	return string(text)
}

// render delivers a page with a description in the place of each include.
func render(t testing.TB, page object, gzipOutput bool) string {
	t.Helper()
	var response bytes.Buffer
	out := NewOutput(&response, gzipOutput)
	err := out.Run(page.program, pieces{bytes.NewReader(page.body)}, page.gzipped, func(i Include) error {
		text := fmt.Sprintf("[%s %s]", i.Host, i.URL)
		if i.ContinueOnError {
			text += "?"
		}
		return out.Fragment(pieces{strings.NewReader(text)}, false)
	})
	if err := errors.Join(err, out.Close()); err != nil {
		t.Fatal(err)
	}
	return plainText(t, response.Bytes(), gzipOutput)
}

// checkEveryForm holds the response and the problems the same, whichever way
// the page is cut, stored and sent.
func checkEveryForm(t *testing.T, c pageCase, o Options, nextWrite func() int) {
	t.Helper()
	for _, o.Gzip = range []bool{false, true} {
		page := store(t, c.page, o, nextWrite)
		if !slices.Equal(page.problems, c.problems) {
			t.Fatalf("%q has problems %q, want %q", c.page, page.problems, c.problems)
		}
		for _, gzipOutput := range []bool{false, true} {
			if got := render(t, page, gzipOutput); got != c.response {
				t.Fatalf("%q (gzip %v to %v) gave %q, want %q", c.page, o.Gzip, gzipOutput, got, c.response)
			}
		}
	}
}

func TestPages(t *testing.T) {
	for _, c := range pageCases(t) {
		for _, size := range []int{1, 2, 3, 7, whole()} {
			checkEveryForm(t, c, c.options(), func() int { return size })
		}
	}
}

func FuzzPage(f *testing.F) {
	for i, c := range pageCases(f) {
		f.Add(c.page, uint8(i), uint64(i))
	}
	f.Add("<p>"+strings.Repeat("long enough to be compressed<esi:comment/>"+strings.Repeat("ab", 99), 3), uint8(0x60), uint64(1))
	f.Fuzz(func(t *testing.T, page string, flags uint8, seed uint64) {
		o := Options{
			DisableXMLCheck: flags&1 != 0, IgnoreOtherElements: flags&2 != 0, IgnoreHTTPS: flags&4 != 0, RemoveBOM: flags&8 != 0,
			GzipLevel: int(flags >> 4),
		}
		want := store(t, page, o, whole)
		random := rand.New(rand.NewPCG(seed, 0))
		c := pageCase{page: page, response: render(t, want, false), problems: want.problems}
		checkEveryForm(t, c, o, func() int { return random.IntN(12) })
	})
}

func TestProgramOnlyForMarkup(t *testing.T) {
	const page = `<esi:include src="x"/>`
	if p := store(t, "<p>", Options{}, whole).program; p != nil || p.HasMarkup() {
		t.Errorf("a page without markup has program %v", p)
	}
	if !store(t, page, Options{}, whole).program.HasMarkup() {
		t.Error("an ESI page has no markup")
	}
	unparsed := store(t, page, Options{AlwaysProgram: true}, whole)
	if unparsed.program == nil || unparsed.program.HasMarkup() || render(t, unparsed, false) != page {
		t.Errorf("AlwaysProgram gave %v", unparsed.program)
	}
}

func TestRelativeIncludes(t *testing.T) {
	for base, want := range map[string]string{"/a/b": "[ /a/x]", "/?c/d": "[ /x]", "*": "[ /x]"} {
		if got := render(t, store(t, `<esi:include src="x"/>`, Options{BaseURL: base}, whole), false); got != want {
			t.Errorf("from %s: got %s, want %s", base, got, want)
		}
	}
}

func TestKindsOfProblem(t *testing.T) {
	for page, want := range map[string]Problem{"<esi:x>": {}, `<esi:include src="x">`: {Warning: true}, "x": {Warning: true, Notice: true}} {
		var got []Problem
		p := NewParser(io.Discard, Options{Report: func(p Problem) { got = append(got, Problem{Warning: p.Warning, Notice: p.Notice}) }})
		if _, err := p.Write([]byte(page)); err != nil || !slices.Equal(got, []Problem{want}) {
			t.Errorf("%s: got %+v, %v", page, got, err)
		}
	}
}

func TestLongTagIsDropped(t *testing.T) {
	checkEveryForm(t, pageCase{
		page:     `<esi:include src="` + strings.Repeat("x", maxTagBytes) + `"/>.`,
		response: ".",
		problems: []string{"ERR after 0 ESI 1.0 element longer than 65536 bytes"},
	}, Options{}, func() int { return 1000 })
}

func TestPageLimits(t *testing.T) {
	for want, page := range map[error]string{
		errTooManyIncludes: strings.Repeat(`<esi:include src=/ />`, maxIncludes+1),
		errTooMuchMarkup:   strings.Repeat(`<esi:include src=x />`, 300),
	} {
		o := Options{}
		if errors.Is(want, errTooMuchMarkup) {
			o.BaseURL = strings.Repeat("/", 64<<10)
		}
		if _, err := NewParser(io.Discard, o).Write([]byte(page)); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}

var errBroken = errors.New("broken")

type brokenWriter struct{}

func (brokenWriter) Write([]byte) (int, error) { return 0, errBroken }

func TestStoreErrorIsReturned(t *testing.T) {
	for _, gzipped := range []bool{false, true} {
		p := NewParser(brokenWriter{}, Options{Gzip: gzipped})
		_, writeErr := p.Write([]byte("<esi:comment/>text"))
		if program, err := p.Close(); !errors.Is(writeErr, errBroken) || !errors.Is(err, errBroken) || program != nil {
			t.Errorf("gzip %v: Write gave %v, Close gave %v, %v", gzipped, writeErr, program, err)
		}
	}
}
