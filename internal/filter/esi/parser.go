// Package esi implements Edge Side Includes as Varnish does: esi:include,
// esi:remove, esi:comment and <!--esi ... -->.
//
// A page is parsed once, while it is fetched. The Parser stores the whole text,
// markup included, and returns a Program that says which stretches of it to
// send and where to include other objects. An Output runs programs at delivery.
// Neither the program nor the problems reported depend on how the text was cut
// into writes.
//
// A page stored as gzip is one valid stream in which every stretch starts on a
// byte boundary and refers to nothing before it, and its program holds each
// stretch's checksum. A gzip response is thus stitched together from stored
// bytes, with nothing inflated or compressed again.
//
// A Program is immutable and may be shared. A Parser or Output belongs to one
// goroutine at a time; compressors and buffers are borrowed from pools.
package esi

import (
	"fmt"
	"io"
)

const (
	// maxTagBytes bounds one ESI tag with its attributes. A longer one is
	// reported and dropped, like any other broken tag.
	maxTagBytes = 64 << 10
	// maxIncludes bounds the includes of one page. Nesting multiplies them, which
	// whoever runs the includes has to bound.
	maxIncludes = 10_000
	// maxProgramBytes bounds the memory that dense markup can claim.
	maxProgramBytes = 16 << 20
)

var (
	errTooManyIncludes = fmt.Errorf("ESI: more than %d includes in one page", maxIncludes)
	errTooMuchMarkup   = fmt.Errorf("ESI: the markup of one page takes more than %d bytes", maxProgramBytes)
)

// Options configures a Parser. The first four are Varnish's esi_* features.
type Options struct {
	DisableXMLCheck     bool // parse a body that does not start with '<'
	IgnoreOtherElements bool // look for markup inside other tags too
	IgnoreHTTPS         bool // take https:// in src for http:// on any host; otherwise only on Hosts
	RemoveBOM           bool // drop byte order marks at the start

	// AlwaysProgram turns parsing off, and makes Close return a program that
	// sends the whole body. With Gzip, that stores a fragment in a form that can
	// be stitched.
	AlwaysProgram bool

	Gzip      bool // store the body as gzip
	GzipLevel int  // 0 (no compression) to 9, or gzip.StatelessCompression

	// BaseURL is the URL that the page was fetched from, for relative includes.
	BaseURL string
	// Hosts are the names that the page was fetched under.
	Hosts []string

	Report func(Problem) // may be nil
}

// Problem is a fault in the markup. The page is delivered in spite of it.
type Problem struct {
	Warning bool
	// Notice marks the warning that a body was not parsed at all, which Varnish
	// logs but counts neither in esi_errors nor in esi_warnings.
	Notice bool
	Text   string // as in Varnish's ESI_xmlerror record
}

// Parser stores a body and finds its ESI markup.
type Parser struct {
	options Options
	out     recorder

	state        state
	held         []byte // a few bytes that need the next ones to be understood
	terminator   string // ends the current comment, CDATA section or foreign tag
	tag          []byte // the current ESI tag, after "esi:"
	isEndTag     bool
	inRemove     bool
	inESIComment bool
	sawMarkup    bool
}

// NewParser returns a parser that writes the body to store.
func NewParser(store io.Writer, o Options) *Parser {
	p := &Parser{options: o, out: newRecorder(store, o)}
	if o.AlwaysProgram {
		p.state = inOpaqueBody
	}
	return p
}

// Write takes the next part of the plain text. It fails if the store does, or
// if the page is past a limit.
func (p *Parser) Write(plain []byte) (int, error) {
	text := plain
	if len(p.held) > 0 {
		p.held = append(p.held, plain...)
		text = p.held
	}
	p.held = append(p.held[:0], p.scan(text)...)
	if err := p.out.flush(); err != nil {
		return 0, err
	}
	return len(plain), nil
}

// Close completes the stored body. The program is nil if the body has no ESI
// markup. A parser that is abandoned need not be closed.
func (p *Parser) Close() (Program, error) {
	p.endOfText()
	program, err := p.out.finish()
	if err != nil || !p.sawMarkup && !p.options.AlwaysProgram {
		return nil, err
	}
	return program, nil
}

func (p *Parser) reportError(text string) {
	p.report(Problem{Text: fmt.Sprintf("ERR after %d %s", p.out.stretchStart, text)})
}

func (p *Parser) reportWarning(text string) {
	p.report(Problem{Warning: true, Text: fmt.Sprintf("WARN after %d %s", p.out.stretchStart, text)})
}

func (p *Parser) report(problem Problem) {
	if p.options.Report != nil {
		p.options.Report(problem)
	}
}
