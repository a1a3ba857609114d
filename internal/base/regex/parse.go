package regex

import (
	"errors"
	"fmt"
	"strings"
)

// Limits on a pattern. All but the first and the last are PCRE2's own.
const (
	MaxPatternBytes = 128 << 10
	maxNesting      = 250
	maxRepeat       = 65535
	maxNameBytes    = 32
	maxUnrolled     = 1 << 20 // instructions, with counted repeats written out
)

var (
	errUnclosedGroup = errors.New("missing closing parenthesis")
	errNoSuchGroup   = errors.New("reference to non-existent subpattern")
)

func unsupported(construct string) error {
	return fmt.Errorf("%s not supported", construct)
}

// options are the switches that (?imnsxJU) sets.
type options uint8

const (
	caseless options = 1 << iota
	multiline
	noAutoCapture
	dotAll
	extended
	extendedMore
	duplicateNames
	ungreedy
)

type parser struct {
	tree
	rest    string // the part not yet read
	options options
	quoting bool // between \Q and \E
	depth   int
	looking int // lookarounds that are open

	lastGroup  int // the number given to the latest capture group
	names      map[string][]int
	references []reference
}

// reference is a use of a group, which may be defined later in the pattern.
type reference struct {
	node *node
	name string // empty if node.group is already set
}

func parse(pattern string) (*tree, error) {
	if len(pattern) > MaxPatternBytes {
		return nil, fmt.Errorf("regular expression is too large (%d bytes, the limit is %d)", len(pattern), MaxPatternBytes)
	}
	p := &parser{tree: tree{size: len(pattern)}, rest: pattern}
	branches, err := p.branches(false)
	if err != nil {
		return nil, err
	}
	if p.rest != "" {
		return nil, errors.New("unmatched closing parenthesis")
	}
	if err := p.resolveReferences(); err != nil {
		return nil, err
	}
	p.root = join(opAlternate, branches)
	if p.root.unrolledSize() > maxUnrolled {
		return nil, errors.New("regular expression is too large")
	}
	return &p.tree, nil
}

func (p *parser) resolveReferences() error {
	for _, ref := range p.references {
		if ref.name != "" {
			groups := p.names[ref.name]
			if len(groups) == 0 {
				return errNoSuchGroup
			}
			if len(groups) > 1 {
				return unsupported("a reference to a duplicate group name is")
			}
			ref.node.group = int32(groups[0])
		}
		if ref.node.group == 0 || int(ref.node.group) > p.groups {
			return errNoSuchGroup
		}
	}
	return nil
}

// refer completes a node that uses a group, known by its name or else its number.
func (p *parser) refer(n *node, name string, number int) *node {
	n.group = int32(number)
	p.references = append(p.references, reference{n, name})
	p.backtracks = true
	return n
}

func (p *parser) is(o options) bool { return p.options&o != 0 }

// peek returns the next byte, or 0 at the end.
func (p *parser) peek() byte {
	if p.rest == "" {
		return 0
	}
	return p.rest[0]
}

func (p *parser) next() byte {
	c := p.rest[0]
	p.rest = p.rest[1:]
	return c
}

// accept reads the first of the prefixes that comes next, if any does. Between \Q
// and \E nothing is syntax, and so nothing is accepted.
func (p *parser) accept(prefixes ...string) bool {
	for _, prefix := range prefixes {
		if rest, found := strings.CutPrefix(p.rest, prefix); found && !p.quoting {
			p.rest = rest
			return true
		}
	}
	return false
}

// skipQuotingMark reads a \Q or a \E, if one comes next.
func (p *parser) skipQuotingMark() bool {
	opens := !p.quoting && strings.HasPrefix(p.rest, `\Q`)
	if !opens && !strings.HasPrefix(p.rest, `\E`) {
		return false
	}
	p.rest, p.quoting = p.rest[2:], opens
	return true
}

// branches reads alternatives up to a closing parenthesis or the end. With
// resetGroups, each one numbers its groups from the same start.
func (p *parser) branches(resetGroups bool) ([]*node, error) {
	branches := make([]*node, 0, 2)
	first, highest := p.lastGroup, p.lastGroup
	for {
		branch, err := p.sequence()
		if err != nil {
			return nil, err
		}
		branches = append(branches, branch)
		highest = max(highest, p.lastGroup)
		if !p.accept("|") {
			p.lastGroup = highest
			return branches, nil
		}
		if resetGroups {
			p.lastGroup = first
		}
	}
}

// sequence reads one alternative.
func (p *parser) sequence() (*node, error) {
	var (
		items      []*node
		run        = make([]byte, 0, 64) // literal bytes that are not in items yet
		repeatable bool
	)
	for {
		if err := p.skipIgnored(); err != nil {
			return nil, err
		}
		if p.rest == "" || !p.quoting && (p.peek() == '|' || p.peek() == ')') {
			return join(opConcat, p.appendLiteral(items, run, p.is(caseless))), nil
		}
		fold := p.is(caseless)

		repeat, err := p.quantifier()
		if err != nil {
			return nil, err
		}
		if repeat != nil {
			if !repeatable {
				return nil, errors.New("quantifier does not follow a repeatable item")
			}
			if last := len(run) - 1; last >= 0 {
				items = p.appendLiteral(p.appendLiteral(items, run[:last], fold), run[last:], fold)
				run = run[:0]
			}
			items[len(items)-1], err = p.applyQuantifier(repeat, items[len(items)-1])
			if err != nil {
				return nil, err
			}
			repeatable = false
			continue
		}

		a, err := p.atom()
		if err != nil {
			return nil, err
		}
		repeatable = a.repeatable
		if a.literal {
			run = append(run, a.char)
			continue
		}
		items, run = p.appendLiteral(items, run, fold), run[:0]
		if a.node != nil {
			items = append(items, a.node)
		}
	}
}

