package regex

import (
	"fmt"
	"strings"
	"unicode/utf8"
)

// Both libraries read Unicode. Moving the bytes from 0x80 into the private use
// area, in pattern and subject alike, makes each one a character that has no
// case and is no part of a word.
const privateUse = 0xE000

func widen(c byte) rune {
	if c < utf8.RuneSelf {
		return rune(c)
	}
	return privateUse + rune(c)
}

type dialect uint8

const (
	goDialect      dialect = iota // exact only for subjects without a newline, if the tree is lineSensitive
	regexp2Dialect                // exact for all subjects
)

// translator writes a tree in the plainest syntax of a library: no options, no
// shorthand classes, and nothing whose meaning there differs from PCRE's.
type translator struct {
	strings.Builder
	dialect   dialect
	keepGroup int
}

func translate(t *tree, d dialect) string {
	w := &translator{dialect: d, keepGroup: t.keepGroup()}
	w.node(t.root)
	return w.String()
}

// keepGroup is an extra group that captures from \K to the end of the subject.
func (t *tree) keepGroup() int { return t.groups + 1 }

// assertions holds the spelling of each simple assertion, by dialect.
var assertions = map[op][2]string{
	opBeginText:       {`\A`, `\A`},
	opEndText:         {`\z`, `\z`},
	opFinalLineEnd:    {`\z`, `(?=\n?\z)`},
	opBeginLine:       {`\A`, `(?:\A|(?<=\n)(?!\z))`},
	opEndLine:         {`\z`, `(?![^\n])`},
	opWordBoundary:    {`\b`, `\b`},
	opNotWordBoundary: {`\B`, `(?!\b)`},
}

func (w *translator) node(n *node) {
	switch n.op {
	case opLiteral:
		w.literal(n)
	case opClass:
		w.class(n.set)
	case opConcat:
		for _, sub := range n.subs {
			w.node(sub)
		}
	case opAlternate:
		w.group("(?:", n.subs...)
	case opRepeat:
		w.repeat(n)
	case opCapture:
		w.capture(n)
	case opAtomic:
		w.group("(?>", n.subs...)
	case opBackref:
		if n.fold {
			// regexp2 refuses options directly inside a conditional.
			fmt.Fprintf(w, `(?:(?i:\k<%d>))`, n.group)
		} else {
			fmt.Fprintf(w, `\k<%d>`, n.group)
		}
	case opIfGroup:
		w.group(fmt.Sprintf("(?(%d)", n.group), n.subs...)
	case opIfLook:
		w.WriteString("(?")
		w.node(n.subs[2])
		w.group("", n.subs[:2]...)
	case opLookahead:
		w.group("(?"+polarity(n), n.subs...)
	case opLookbehind:
		w.lookbehind(n)
	case opKeep:
		fmt.Fprintf(w, `(?=(?<%d>(?s:.*)))`, w.keepGroup)
	default:
		w.WriteString(assertions[n.op][w.dialect])
	}
}

func (w *translator) capture(n *node) {
	switch {
	case w.dialect == regexp2Dialect:
		w.group(fmt.Sprintf("(?<%d>", n.group), n.subs...)
	case n.group <= maxTemplateGroup:
		w.group("(", n.subs...)
	default:
		// Nothing can read it, and each of Go's threads has room for every group.
		w.group("(?:", n.subs...)
	}
}

func polarity(look *node) string {
	if look.negated {
		return "!"
	}
	return "="
}

func (w *translator) group(opening string, branches ...*node) {
	w.WriteString(opening)
	for i, branch := range branches {
		if i > 0 {
			w.WriteByte('|')
		}
		w.node(branch)
	}
	w.WriteByte(')')
}

func (w *translator) repeat(n *node) {
	sub, lazy := n.subs[0], ""
	if n.lazy {
		lazy = "?"
	}
	opening := "(?:"
	if w.dialect == regexp2Dialect {
		if n.max > 1 && n.isEmptyLoop() {
			w.unroll(n, lazy)
			return
		}
		// regexp2 merges a loop into the one around it, and wrongly if it is
		// atomic. A group that nothing reads keeps them apart.
		if sub.op == opAtomic || sub.op == opRepeat {
			opening = fmt.Sprintf("(?<%d>", w.keepGroup+1)
		}
	}
	w.group(opening, sub)
	if n.max == unbounded {
		fmt.Fprintf(w, "{%d,}%s", n.min, lazy)
	} else {
		fmt.Fprintf(w, "{%d,%d}%s", n.min, n.max, lazy)
	}
}

// unroll writes x{1,3} as x(x(x)?)?. PCRE goes on counting after a turn that
// matched nothing, where regexp2 would leave the loop.
func (w *translator) unroll(n *node, lazy string) {
	for turn := range n.max {
		if turn >= n.min {
			w.WriteString("(?:")
		}
		w.node(n.subs[0])
	}
	w.WriteString(strings.Repeat(")?"+lazy, int(n.max-n.min)))
}

// lookbehind steps back and then looks ahead, as PCRE does. Left to itself,
// regexp2 would match from right to left and capture other texts.
func (w *translator) lookbehind(n *node) {
	w.WriteString("(?<" + polarity(n))
	for i, branch := range n.subs {
		if i > 0 {
			w.WriteByte('|')
		}
		w.group("(?=", branch)
		fmt.Fprintf(w, "(?s:.{%d})", branch.width())
	}
	w.WriteByte(')')
}

func (w *translator) literal(n *node) {
	for i := range len(n.text) {
		if c := n.text[i]; n.fold && isLetter(c) {
			w.Write([]byte{'[', c, c ^ caseBit, ']'})
		} else {
			w.char(c)
		}
	}
}

func (w *translator) char(c byte) {
	if wordBytes.has(c) || c >= utf8.RuneSelf {
		w.WriteRune(widen(c))
	} else {
		fmt.Fprintf(w, `\x%02x`, c)
	}
}

func (w *translator) class(set *byteSet) {
	if set.size() == 0 {
		w.WriteString(`[^\s\S]`)
		return
	}
	w.WriteByte('[')
	for c := range set.members() {
		starts := c == 0 || !set.has(c-1)
		ends := c == 0xFF || !set.has(c+1)
		if ends && !starts {
			w.WriteByte('-')
		}
		if starts || ends {
			w.char(c)
		}
	}
	w.WriteByte(']')
}
