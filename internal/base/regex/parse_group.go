package regex

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// group reads what follows an opening parenthesis.
func (p *parser) group() (atom, error) {
	p.depth++
	if p.depth > maxNesting {
		return atom{}, errors.New("parentheses are too deeply nested")
	}
	n, err := p.groupNode()
	p.depth--
	return atom{node: n, repeatable: n != nil}, err
}

// groupNode returns no node for a group that only sets options.
func (p *parser) groupNode() (*node, error) {
	if len(p.rest) > 1 && p.rest[0] == '*' && (isLetter(p.rest[1]) || p.rest[1] == ':') {
		return nil, unsupported("verbs such as (*SKIP) and (*UTF) are")
	}
	if !p.accept("?") {
		if p.is(noAutoCapture) {
			return p.body(p.options)
		}
		return p.capture("")
	}
	switch {
	case p.rest == "":
		return nil, errUnclosedGroup
	case p.startsLookaround():
		return p.lookaround()
	case p.accept(">"):
		p.backtracks = true
		sub, err := p.body(p.options)
		return wrap(opAtomic, sub), err
	case p.accept("|"):
		p.backtracks = true
		branches, err := p.closedBranches(p.options, true)
		return join(opAlternate, branches), err
	case p.accept("("):
		return p.conditional()
	case p.accept("*", "<*"):
		return nil, unsupported("non-atomic assertions are")
	case p.accept("<", "P<"):
		return p.namedCapture('>')
	case p.accept("'"):
		return p.namedCapture('\'')
	case p.accept("P="):
		return p.namedBackref(')')
	case p.accept("C"):
		return nil, unsupported("callouts are")
	case p.accept("R", "&", "P>"), startsWithNumber(p.rest):
		return nil, errRecursion
	case p.accept("P"):
		return nil, errors.New("unrecognized character after (?P")
	}
	return p.optionGroup()
}

var errRecursion = unsupported("recursion and subroutine calls are")

func startsWithNumber(s string) bool {
	if s != "" && (s[0] == '+' || s[0] == '-') {
		s = s[1:]
	}
	return s != "" && isDigit(s[0])
}

// closedBranches reads the rest of a group, under options that end with it.
func (p *parser) closedBranches(inner options, resetGroups bool) ([]*node, error) {
	outer := p.options
	p.options = inner
	branches, err := p.branches(resetGroups)
	p.options = outer
	return branches, p.closeGroup(err, errUnclosedGroup)
}

// closeGroup reads a closing parenthesis. It returns an earlier error, or else
// missing if there is no parenthesis.
func (p *parser) closeGroup(earlier, missing error) error {
	if p.accept(")") {
		return earlier
	}
	return cmp.Or(earlier, missing)
}

func (p *parser) body(inner options) (*node, error) {
	branches, err := p.closedBranches(inner, false)
	return join(opAlternate, branches), err
}

func (p *parser) capture(name string) (*node, error) {
	p.lastGroup++
	number := p.lastGroup
	p.groups = max(p.groups, number)
	if name != "" && !slices.Contains(p.names[name], number) {
		if len(p.names[name]) > 0 && !p.is(duplicateNames) {
			return nil, errors.New("two named subpatterns have the same name (PCRE2_DUPNAMES not set)")
		}
		if p.names == nil {
			p.names = make(map[string][]int)
		}
		p.names[name] = append(p.names[name], number)
	}
	sub, err := p.body(p.options)
	return &node{op: opCapture, group: int32(number), subs: []*node{sub}}, err
}

func (p *parser) namedCapture(terminator byte) (*node, error) {
	name, err := p.name(terminator)
	if err != nil {
		return nil, err
	}
	return p.capture(name)
}

func (p *parser) namedBackref(terminator byte) (*node, error) {
	name, err := p.name(terminator)
	return p.refer(&node{op: opBackref, fold: p.is(caseless)}, name, 0), err
}

// name reads a group's name and the byte that ends it.
func (p *parser) name(terminator byte) (string, error) {
	start := p.rest
	for wordBytes.has(p.peek()) {
		p.next()
	}
	name := start[:len(start)-len(p.rest)]
	switch {
	case name == "":
		return "", errors.New("subpattern name expected")
	case isDigit(name[0]):
		return "", errors.New("subpattern name must start with a non-digit")
	case len(name) > maxNameBytes:
		return "", fmt.Errorf("subpattern name is too long (maximum %d code units)", maxNameBytes)
	case !p.accept(string(terminator)):
		return "", errors.New("syntax error in subpattern name (missing terminator?)")
	}
	return name, nil
}

