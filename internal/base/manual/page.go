package manual

import (
	"fmt"
	"strings"
	"time"
	"unicode"
)

// lineWidth keeps the source of a page readable; the formatter fills lines anew.
const lineWidth = 72

// A Page is a man page under construction. Its methods take plain text.
type Page struct {
	roff strings.Builder
	// fresh is set after a heading, where a paragraph needs no macro.
	fresh bool
}

// A Title is what heads and foots a page.
type Title struct {
	Name    string
	Section int
	Summary string
	Source  string // the project and its version
	Date    time.Time
}

// NewPage starts a page with its NAME section.
func NewPage(t Title) *Page {
	p := new(Page)
	p.line(`.\" ` + generatedNote)
	p.line(fmt.Sprintf(`.TH "%s" %d %s "%s"`, escape(strings.ToUpper(t.Name)), t.Section, t.Date.Format(time.DateOnly), escape(t.Source)))
	p.line(".nh\n.ad l") // Hyphenation and stretched spaces would garble flags and paths.
	p.Section("NAME")
	p.line(escape(t.Name + " - " + t.Summary))
	return p
}

// Section starts a section.
func (p *Page) Section(heading string) {
	p.line(`.SH "` + escape(heading) + `"`)
	p.fresh = true
}

// Text adds paragraphs, which blank lines separate. A line that starts with
// "- " is an item of a list.
func (p *Page) Text(text string) {
	p.paragraph()
	p.fill(text, ".PP")
}

// Example adds lines that are shown as they are.
func (p *Page) Example(lines ...string) {
	p.paragraph()
	p.line(".RS 4\n.nf")
	for _, line := range lines {
		p.line(escape(line))
	}
	p.line(".fi\n.RE")
}

// Entry adds a term, of which the first word is bold, and the text that explains it.
func (p *Page) Entry(term, text string) {
	name, rest, hasMore := strings.Cut(term, " ")
	tag := bold(name)
	if hasMore {
		tag += " " + escape(rest)
	}
	p.entry(tag, text)
}

// Flags adds an entry for each flag.
func (p *Page) Flags(flags []Flag) {
	for _, f := range flags {
		tag, text := join(f.spellings(), ", ", bold), f.Usage
		if f.Value != "" {
			tag += ` \fI` + escape(f.Value) + `\fR`
		}
		if f.Default != "" {
			text += " (default " + f.Default + ")"
		}
		p.entry(tag, text)
	}
}

// String returns the page in roff.
func (p *Page) String() string { return p.roff.String() }

func (p *Page) entry(tag, text string) {
	p.line(".TP\n" + tag)
	p.fill(text, ".IP")
}

func (p *Page) paragraph() {
	if !p.fresh {
		p.line(".PP")
	}
}

// fill writes running text, with macro between its paragraphs.
func (p *Page) fill(text, macro string) {
	for i, paragraph := range strings.Split(strings.TrimSpace(text), "\n\n") {
		if i > 0 {
			p.line(macro)
		}
		for j, item := range strings.Split(paragraph, "\n- ") {
			if j > 0 {
				p.line(".br")
				item = "- " + item
			}
			p.wrap(item)
		}
	}
}

func (p *Page) wrap(text string) {
	line := ""
	for word := range strings.FieldsSeq(text) {
		if word = escape(word); len(word) > lineWidth/2 {
			word = strings.ReplaceAll(word, ",", `,\:`) // A list without spaces may be wider than the screen.
		}
		if line != "" && len(line+word) >= lineWidth {
			p.line(line)
			line = ""
		}
		line = strings.TrimPrefix(line+" "+word, " ")
	}
	if line != "" {
		p.line(line)
	}
}

func (p *Page) line(roff string) {
	p.roff.WriteString(roff + "\n")
	p.fresh = false
}

func bold(text string) string { return `\fB` + escape(text) + `\fR` }

// glyphs are the characters that roff obeys, or turns into typographic ones that
// do not work when pasted into a shell.
var glyphs = map[rune]string{
	'\\': `\e`, '-': `\-`, '"': `\(dq`, '\'': `\(aq`, '`': `\(ga`, '^': `\(ha`, '~': `\(ti`,
}

// escape makes text safe as one line of roff, or as a quoted argument of a macro.
func escape(text string) string {
	var b strings.Builder
	if strings.HasPrefix(text, ".") {
		b.WriteString(`\&`)
	}
	for _, r := range text {
		switch glyph := glyphs[r]; {
		case glyph != "":
			b.WriteString(glyph)
		case unicode.IsControl(r):
			b.WriteByte(' ')
		case r > unicode.MaxASCII:
			fmt.Fprintf(&b, `\[u%04X]`, r)
		default:
			b.WriteRune(r)
		}
	}
	return b.String()
}
