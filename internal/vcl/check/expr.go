package check

import (
	"math"
	"strings"

	"cached/internal/base/lookalike"
	"cached/internal/base/regex"
	"cached/internal/param"
	"cached/internal/vcl/convert"
	"cached/internal/vcl/syntax"
	"cached/internal/wire/endpoint"
	"cached/vmod"
)

// defaultPort is the port of an IP constant that names none.
const defaultPort = 80

// exprAs checks x and converts it to want, if it can be.
func (c *checker) exprAs(x syntax.Expr, want vmod.Kind) Expr {
	e := c.expr(x, want)
	switch {
	case want == KindBody && e.Kind() == KindBlob:
		return e
	case want == KindString, want == KindBody:
		return toString(e, x)
	case want == KindBool:
		e = toBool(e)
	}
	if e.Kind() != want {
		panic(syntax.RangeErrorf(x, "Expression has type %s, expected %v", typeName(e), want))
	}
	return e
}

// expr checks x, whose type need not be want: that only guides literals, names
// not yet defined, and the meaning of "+".
func (c *checker) expr(x syntax.Expr, want vmod.Kind) Expr {
	switch x := x.(type) {
	case *syntax.Name:
		return c.name(x, want)
	case *syntax.StringLit:
		return c.stringLit(x, want)
	case *syntax.BlobLit:
		return constant(vmod.Blob, append([]byte{}, x.Value...))
	case *syntax.NumberLit:
		return number(x, want)
	case *syntax.Paren:
		return c.expr(x.X, want)
	case *syntax.Unary:
		return c.unary(x, want)
	case *syntax.Binary:
		return c.binary(x, want)
	case *syntax.Selector:
		return c.property(c.expr(x.X, want), x.Name)
	case *syntax.Call:
		return c.call(x, want, false)
	default:
		panic(unknownToken(x.Pos().First(), want))
	}
}

func unknownToken(t syntax.Token, want vmod.Kind) *syntax.Error {
	return syntax.Errorf(t, "Unknown token %v when looking for %v", t, want)
}

func typeName(e Expr) string {
	if ref, ok := e.(*objectRef); ok && ref.object.Class != nil {
		return ref.object.module + "." + ref.object.Class.Constructor.Name
	}
	return string(e.Kind())
}

func toString(e Expr, at syntax.Node) Expr {
	switch e.Kind() {
	case KindString:
		return e
	case KindACL, KindBackend, KindBlob, KindBool, KindBytes, KindDuration,
		KindInt, KindIP, KindReal, KindStore, KindTime:
		return &Convert{typed{KindString}, e}
	default:
		panic(syntax.RangeErrorf(at, "Cannot convert %s to STRING.", typeName(e)))
	}
}

// toBool converts e if its type has a truth value. REAL has none, because
// comparing one with zero is seldom what was meant.
func toBool(e Expr) Expr {
	switch e.Kind() {
	case KindBackend, KindDuration, KindInt, KindString:
		return &Convert{typed{KindBool}, e}
	default:
		return e
	}
}

func allowsMinus(want vmod.Kind) bool {
	return want == KindInt || want == KindReal || want == KindDuration || want == KindString
}

func number(x *syntax.NumberLit, want vmod.Kind) Expr {
	if math.Signbit(x.Value) && !allowsMinus(want) {
		panic(unknownToken(x.First(), want))
	}
	switch {
	case want == KindBytes && x.Unit == nil:
		panic(syntax.Errorf(x.Following(), "Expected BYTES unit (B, KB, MB...) got %v", x.Following()))
	case want == KindBytes:
		n, err := convert.ScaleBytes(x.Value, x.Unit.Text)
		if err != nil {
			panic(syntax.Errorf(x.Unit, "%v %v", err, x.Unit))
		}
		return constant(vmod.Bytes, n)
	case x.Unit != nil:
		return constant(vmod.Duration, x.Value*durationUnit(*x.Unit))
	case x.Real || want == KindReal:
		return constant(vmod.Real, x.Value)
	}
	return constant(vmod.Int, int64(x.Value))
}

func durationUnit(unit syntax.Token) float64 {
	seconds, ok := param.DurationUnit(unit.Text)
	if !ok {
		panic(syntax.Errorf(unit, "Unknown duration unit %v\nLegal duration units are 'ms', 's', 'm', 'h', 'd', 'w' and 'y'", unit))
	}
	return seconds
}

func (c *checker) stringLit(x *syntax.StringLit, want vmod.Kind) Expr {
	switch want {
	case KindRegex:
		return c.pattern(x)
	case KindIP:
		return c.ipConstant(x)
	default:
		return constant(vmod.Text, x.Value)
	}
}