// groupNumber reads a number, which a sign makes relative to the latest group.
func (p *parser) groupNumber() (int, error) {
	forward, backward := p.peek() == '+', p.peek() == '-'
	p.accept("+", "-")
	n := p.decimal()
	switch {
	case n > maxRepeat:
		return 0, errors.New("subpattern number is too big")
	case n == 0 && (forward || backward):
		return 0, errors.New("a relative value of zero is not allowed")
	case forward:
		return p.lastGroup + n, nil
	case backward && n > p.lastGroup:
		return 0, errNoSuchGroup
	case backward:
		return p.lastGroup + 1 - n, nil
	}
	return n, nil
}

func (p *parser) startsLookaround() bool {
	s := strings.TrimPrefix(p.rest, "<")
	return s != "" && (s[0] == '=' || s[0] == '!')
}

func (p *parser) lookaround() (*node, error) {
	p.backtracks = true
	behind := p.accept("<")
	negated := p.next() == '!'
	p.looking++
	branches, err := p.closedBranches(p.options, false)
	p.looking--
	if err != nil {
		return nil, err
	}
	if !behind {
		return &node{op: opLookahead, negated: negated, subs: []*node{join(opAlternate, branches)}}, nil
	}
	for _, branch := range branches {
		if branch.width() != unbounded {
			continue
		}
		if branch.contains(func(n *node) bool { return n.op == opBackref }) {
			return nil, unsupported("a back-reference in a lookbehind assertion is")
		}
		return nil, errors.New("lookbehind assertion is not fixed length")
	}
	return &node{op: opLookbehind, negated: negated, subs: branches}, nil
}

// conditional reads what follows "(?(".
func (p *parser) conditional() (*node, error) {
	n, err := p.condition()
	if err != nil {
		return nil, err
	}
	branches, err := p.closedBranches(p.options, false)
	switch {
	case err != nil:
		return nil, err
	case len(branches) > 2:
		return nil, errors.New("conditional subpattern contains more than two branches")
	case len(branches) == 1:
		branches = append(branches, emptyNode)
	}
	n.subs = append(branches, n.subs...)
	return n, nil
}

func (p *parser) condition() (*node, error) {
	var (
		name   string
		number int
		err    error
	)
	switch {
	case p.accept("?"):
		if !p.startsLookaround() {
			return nil, errors.New("assertion expected after (?( or (?(?C)")
		}
		look, err := p.lookaround()
		return wrap(opIfLook, look), err
	case p.accept("DEFINE)", "R)", "R&"), p.peek() == 'R' && startsWithNumber(p.rest[1:]):
		return nil, errRecursion
	case p.accept("VERSION>", "VERSION="):
		return nil, unsupported("a test of PCRE2's version is")
	case startsWithNumber(p.rest):
		number, err = p.groupNumber()
	case p.accept("<"):
		name, err = p.name('>')
	case p.accept("'"):
		name, err = p.name('\'')
	default:
		name, err = p.name(')')
		return p.refer(&node{op: opIfGroup}, name, 0), err
	}
	err = p.closeGroup(err, errors.New("missing closing parenthesis for condition"))
	return p.refer(&node{op: opIfGroup}, name, number), err
}

var optionLetters = [256]options{'i': caseless, 'm': multiline, 'n': noAutoCapture, 's': dotAll, 'x': extended, 'J': duplicateNames, 'U': ungreedy}

// optionGroup reads the rest of (?i-s) or of (?i-s:...).
func (p *parser) optionGroup() (*node, error) {
	var on, off options
	base, changing, hyphenAllowed := p.options, &on, true
	if p.accept("^") {
		base &= duplicateNames | ungreedy
		hyphenAllowed = false
	}
	for p.rest != "" && p.peek() != ')' && p.peek() != ':' {
		switch c := p.next(); {
		case c == '-' && !hyphenAllowed:
			return nil, errors.New("invalid hyphen in option setting")
		case c == '-':
			changing, hyphenAllowed = &off, false
		case c == 'x' && p.peek() == 'x':
			p.next()
			*changing |= extended | extendedMore
		case optionLetters[c] != 0:
			*changing |= optionLetters[c]
		default:
			return nil, errors.New("unrecognized character after (? or (?-")
		}
	}
	if on&(extended|extendedMore) == extended || off&extended != 0 {
		off |= extendedMore
	}
	changed := (base | on) &^ off
	if p.accept(")") {
		p.options = changed
		return nil, nil
	}
	p.accept(":")
	return p.body(changed)
}
