package regex

import (
	"errors"
	"strings"
	"unicode"
)

// Latin-1 white space, which PCRE2 knows even though its locale is C.
const (
	nextLine     = 0x85
	noBreakSpace = 0xA0
)

var errTrailingBackslash = errors.New(`\ at end of pattern`)

// escape reads what follows a backslash outside a class.
func (p *parser) escape() (atom, error) {
	if p.rest == "" {
		return atom{}, errTrailingBackslash
	}
	if number, ok := p.numberedBackref(); ok {
		return nodeAtom(p.refer(&node{op: opBackref, fold: p.is(caseless)}, "", number)), nil
	}
	c := p.next()
	switch c {
	case 'A':
		return p.assertion(opBeginText), nil
	case 'z':
		return p.assertion(opEndText), nil
	case 'Z':
		return p.assertion(opFinalLineEnd), nil
	case 'b':
		return p.assertion(opWordBoundary), nil
	case 'B':
		return p.assertion(opNotWordBoundary), nil
	case 'K':
		if p.looking > 0 {
			return atom{}, errors.New(`\K is not allowed in lookarounds`)
		}
		p.keeps, p.backtracks = true, true
		return p.assertion(opKeep), nil
	case 'C':
		return classAtom(&anyByte), nil
	case 'N':
		if p.peek() == '{' && !startsWithCount(p.rest) {
			return atom{}, errPerlEscape
		}
		return classAtom(&notNewline), nil
	case 'R':
		p.backtracks = true
		single := shorthandClass('v')
		either := []*node{{op: opLiteral, text: "\r\n"}, {op: opClass, set: &single}}
		return nodeAtom(wrap(opAtomic, join(opAlternate, either))), nil
	case 'g', 'k':
		n, err := p.delimitedBackref(c)
		return nodeAtom(n), err
	case 'G', 'X':
		return atom{}, unsupported(`\` + string(c) + " is")
	}
	m, err := p.escapedMember(c)
	if m.set != nil {
		return classAtom(m.set), err
	}
	return literalAtom(m.char), err
}

// numberedBackref reads the digits of \1, unless they are an octal byte like \101.
func (p *parser) numberedBackref() (int, bool) {
	start := p.rest
	if first := p.peek(); first != '0' && isDigit(first) {
		if n := p.decimal(); n < 10 || first >= '8' || n <= p.lastGroup {
			return n, true
		}
	}
	p.rest = start
	return 0, false
}

// delimitedBackref reads what follows \g or \k.
func (p *parser) delimitedBackref(kind byte) (*node, error) {
	if kind == 'k' {
		switch {
		case p.accept("<"):
			return p.namedBackref('>')
		case p.accept("'"):
			return p.namedBackref('\'')
		case p.accept("{"):
			return p.namedBackref('}')
		}
		return nil, errors.New(`\k is not followed by a braced, angle-bracketed, or quoted name`)
	}
	if p.accept("<", "'") {
		return nil, errRecursion
	}
	braced := p.accept("{")
	if startsWithNumber(p.rest) {
		number, err := p.groupNumber()
		closed := !braced
		if braced {
			closed = p.accept("}")
		}
		if err != nil || closed {
			return p.refer(&node{op: opBackref, fold: p.is(caseless)}, "", number), err
		}
	} else if braced {
		return p.namedBackref('}')
	}
	return nil, errors.New(`\g is not followed by a braced, angle-bracketed, or quoted name/number or by a plain number`)
}

// member is a part of a class: a set if there is one, else a byte.
type member struct {
	char byte
	set  *byteSet
}

var errPerlEscape = errors.New(`PCRE2 does not support \F, \L, \l, \N{name}, \U, or \u`)

// escapedMember reads the escapes that mean the same inside and outside a
// class. c is the byte after the backslash.
func (p *parser) escapedMember(c byte) (member, error) {
	if i := strings.IndexByte("aefnrt", c); i >= 0 {
		return member{char: "\a\x1b\f\n\r\t"[i]}, nil
	}
	switch c {
	case 'd', 'D', 'h', 'H', 's', 'S', 'v', 'V', 'w', 'W':
		set := shorthandClass(c)
		return member{set: &set}, nil
	case 'p', 'P':
		set, err := p.property(c == 'P')
		return member{set: &set}, err
	case 'c':
		return p.control()
	case '0', '1', '2', '3', '4', '5', '6', '7':
		value := p.digits(int(c-'0'), 8, 2)
		if value > 0xFF {
			return member{}, errors.New(`octal value is greater than \377 in 8-bit non-UTF-8 mode`)
		}
		return member{char: byte(value)}, nil
	case 'o':
		if !p.accept("{") {
			return member{}, errors.New(`missing opening brace after \o`)
		}
		return p.bracedByte(8, `non-octal character in \o{} (closing brace missing?)`)
	case 'x':
		if p.accept("{") {
			return p.bracedByte(16, `non-hex character in \x{} (closing brace missing?)`)
		}
		return member{char: byte(p.digits(0, 16, 2))}, nil
	case 'F', 'L', 'l', 'U', 'u':
		return member{}, errPerlEscape
	}
	if isLetter(c) {
		return member{}, errors.New(`unrecognized character follows \`)
	}
	return member{char: c}, nil
}

// shorthandClass returns \d, \h, \s, \v or \w, or for a capital its inverse.
func shorthandClass(c byte) (set byteSet) {
	switch lower(c) {
	case 'd':
		set = setOfRanges("09")
	case 'h':
		set = setOf(" \t")
		set.add(noBreakSpace)
	case 's':
		set = spaceBytes
	case 'v':
		set = setOf("\n\v\f\r")
		set.add(nextLine)
	case 'w':
		set = wordBytes
	}
	if c != lower(c) {
		return set.inverse()
	}
	return set
}

func (p *parser) control() (member, error) {
	if p.rest == "" {
		return member{}, errors.New(`\c at end of pattern`)
	}
	c := p.next()
	if c < ' ' || c > '~' {
		return member{}, errors.New(`\c must be followed by a printable ASCII character`)
	}
	if isLetter(c) {
		c &^= caseBit
	}
	return member{char: c ^ 0x40}, nil
}

// digits appends up to limit digits to value. Anything past 0xFF comes out as 0x100.
func (p *parser) digits(value, base, limit int) int {
	for range limit {
		digit := strings.IndexByte("0123456789abcdef"[:base], lower(p.peek()))
		if digit < 0 {
			break
		}
		p.next()
		value = min(value*base+digit, 0x100)
	}
	return value
}

func (p *parser) bracedByte(base int, unclosed string) (member, error) {
	if p.rest == "" || p.peek() == '}' {
		return member{}, errors.New(`digits missing in \x{} or \o{} or \N{U+}`)
	}
	value := p.digits(0, base, len(p.rest))
	if value > 0xFF {
		return member{}, errors.New(`character code point value in \x{} or \o{} is too large`)
	}
	if !p.accept("}") {
		return member{}, errors.New(unclosed)
	}
	return member{char: byte(value)}, nil
}

// property reads what follows \p: a general category, of which a byte is a
// member if its Latin-1 character is.
func (p *parser) property(negated bool) (set byteSet, err error) {
	var name string
	ok := isLetter(p.peek())
	if ok {
		name = string(p.next())
	} else if p.accept("{") {
		negated = p.accept("^") != negated
		name, p.rest, ok = strings.Cut(p.rest, "}")
	}
	if !ok {
		return set, errors.New(`malformed \P or \p sequence`)
	}
	category := unicode.Categories[name]
	if category == nil {
		return set, unsupported(`a property other than a general category such as \p{Lu} is`)
	}
	for c := range 256 {
		if unicode.Is(category, rune(c)) != negated {
			set.add(byte(c))
		}
	}
	return set, nil
}
