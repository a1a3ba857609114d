package esi

import (
	"fmt"
	"strings"
)

// element is a well-formed ESI tag.
type element struct {
	selfClosing     bool
	src             string
	hasSrc          bool
	continueOnError bool
}

// handleTag acts on the collected tag. One that the end of the page cut short
// is only checked for faults.
func (p *Parser) handleTag() {
	if len(p.tag) > maxTagBytes {
		p.reportError(fmt.Sprintf("ESI 1.0 element longer than %d bytes", maxTagBytes))
		return
	}
	name, decided := firstPrefix(p.tag, "include", "remove", "comment")
	switch {
	case !decided:
		return
	case name == "":
		p.reportError("ESI 1.0 <esi:bogus> element")
		return
	case name != "remove" && p.inRemove:
		p.reportError("ESI 1.0 <esi:" + name + "> element nested in <esi:remove>")
		return
	case name != "remove" && p.isEndTag:
		p.reportError("ESI 1.0 </esi:" + name + "> illegal end-tag")
		return
	}

	e, ok := p.parseAttributes(string(p.tag[len(name):]), name == "include")
	switch {
	case !ok:
	case name == "include":
		p.handleInclude(e)
	case name == "remove":
		p.handleRemove(e)
	case !e.selfClosing:
		p.reportError("ESI 1.0 <esi:comment> needs final '/'")
	}
}

// parseAttributes reads from the end of a tag's name to its '>'.
func (p *Parser) parseAttributes(s string, isInclude bool) (e element, ok bool) {
	spaced := false
	for s != "" {
		var fault string
		switch c := s[0]; {
		case c == '>':
			return e, true
		case e.selfClosing:
			fault = "XML 1.0 '>' does not follow '/' in tag"
		case c == '/':
			e.selfClosing, s = true, s[1:]
		case isSpace(c):
			spaced, s = true, s[1:]
		case !spaced || !isNameStart(c):
			fault = "XML 1.0 Illegal attribute start char"
		default:
			var a attribute
			a, s, fault = cutAttribute(s)
			if isInclude && a.hasValue {
				fault = e.set(a)
			}
		}
		if fault != "" {
			p.reportError(fault)
			break
		}
	}
	return e, false
}

type attribute struct {
	name, value string
	hasValue    bool
}

// cutAttribute reads name, name=value, name='value' or name="value".
func cutAttribute(s string) (a attribute, rest, fault string) {
	n := 0
	for n < len(s) && isNameByte(s[n]) {
		n++
	}
	a.name, s = s[:n], s[n:]
	switch {
	case s == "" || s == "=":
		return a, "", ""
	case strings.IndexByte("/> \t", s[0]) >= 0:
		return a, s, ""
	case s[0] != '=':
		return a, "", "XML 1.0 Illegal attr char"
	}

	delimiters := "> \t"
	s = s[1:]
	switch s[0] {
	case '"':
		delimiters, s = `>"`, s[1:]
	case '\'':
		delimiters, s = ">'", s[1:]
	case ' ', '\t':
		return a, "", "XML 1.0 Illegal attribute delimiter"
	}
	end := strings.IndexAny(s, delimiters)
	switch {
	case end < 0:
		return a, "", ""
	case s[end] == '>':
		return a, "", "XML 1.0 Missing end attribute delimiter"
	}
	a.value, a.hasValue = s[:end], true
	return a, s[end+1:], ""
}

// set takes an attribute of esi:include. Unknown ones, such as alt, are ignored.
func (e *element) set(a attribute) (fault string) {
	switch {
	case a.name == "onerror":
		e.continueOnError = a.value == "continue"
	case a.name != "src":
	case e.hasSrc:
		return "ESI 1.0 <esi:include> has multiple src= attributes"
	case strings.ContainsAny(a.value, xmlSpace):
		return "ESI 1.0 <esi:include> has whitespace in src= attribute"
	default:
		e.src, e.hasSrc = a.value, true
	}
	return ""
}

func (p *Parser) handleRemove(e element) {
	switch {
	case e.selfClosing:
		p.reportError("ESI 1.0 <esi:remove/> not legal")
	case p.inRemove && !p.isEndTag:
		p.reportError("ESI 1.0 <esi:remove> already open")
	case !p.inRemove && p.isEndTag:
		p.reportError("ESI 1.0 <esi:remove> not open")
	default:
		p.inRemove = !p.isEndTag
	}
}

var entities = strings.NewReplacer("&apos;", "'", "&quot;", `"`, "&lt;", "<", "&gt;", ">", "&amp;", "&")

func (p *Parser) handleInclude(e element) {
	if !e.selfClosing {
		p.reportWarning("ESI 1.0 <esi:include> lacks final '/'")
	}
	if !e.hasSrc {
		p.reportError("ESI 1.0 <esi:include> lacks src attr")
		return
	}

	include := Include{URL: e.src, ContinueOnError: e.continueOnError}
	valid := !strings.ContainsFunc(e.src, func(c rune) bool { return c < ' ' || c == 0x7f })
	scheme, rest, _ := strings.Cut(e.src, "://")
	scheme = strings.ToLower(scheme)
	if rest != "" && (scheme == "http" || scheme == "https") {
		host, path, hasPath := strings.Cut(rest, "/")
		if own, ok := p.ownHost(host); scheme == "https" && ok {
			host = own
		} else if scheme == "https" {
			if !p.options.IgnoreHTTPS {
				p.reportWarning("ESI 1.0 <esi:include> with https:// ignored")
				return
			}
			p.reportWarning("ESI 1.0 <esi:include> https:// treated as http://")
		}
		include.Host, include.URL, valid = host, "/"+path, valid && hasPath
	}
	if !valid {
		p.reportError("ESI 1.0 <esi:include> invalid src= URL")
		return
	}
	include.URL = resolve(p.options.BaseURL, entities.Replace(include.URL))
	p.out.include(include)
}

// ownHost returns the page's spelling of the host of an https:// URL, if that is one of its own.
func (p *Parser) ownHost(host string) (string, bool) {
	for _, own := range p.options.Hosts {
		if own != "" && strings.EqualFold(strings.TrimSuffix(own, ":443"), strings.TrimSuffix(host, ":443")) {
			return own, true
		}
	}
	return "", false
}

// resolve lets a relative URL replace the last part of the page's path. As in
// Varnish, dot segments stay as they are.
func resolve(base, url string) string {
	if strings.HasPrefix(url, "/") {
		return url
	}
	path, _, _ := strings.Cut(base, "?")
	return path[:max(strings.LastIndexByte(path, '/'), 0)] + "/" + url
}

func isNameStart(c byte) bool {
	return 'a' <= c|0x20 && c|0x20 <= 'z' || c == '_' || c == ':' || c >= 0xc0
}

func isNameByte(c byte) bool {
	return isNameStart(c) || '0' <= c && c <= '9' || c == '-' || c == '.' || c >= 0x80
}
