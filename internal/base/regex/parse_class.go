package regex

import (
	"errors"
	"slices"
	"strings"
)

var (
	errUnclosedClass = errors.New("missing terminating ] for character class")
	errInvalidRange  = errors.New("invalid range in character class")
	errCollating     = errors.New("POSIX collating elements are not supported")
)

// class reads what follows an opening bracket.
func (p *parser) class() (atom, error) {
	if p.accept("[:<:]]", "[:>:]]") {
		return atom{}, unsupported(`[[:<:]] and [[:>:]] (use \b) are`)
	}
	if _, ok := posixName(p.rest); ok {
		if p.peek() != ':' {
			return atom{}, errCollating
		}
		return atom{}, errors.New("POSIX named classes are supported only within a class")
	}
	p.skipIgnoredInClass()
	negated := p.accept("^")
	set, err := p.classMembers()
	if err != nil {
		return atom{}, err
	}
	if negated {
		set = set.inverse()
	}
	// [.] and [Ww] are literals in disguise, which the index can use.
	if size := set.size(); size == 1 || size == 2 {
		members := slices.Collect(set.members())
		if size == 1 || isLetter(members[0]) && members[0]^caseBit == members[1] {
			return nodeAtom(p.appendLiteral(nil, members[:1], size == 2)[0]), nil
		}
	}
	return classAtom(&set), nil
}

// classMembers reads up to and including the closing bracket.
func (p *parser) classMembers() (byteSet, error) {
	var chars, sets byteSet // (?i) applies only to chars
	p.skipIgnoredInClass()
	// A bracket that comes first is a member, so the end is sought only after one.
	for closed := false; !closed; closed = p.accept("]") {
		m, err := p.classMember()
		if err != nil {
			return byteSet{}, err
		}
		switch {
		case m.set == nil:
			err = p.classRange(&chars, m.char)
		case len(p.rest) > 1 && p.rest[0] == '-' && p.rest[1] != ']':
			err = errInvalidRange
		default:
			sets = sets.union(*m.set)
		}
		if err != nil {
			return byteSet{}, err
		}
		p.skipIgnoredInClass()
	}
	if p.is(caseless) {
		chars = chars.bothCases()
	}
	return chars.union(sets), nil
}

// classRange adds first to chars, with the rest of the range if it starts one.
func (p *parser) classRange(chars *byteSet, first byte) error {
	chars.add(first)
	p.skipIgnoredInClass()
	if !p.accept("-") {
		return nil
	}
	p.skipIgnoredInClass()
	if !p.quoting && p.peek() == ']' {
		chars.add('-')
		return nil
	}
	last, err := p.classMember()
	switch {
	case err != nil:
		return err
	case last.set != nil:
		return errInvalidRange
	case last.char < first:
		return errors.New("range out of order in character class")
	}
	chars.addRange(first, last.char)
	return nil
}

func (p *parser) skipIgnoredInClass() {
	for {
		switch {
		case p.skipQuotingMark():
		case !p.quoting && p.is(extendedMore) && (p.peek() == ' ' || p.peek() == '\t'):
			p.next()
		default:
			return
		}
	}
}

func (p *parser) classMember() (member, error) {
	if p.rest == "" {
		return member{}, errUnclosedClass
	}
	c := p.next()
	switch {
	case p.quoting:
	case c == '\\':
		return p.classEscape()
	case c == '[':
		if name, ok := posixName(p.rest); ok {
			return p.posixClass(name)
		}
	}
	return member{char: c}, nil
}

func (p *parser) classEscape() (member, error) {
	if p.rest == "" {
		return member{}, errTrailingBackslash
	}
	c := p.next()
	switch c {
	case 'b':
		return member{char: '\b'}, nil
	case 'g':
		return member{char: c}, nil
	case 'N':
		return member{}, errors.New(`\N is not supported in a class`)
	case 'A', 'B', 'C', 'G', 'K', 'R', 'X', 'Z', 'k', 'z':
		return member{}, errors.New("escape sequence is invalid in character class")
	}
	return p.escapedMember(c)
}

// posixName returns the name in ":name:]", ".name.]" or "=name=]", if s starts so.
func posixName(s string) (string, bool) {
	if s == "" || !strings.ContainsAny(s[:1], ":.=") {
		return "", false
	}
	mark := s[0]
	for i := 1; i+1 < len(s); i++ {
		switch {
		case s[i] == '\\' && (s[i+1] == ']' || s[i+1] == '\\'):
			i++
		case s[i] == ']', s[i] == '[' && s[i+1] == mark:
			return "", false
		case s[i] == mark && s[i+1] == ']':
			return s[1:i], true
		}
	}
	return "", false
}

// posixRanges holds the named classes, for setOfRanges.
var posixRanges = map[string]string{
	"alnum": "09AZaz", "alpha": "AZaz", "ascii": "\x00\x7f", "blank": "\t\t  ", "cntrl": "\x00\x1f\x7f\x7f",
	"digit": "09", "graph": "!~", "lower": "az", "print": " ~", "punct": "!/:@[`{~",
	"space": "\t\r  ", "upper": "AZ", "word": "09AZ__az", "xdigit": "09AFaf",
}

func (p *parser) posixClass(name string) (member, error) {
	if p.peek() != ':' {
		return member{}, errCollating
	}
	p.rest = p.rest[len(name)+len("::]"):]
	name, negated := strings.CutPrefix(name, "^")
	bounds, ok := posixRanges[name]
	if !ok {
		return member{}, errors.New("unknown POSIX class name")
	}
	set := setOfRanges(bounds)
	if p.is(caseless) {
		set = set.bothCases()
	}
	if negated {
		set = set.inverse()
	}
	return member{set: &set}, nil
}

// InPOSIXClass reports whether c is in a class such as "alpha", and whether
// there is a class of that name.
func InPOSIXClass(name string, c byte) (member, known bool) {
	bounds, known := posixRanges[name]
	set := setOfRanges(bounds)
	return set.has(c), known
}
