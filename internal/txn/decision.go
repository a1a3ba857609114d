package txn

import (
	"path"
	"strconv"
	"strings"
	"sync"
)

// BuiltinFile is the name under which the built-in VCL appears.
const BuiltinFile = "<builtin>"

// maxQuote bounds the text of VCL that a Quote holds.
const maxQuote = 200

// A Place is a statement or a condition in a VCL file.
type Place struct {
	File, Source string
	Start, End   int

	once  sync.Once
	quote Quote
}

// A Quote describes a Place. Unlike that, it keeps no whole file in memory.
type Quote struct {
	File string `json:"file"`
	Line int    `json:"line"`
	// At is the short form of both, as in "boot.vcl:4".
	At   string `json:"at"`
	Text string `json:"text"`
}

// Quote returns the zero Quote for a nil place.
func (p *Place) Quote() Quote {
	if p == nil {
		return Quote{}
	}
	p.once.Do(func() {
		line := 1 + strings.Count(p.Source[:p.Start], "\n")
		text := strings.Join(strings.Fields(p.Source[p.Start:min(p.End, p.Start+4*maxQuote)]), " ")
		if len(text) > maxQuote {
			text = text[:maxQuote] + "..."
		}
		p.quote = Quote{strings.Clone(p.File), line, path.Base(p.File) + ":" + strconv.Itoa(line), strings.Clone(text)}
	})
	return p.quote
}

// Text returns the place as it is written, or "" for a nil place.
func (p *Place) Text() string {
	if p == nil {
		return ""
	}
	return p.Source[p.Start:p.End]
}

// A Decision is a statement that settled something, and the innermost condition under
// which it ran. Either may be nil.
type Decision struct {
	Statement, Condition *Place
}

// A Citation describes a Decision.
type Citation struct {
	Quote
	Condition Quote `json:"condition,omitzero"`
}

// Cite returns the zero Citation for the zero Decision.
func (d Decision) Cite() Citation { return Citation{d.Statement.Quote(), d.Condition.Quote()} }

// AppendTo appends the short form of a citation, as in: boot.vcl:4 if (req.http.Cookie).
func (c Citation) AppendTo(dst []byte) []byte {
	dst = append(dst, c.At...)
	if c.Condition.Text != "" {
		dst = append(append(append(dst, " if ("...), c.Condition.Text...), ')')
	}
	return dst
}