func (c *checker) ipConstant(x *syntax.StringLit) Expr {
	if strings.HasPrefix(x.Value, "/") {
		panic(syntax.Errorf(x, "Cannot convert to an IP address: %v", x.First()))
	}
	unresolved := func(err error) *syntax.Error {
		return syntax.Errorf(x, "IP constant %v could not be resolved to an IP address:\n\t%v", x.First(), err)
	}
	e, err := endpoint.Parse(x.Value, defaultPort)
	if err != nil {
		panic(unresolved(err))
	}
	addrs, err := c.resolve(e, LookupTimeout)
	if err != nil {
		panic(unresolved(err))
	}
	if len(addrs) > 1 {
		panic(syntax.Errorf(x, "IP constant %s: resolves to too many addresses.\nOnly one IPv4 or IPv6 are allowed.", x.Source()).
			Hintf("Write one of these instead: %v", addrs))
	}
	return constant(vmod.IP, addrs[0])
}

// pattern compiles string literals joined by "+".
func (c *checker) pattern(x syntax.Expr) Expr {
	var text strings.Builder
	appendLiterals(&text, x)
	re := c.patterns[text.String()]
	if re == nil {
		var err error
		re, err = regex.Compile(text.String())
		if err != nil {
			panic(syntax.RangeErrorf(x, "Regexp compilation error:\n\n%v\n", err))
		}
		c.patterns[text.String()] = re
	}
	return constant(vmod.Regex, vmod.Regexp(re))
}

func appendLiterals(text *strings.Builder, x syntax.Expr) {
	switch x := x.(type) {
	case *syntax.StringLit:
		refuseLookalikes(x, lookalike.Invisible)
		text.WriteString(x.Value)
	case *syntax.Binary:
		appendLiterals(text, x.X)
		if x.Op.Kind != syntax.Plus {
			panic(syntax.Unexpected(x.Op, syntax.RightParen))
		}
		appendLiterals(text, x.Y)
	default:
		panic(syntax.Unexpected(x.Pos().First(), syntax.String).Hintf("A regular expression must be known when the VCL loads."))
	}
}

// startsWithLiteral reports whether the leftmost operand of x is a string.
func startsWithLiteral(x syntax.Expr) bool {
	for {
		binary, ok := x.(*syntax.Binary)
		if !ok {
			_, ok = x.(*syntax.StringLit)
			return ok
		}
		x = binary.X
	}
}

// forwardKinds are the types whose names may be used before they are defined.
var forwardKinds = map[vmod.Kind]symbolKind{
	KindACL: symbolACL, KindBackend: symbolBackend, KindProbe: symbolProbe,
}

func (c *checker) name(x *syntax.Name, want vmod.Kind) Expr {
	sym, rest := c.longestSymbol(x)
	if kind, ok := forwardKinds[want]; sym == nil && ok && len(x.Parts) == 1 {
		sym = c.declare(x.Parts[0], kind)
	}
	if sym == nil {
		panic(c.notFound(x))
	}
	sym.markUsed(x.Parts[0])

	var e Expr
	switch {
	case sym.kind == symbolProbe && want == KindString:
		e = constant(vmod.Text, sym.name)
	case sym.value != nil:
		e = sym.value
	case sym.kind == symbolVar:
		v := c.env.Variables[sym.variable]
		c.note(use{at: x.Span, access: reading, allowed: v.Read})
		e = &Var{typed{v.Kind}, sym.variable}
		if v.Kind == KindHTTP && len(rest) > 0 {
			err := syntax.Errorf(rest[0], "Unknown property %v for type HTTP", rest[0])
			panic(c.suggestSymbol(err, x))
		}
	case sym.kind == symbolHeaders && len(rest) > 0:
		c.note(use{at: x.Span, access: reading, allowed: c.env.Variables[sym.variable].Read})
		kind := KindString
		if want == KindHeader {
			kind = want
		}
		e, rest = &Header{typed{kind}, c.headerRef(sym, rest[0])}, rest[1:]
	case sym.kind == symbolFunc:
		e = c.word(sym.name, x.Parts[0], want)
	case sym.kind == symbolModule && len(rest) > 0:
		c.moduleFunction(sym, x, rest)
		panic(syntax.Unexpected(rest[0].Following(), syntax.LeftParen))
	case sym.kind == symbolSub:
		panic(syntax.Errorf(x, "Symbol '%s' can only be used as a SUB expression", sym.name))
	default:
		panic(notAValue(x, sym))
	}
	for _, part := range rest {
		e = c.property(e, part)
	}
	return e
}

func notAValue(x *syntax.Name, sym *symbol) *syntax.Error {
	err := syntax.Errorf(x, "Symbol '%s' type (%s) can not be used in expression.", x.Parts[0].Text, sym.kind)
	if sym.isDefined() {
		return err.Notef(sym.defined, "That symbol was defined here:")
	}
	return err
}

// word checks one of the language's own names, written without parentheses.
func (c *checker) word(word string, at syntax.Token, want vmod.Kind) Expr {
	switch {
	case word == "true" || word == "false":
		return constant(vmod.Bool, word == "true")
	case word != "default":
		panic(syntax.Unexpected(at.Following(), syntax.LeftParen))
	case want == KindBackend:
		return &BackendRef{typed: typed{want}}
	case want == KindProbe:
		return constant(probeType, c.needDefaultProbe(at))
	}
	panic(syntax.Errorf(at, "Symbol 'default' is a reserved word."))
}