func (p *parser) appendLiteral(items []*node, run []byte, fold bool) []*node {
	if len(run) == 0 {
		return items
	}
	text := string(run)
	fold = fold && hasLetter(text)
	p.folds = p.folds || fold
	return append(items, &node{op: opLiteral, text: text, fold: fold})
}

// skipIgnored passes quoting marks, comments and, under (?x), white space.
func (p *parser) skipIgnored() error {
	for {
		c := p.peek()
		switch {
		case c != '\\' && c != '(' && !p.is(extended):
			return nil
		case p.skipQuotingMark():
		case p.quoting:
			return nil
		case p.accept("(?#"):
			var closed bool
			_, p.rest, closed = strings.Cut(p.rest, ")")
			if !closed {
				return errors.New("missing ) after (?# comment")
			}
		case p.is(extended) && (spaceBytes.has(c) || c == nextLine):
			p.next()
		case p.is(extended) && c == '#':
			_, p.rest, _ = strings.Cut(p.rest, "\n")
		default:
			return nil
		}
	}
}

// atom is a literal byte, a node, or neither when it only changes options.
type atom struct {
	node       *node
	char       byte
	literal    bool
	repeatable bool
}

func literalAtom(c byte) atom { return atom{char: c, literal: true, repeatable: true} }

func nodeAtom(n *node) atom { return atom{node: n, repeatable: true} }

func classAtom(set *byteSet) atom { return nodeAtom(&node{op: opClass, set: set}) }

func (p *parser) assertion(o op) atom {
	p.lineSensitive = p.lineSensitive || o == opFinalLineEnd || o == opBeginLine || o == opEndLine
	return atom{node: &node{op: o}}
}

func (p *parser) atom() (atom, error) {
	c := p.next()
	if p.quoting {
		return literalAtom(c), nil
	}
	switch c {
	case '\\':
		return p.escape()
	case '[':
		return p.class()
	case '(':
		return p.group()
	case '.':
		if p.is(dotAll) {
			return classAtom(&anyByte), nil
		}
		return nodeAtom(dotNode), nil
	case '^':
		if p.is(multiline) {
			return p.assertion(opBeginLine), nil
		}
		return p.assertion(opBeginText), nil
	case '$':
		if p.is(multiline) {
			return p.assertion(opEndLine), nil
		}
		return p.assertion(opFinalLineEnd), nil
	}
	return literalAtom(c), nil
}

// quantifier reads *, +, ? or a count in braces, if one comes next.
func (p *parser) quantifier() (*node, error) {
	if p.quoting {
		return nil, nil
	}
	least, most := 0, unbounded
	switch p.peek() {
	case '*':
	case '+':
		least = 1
	case '?':
		most = 1
	case '{':
		if !startsWithCount(p.rest) {
			return nil, nil
		}
		p.next()
		least = p.decimal()
		if !p.accept(",") {
			most = least
		} else if p.peek() != '}' {
			most = p.decimal()
		}
		if max(least, most) > maxRepeat {
			return nil, errors.New("number too big in {} quantifier")
		}
		if most != unbounded && most < least {
			return nil, errors.New("numbers out of order in {} quantifier")
		}
	default:
		return nil, nil
	}
	p.next()
	return &node{op: opRepeat, min: int32(least), max: int32(most)}, nil
}

// startsWithCount recognizes {n}, {n,} and {n,m}. Any other brace is a literal.
func startsWithCount(s string) bool {
	const digits = "0123456789"
	if len(s) < 2 || s[0] != '{' || !isDigit(s[1]) {
		return false
	}
	s = strings.TrimPrefix(strings.TrimLeft(s[1:], digits), ",")
	return strings.HasPrefix(strings.TrimLeft(s, digits), "}")
}

// decimal reads digits. A number past maxRepeat comes out as maxRepeat+1.
func (p *parser) decimal() int {
	n := 0
	for isDigit(p.peek()) {
		n = min(n*10+int(p.next()-'0'), maxRepeat+1)
	}
	return n
}

// applyQuantifier reads a lazy or possessive mark and puts sub under repeat.
func (p *parser) applyQuantifier(repeat, sub *node) (*node, error) {
	if err := p.skipIgnored(); err != nil {
		return nil, err
	}
	repeat.subs = []*node{sub}
	if p.accept("+") {
		p.backtracks = true
		return wrap(opAtomic, repeat), nil
	}
	repeat.lazy = p.accept("?") != p.is(ungreedy)
	return repeat, nil
}
