package check

import (
	"strings"

	"cached/internal/base/lookalike"
	"cached/internal/vcl/syntax"
	"cached/vmod"
)

var boolean = typed{KindBool}

// IsInteger reports whether values of that type are held in an int64.
func IsInteger(k vmod.Kind) bool { return k == KindInt || k == KindBytes }

func isNumber(k vmod.Kind) bool {
	return IsInteger(k) || k == KindReal || k == KindDuration || k == KindTime
}

func (c *checker) unary(x *syntax.Unary, want vmod.Kind) Expr {
	if x.Op.Kind == syntax.Not {
		return &Negate{boolean, c.condition(x.X, want, x.Op, "followed")}
	}
	if !allowsMinus(want) {
		panic(unknownToken(x.Op, want))
	}
	e := c.expr(x.X, want)
	if !isNumber(e.Kind()) {
		panic(syntax.Errorf(x.Op, "Operator - not possible on type %s.", typeName(e)))
	}
	return &Negate{typed{e.Kind()}, e}
}

// condition checks an operand of op, which must have a truth value.
func (c *checker) condition(x syntax.Expr, want vmod.Kind, op syntax.Token, side string) Expr {
	e := toBool(c.expr(x, want))
	if e.Kind() != KindBool {
		panic(syntax.RangeErrorf(x, "%v must be %s by BOOL, found %s.", op.Kind, side, typeName(e)))
	}
	return e
}

func (c *checker) binary(x *syntax.Binary, want vmod.Kind) Expr {
	if want == KindRegex && startsWithLiteral(x) {
		return c.pattern(x)
	}
	c.current.size++
	switch op := x.Op.Kind; op {
	case syntax.And, syntax.Or:
		left := c.condition(x.X, want, x.Op, "preceeded") //nolint:misspell // Varnish's spelling, which its tests match.
		chain, ok := left.(*Logical)
		if !ok || chain.Op != op {
			chain = &Logical{boolean, op, []Expr{left}}
		}
		chain.Operands = append(chain.Operands, c.condition(x.Y, want, x.Op, "followed"))
		return chain
	case syntax.Plus, syntax.Minus:
		return c.sum(x, want)
	case syntax.Times, syntax.Divide, syntax.Modulo:
		return c.product(x, want)
	case syntax.Juxtapose:
		panic(syntax.Errorf(x.Y, "Since VCL 3 strings are joined with '+'."))
	default:
		return c.comparison(x, want)
	}
}

// sumKind returns the type of a+b or a-b, or VOID if there is none.
func sumKind(op syntax.Kind, a, b vmod.Kind) vmod.Kind {
	switch {
	case a == KindTime && b == KindDuration:
		return KindTime
	case a == KindTime && b == KindTime && op == syntax.Minus:
		return KindDuration
	case a == b && isNumber(a) && a != KindTime:
		return a
	case a == KindInt && b == KindReal, a == KindReal && b == KindInt:
		return KindReal
	}
	return KindVoid
}

func (c *checker) sum(x *syntax.Binary, want vmod.Kind) Expr {
	left := c.expr(x.X, want)
	rightWant := left.Kind()
	if want == KindString && !isNumber(left.Kind()) {
		rightWant = want
	}
	right := c.expr(x.Y, rightWant)
	if kind := sumKind(x.Op.Kind, left.Kind(), right.Kind()); kind != KindVoid {
		return arithmetic(kind, x.Op.Kind, left, right)
	}
	if x.Op.Kind == syntax.Plus && (left.Kind() == KindString || want == KindString) {
		return concat(toString(left, x.X), toString(right, x.Y))
	}
	panic(impossible(x.Op, left, right))
}

func impossible(op syntax.Token, left, right Expr) *syntax.Error {
	return syntax.Errorf(op, "%s %s %s not possible.", typeName(left), op.Text, typeName(right))
}

// arithmetic makes both operands floating if either is.
func arithmetic(kind vmod.Kind, op syntax.Kind, x, y Expr) Expr {
	switch {
	case IsInteger(x.Kind()) && !IsInteger(y.Kind()):
		x = &Convert{typed{KindReal}, x}
	case IsInteger(y.Kind()) && !IsInteger(x.Kind()):
		y = &Convert{typed{KindReal}, y}
	}
	return &Arithmetic{typed{kind}, op, x, y}
}

