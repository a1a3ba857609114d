package legacy

import (
	"net/url"
	"strings"

	"cached/internal/vcl/syntax"
)

func (l *lowering) exprs(list []syntax.Expr) []syntax.Expr {
	var lowered []syntax.Expr
	for _, x := range list {
		lowered = append(lowered, l.expr(x))
	}
	return lowered
}

func (l *lowering) expr(expr syntax.Expr) syntax.Expr {
	l.count(expr)
	switch x := expr.(type) {
	case *syntax.Name:
		return l.value(x)
	case *syntax.StringLit:
		return l.stringLit(x)
	case *syntax.Paren:
		return &syntax.Paren{Span: x.Span, X: l.expr(x.X)}
	case *syntax.Unary:
		return &syntax.Unary{Span: x.Span, Op: x.Op, X: l.expr(x.X)}
	case *syntax.Selector:
		return &syntax.Selector{Span: x.Span, X: l.expr(x.X), Name: x.Name}
	case *syntax.Call:
		return l.call(x)
	case *syntax.Binary:
		lowered := &syntax.Binary{Span: x.Span, Op: x.Op, X: l.expr(x.X), Y: l.rightOperand(x)}
		if x.Op.Kind == syntax.Juxtapose {
			l.saw(varnish2)
			lowered.Op = operator(x.Op, syntax.Plus)
			if !isText(x.X) {
				// Two numbers side by side were joined, not added.
				lowered.X = binary(text(x.X, ""), syntax.Plus, lowered.X)
			}
		}
		return lowered
	}
	return expr
}

// isText reports whether x is sure to be a string.
func isText(x syntax.Expr) bool {
	switch x := x.(type) {
	case *syntax.StringLit:
		return true
	case *syntax.Binary:
		return x.Op.Kind == syntax.Juxtapose
	}
	return false
}

func (l *lowering) call(c *syntax.Call) *syntax.Call {
	lowered := &syntax.Call{Span: c.Span, Fun: c.Fun}
	// A lone name is a function, even if a director has that name too.
	if name, ok := c.Fun.(*syntax.Name); !ok || len(name.Parts) > 1 {
		lowered.Fun = l.expr(c.Fun)
	}
	for _, arg := range c.Args {
		lowered.Args = append(lowered.Args, syntax.Arg{Name: arg.Name, Value: l.expr(arg.Value)})
	}
	return lowered
}

// stringLit decodes the %XX escapes that only Varnish 2 had, and only in plain
// quotes. A string with a stray % cannot have been meant that way.
func (l *lowering) stringLit(s *syntax.StringLit) syntax.Expr {
	if !strings.Contains(s.Value, "%") || s.Source() != `"`+s.Value+`"` {
		return s
	}
	decoded, err := url.PathUnescape(s.Value)
	if err != nil || strings.Contains(decoded, "\x00") {
		return s
	}
	l.sawPercent = true
	if l.decodePercent {
		return text(s, decoded)
	}
	return s
}
