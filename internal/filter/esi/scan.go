package esi

import (
	"bytes"
	"strings"
)

type state uint8

const (
	atStart       state = iota
	beforeContent       // in the blanks before the first tag
	inOpaqueBody        // not parsing at all
	inText
	atTag     // at a '<'
	inForeign // in a comment, a CDATA section or a tag that is not ours
	inESITag
)

const (
	xmlSpace = " \t\r\n"

	utf8BOM = "\xef\xbb\xbf"
	// varnishBOM is what Varnish takes for a byte order mark.
	varnishBOM = "\xeb\xbb\xbf"

	// Where one opener starts with another, the longer must be tried first.
	esiCommentOpen = "<!--esi"
	emptyComment   = "<!---->"
	commentOpen    = "<!--"
	cdataOpen      = "<![CDATA["
	startTagOpen   = "<esi:"
	endTagOpen     = "</esi:"

	commentClose = "-->"
	cdataClose   = "]]>"
)

// scan passes on as much of text as can be decided, and returns the rest.
func (p *Parser) scan(text []byte) (rest []byte) {
	for len(text) > 0 && p.out.err == nil {
		before := p.state
		n := p.step(text)
		if n == 0 && p.state == before {
			return text
		}
		text = text[n:]
	}
	return nil
}

// step consumes a prefix of text, changes state, or both. It does neither if it
// must see more.
func (p *Parser) step(text []byte) int {
	switch p.state {
	case atStart:
		return p.scanBOM(text)
	case beforeContent:
		return p.checkXML(text)
	case inText:
		return p.scanText(text)
	case atTag:
		return p.scanOpener(text)
	case inForeign:
		return p.scanForeign(text)
	case inESITag:
		return p.scanESITag(text)
	default:
		return p.content(text)
	}
}

// content passes on text that is sent unless an esi:remove encloses it.
func (p *Parser) content(text []byte) int {
	p.out.write(text, !p.inRemove)
	return len(text)
}

// markup passes on text that is never sent.
func (p *Parser) markup(text []byte) int {
	p.out.write(text, false)
	return len(text)
}

func (p *Parser) scanBOM(text []byte) int {
	if p.options.RemoveBOM {
		switch mark, decided := firstPrefix(text, utf8BOM, varnishBOM); {
		case !decided:
			return 0
		case mark != "":
			return p.markup(text[:len(mark)])
		}
	}
	p.state = beforeContent
	if p.options.DisableXMLCheck {
		p.state = inText
	}
	return 0
}

// checkXML keeps the parser away from images and the like, whose bytes could
// spell markup by chance.
func (p *Parser) checkXML(text []byte) int {
	rest := bytes.TrimLeft(text, xmlSpace)
	switch {
	case len(rest) == 0:
	case rest[0] == '<':
		p.state = atTag
	case rest[0] == utf8BOM[0] || rest[0] == varnishBOM[0]:
		p.decline("first char not '<' but BOM. (See feature esi_remove_bom)")
	default:
		p.decline("first char not '<'. (See feature esi_disable_xml_check)")
	}
	return p.content(text[:len(text)-len(rest)])
}

func (p *Parser) decline(reason string) {
	p.state = inOpaqueBody
	p.report(Problem{Warning: true, Notice: true, Text: "No ESI processing, " + reason})
}

func (p *Parser) scanText(text []byte) int {
	end := bytes.IndexByte(text, '<')
	atOpener := end >= 0
	if !atOpener {
		end = len(text)
	}
	if p.inESIComment {
		i, found := findTerminator(text[:end], commentClose)
		if found {
			p.inESIComment, p.sawMarkup = false, true
			return p.content(text[:i]) + p.markup(text[i:i+len(commentClose)])
		}
		if !atOpener {
			end = i
		}
	}
	if atOpener {
		p.state = atTag
	}
	return p.content(text[:end])
}

func (p *Parser) scanOpener(text []byte) int {
	opener, decided := firstPrefix(text, esiCommentOpen, emptyComment, commentOpen, cdataOpen, startTagOpen, endTagOpen)
	if !decided {
		return 0
	}
	p.state = inText
	switch opener {
	case startTagOpen, endTagOpen:
		p.state, p.tag, p.isEndTag, p.sawMarkup = inESITag, p.tag[:0], opener == endTagOpen, true
		if !p.inRemove {
			p.out.cut() // so that problems are reported at this tag's offset
		}
		return p.markup(text[:len(opener)])
	case esiCommentOpen:
		if p.inRemove {
			p.reportError("ESI 1.0 Nested <!--esi element in <esi:remove>")
		}
		p.inESIComment = true
		return p.markup(text[:len(opener)])
	case commentOpen:
		// Comments do not nest: this one takes the "-->" of an open <!--esi.
		p.state, p.terminator, p.inESIComment = inForeign, commentClose, false
	case cdataOpen:
		p.state, p.terminator = inForeign, cdataClose
	case "":
		if p.options.IgnoreOtherElements {
			return p.content(text[:2])
		}
		p.state, p.terminator = inForeign, ">"
		return p.content(text[:1])
	}
	return p.content(text[:len(opener)])
}

func (p *Parser) scanForeign(text []byte) int {
	i, found := findTerminator(text, p.terminator)
	if found {
		p.state = inText
		i += len(p.terminator)
	}
	return p.content(text[:i])
}

// scanESITag collects a tag. It ends at the first '>', even a quoted one.
func (p *Parser) scanESITag(text []byte) int {
	end := bytes.IndexByte(text, '>')
	if end >= 0 {
		text = text[:end+1]
	}
	p.markup(text)
	p.tag = append(p.tag, text[:min(len(text), maxTagBytes+1-len(p.tag))]...)
	if end >= 0 {
		p.state = inText
		p.handleTag()
	}
	return len(text)
}

func (p *Parser) endOfText() {
	p.content(p.held)
	if p.state == inESITag {
		p.handleTag()
	}
	if p.state >= atTag {
		p.reportError("VEP ended inside a tag")
	}
}

// firstPrefix returns the first candidate that text starts with, or "". It is
// undecided while more text could change the answer.
func firstPrefix(text []byte, candidates ...string) (prefix string, decided bool) {
	for _, candidate := range candidates {
		n := min(len(text), len(candidate))
		if string(text[:n]) == candidate[:n] {
			return candidate, n == len(candidate)
		}
	}
	return "", true
}

// findTerminator returns the offset of terminator in text. If it is not there,
// the offset is where more text could still complete it.
//
// After a false start the search resumes behind the byte that broke it, so
// "--->" does not end a comment. That is how Varnish reads pages, and they must
// not come out differently here.
func findTerminator(text []byte, terminator string) (offset int, found bool) {
	for {
		i := bytes.IndexByte(text[offset:], terminator[0])
		if i < 0 {
			return len(text), false
		}
		offset += i
		n := 1
		for n < len(terminator) && offset+n < len(text) && text[offset+n] == terminator[n] {
			n++
		}
		if n == len(terminator) || offset+n == len(text) {
			return offset, n == len(terminator)
		}
		offset += n + 1
	}
}

func isSpace(c byte) bool { return strings.IndexByte(xmlSpace, c) >= 0 }