// concat joins two strings into a flat list of parts.
func concat(x, y Expr) Expr {
	joined, ok := x.(*Concat)
	if !ok {
		joined = &Concat{typed{KindString}, []Expr{x}}
	}
	if more, ok := y.(*Concat); ok {
		joined.Parts = append(joined.Parts, more.Parts...)
	} else {
		joined.Parts = append(joined.Parts, y)
	}
	return joined
}

func (c *checker) product(x *syntax.Binary, want vmod.Kind) Expr {
	left := c.expr(x.X, want)
	factor := KindReal
	switch kind := left.Kind(); {
	case kind == KindInt:
		factor = KindInt
	case x.Op.Kind == syntax.Modulo:
		panic(syntax.Errorf(x.Op, "Operator %% only possible on INT."))
	case !isNumber(kind) || kind == KindTime:
		panic(syntax.Errorf(x.Op, "Operator %s not possible on type %s.", x.Op.Text, typeName(left)))
	}
	right := c.expr(x.Y, factor)
	if right.Kind() != KindInt && right.Kind() != factor {
		panic(impossible(x.Op, left, right))
	}
	return arithmetic(left.Kind(), x.Op.Kind, left, right)
}

func (c *checker) comparison(x *syntax.Binary, want vmod.Kind) Expr {
	left := c.expr(x.X, want)
	op, kind := x.Op.Kind, left.Kind()
	isMatch := op == syntax.Match || op == syntax.NoMatch
	c.refusePastedText(x.Y, left)
	switch {
	case isMatch && kind == KindString:
		return match(op, left, c.exprAs(x.Y, KindRegex))
	case isMatch && kind == KindIP:
		return match(op, left, c.exprAs(x.Y, KindACL))
	case isMatch, !canCompare(op, kind):
		panic(syntax.Errorf(x.Op, "Operator %s not possible on %s", x.Op.Text, typeName(left)))
	}
	right := c.expr(x.Y, kind)
	if right.Kind() != kind {
		panic(syntax.Errorf(x.Op, "Comparison of different types: %s '%s' %s", typeName(left), x.Op.Text, typeName(right)))
	}
	c.refusePastedText(x.X, right)
	return &Compare{boolean, op, left, right}
}

// refusePastedText refuses the literals of x if they only look like a value of
// other. The comparison would never hold, which silently turns a guard off.
func (c *checker) refusePastedText(x syntax.Expr, other Expr) {
	var name string
	if v, ok := other.(*Var); ok {
		name = c.env.Variables[v.Variable].Name
	}
	if strings.HasSuffix(name, ".reason") {
		return // A reason is prose.
	}
	refuseLookalikes(x, lookalike.Invisible)
	if strings.HasSuffix(name, ".url") {
		refuseLookalikes(x, lookalike.Punctuation)
	}
}

// refuseLookalikes applies find to a literal, or to those that "+" joins.
func refuseLookalikes(x syntax.Expr, find func(string) (lookalike.Char, bool)) {
	switch x := x.(type) {
	case *syntax.StringLit:
		if char, found := find(x.Value); found {
			panic(syntax.Errorf(x, "This string holds %v, so it does not match what it seems to.", char).
				Hintf("Type it again. If the character is meant, write %s in a regular expression.", char.Escaped()))
		}
	case *syntax.Paren:
		refuseLookalikes(x.X, find)
	case *syntax.Binary:
		refuseLookalikes(x.X, find)
		refuseLookalikes(x.Y, find)
	}
}

func match(op syntax.Kind, x, pattern Expr) Expr {
	if op == syntax.NoMatch {
		return &Negate{boolean, match(syntax.Match, x, pattern)}
	}
	return &Match{boolean, x, pattern}
}

func canCompare(op syntax.Kind, kind vmod.Kind) bool {
	switch kind {
	case KindACL, KindBackend, KindBool, KindIP, KindProbe, KindStore:
		return op == syntax.Equal || op == syntax.NotEqual
	default:
		return kind == KindString || isNumber(kind)
	}
}
