package check

import (
	"slices"
	"strings"

	"cached/internal/vcl/syntax"
	"cached/vmod"
)

func findFunction(functions []vmod.Function, name string) *vmod.Function {
	for i := range functions {
		if strings.EqualFold(functions[i].Name, name) {
			return &functions[i]
		}
	}
	return nil
}

func findClass(module *vmod.Module, name string) *vmod.Class {
	for i := range module.Classes {
		if strings.EqualFold(module.Classes[i].Constructor.Name, name) {
			return &module.Classes[i]
		}
	}
	return nil
}

// moduleFunction resolves a name that starts with a module; rest is what follows it.
func (c *checker) moduleFunction(module *symbol, name *syntax.Name, rest []syntax.Token) *vmod.Function {
	if f := findFunction(module.module.Functions, rest[0].Text); f != nil {
		if len(rest) > 1 {
			panic(syntax.Unexpected(rest[0].Following(), syntax.LeftParen))
		}
		return f
	}
	class := findClass(module.module, rest[0].Text)
	if class == nil {
		panic(c.notFound(name))
	}
	err := notAValue(name, &symbol{kind: "object"})
	if len(rest) > 1 {
		err = syntax.RangeErrorf(name, "Syntax error.")
	}
	panic(err.Hintf("Make an object in vcl_init and use that: new NAME = %s.%s(...);", module.name, class.Constructor.Name))
}

// member is what a dot selects: a method of an object, or a property of a value.
type member struct {
	function *vmod.Function
	object   *Object
	receiver Expr // of a property
	isMethod bool
}

func (c *checker) member(of Expr, name syntax.Token) member {
	if name.Kind != syntax.Ident {
		panic(syntax.Unexpected(name, syntax.Ident))
	}
	var names []string
	if ref, ok := of.(*objectRef); ok && ref.object.Class != nil {
		if f := findFunction(ref.object.Class.Methods, name.Text); f != nil {
			return member{function: f, object: ref.object, isMethod: true}
		}
		for _, f := range ref.object.Class.Methods {
			names = append(names, f.Name)
		}
	}
	for i := range c.env.Properties {
		if p := &c.env.Properties[i]; p.Params[0].Kind == of.Kind() {
			if strings.EqualFold(p.Name, name.Text) {
				return member{function: &p.Function, receiver: of, isMethod: p.IsMethod}
			}
			names = append(names, p.Name)
		}
	}
	kind := typeName(of)
	if of.Kind() == KindString {
		kind = "STRINGS" // as Varnish has it in this one message
	}
	panic(suggest(syntax.Errorf(name, "Unknown property %v for type %s", name, kind), name.Text, names))
}

func (m member) applied() Expr {
	return &Call{typed: typed{m.function.Result}, Function: m.function, Args: []Expr{m.receiver}}
}

// property checks a member that is not followed by parentheses.
func (c *checker) property(of Expr, name syntax.Token) Expr {
	m := c.member(of, name)
	if m.isMethod {
		panic(syntax.Unexpected(name.Following(), syntax.LeftParen))
	}
	return m.applied()
}

// callee resolves what stands before the parentheses of a call.
func (c *checker) callee(fun syntax.Expr, want vmod.Kind) member {
	if selector, ok := fun.(*syntax.Selector); ok {
		return c.member(c.expr(selector.X, want), selector.Name)
	}
	name := fun.(*syntax.Name)
	sym, rest := c.longestSymbol(name)
	switch {
	case sym == nil:
		panic(c.notFound(name))
	case sym.kind == symbolModule && len(rest) > 0:
		return member{function: c.moduleFunction(sym, name, rest), isMethod: true}
	case len(rest) == 0 || sym.kind == symbolHeaders && len(rest) == 1:
		c.name(name, want)
		return member{}
	}
	last := len(name.Parts) - 1
	receiver := &syntax.Name{Span: name.Parts[0].To(name.Parts[last-1].Span), Parts: name.Parts[:last]}
	return c.member(c.name(receiver, want), name.Parts[last])
}

func (c *checker) call(x *syntax.Call, want vmod.Kind, isStatement bool) Expr {
	if name, ok := x.Fun.(*syntax.Name); ok && len(name.Parts) == 1 {
		if word := strings.ToLower(name.Parts[0].Text); word == "regsub" || word == "regsuball" {
			args := positional(x, 3)
			return &Regsub{
				typed: typed{KindString}, All: word == "regsuball",
				Subject:  c.exprAs(args[0], KindString),
				Pattern:  c.exprAs(args[1], KindRegex),
				Template: c.exprAs(args[2], KindString),
			}
		}
	}
	m := c.callee(x.Fun, want)
	switch {
	case !m.isMethod:
		panic(syntax.Unexpected(x.Fun.Pos().Following(), syntax.Semicolon).Hintf("What stands before it is not a function."))
	case m.function.Lacking != "":
		panic(syntax.RangeErrorf(x.Fun, "%s() is not supported by cached.", m.function.Name).Hintf("%s", m.function.Lacking))
	case m.receiver != nil:
		positional(x, 0)
		return m.applied()
	case m.function.Result == KindVoid && !isStatement && m.object == nil:
		panic(syntax.RangeErrorf(x.Fun, "Function returns VOID:"))
	}
	call := c.bind(m.function, m.object, x)
	if call.Kind() == KindHeader && want != KindHeader {
		return valueOfHeader(call)
	}
	return call
}

// valueOfHeader reads the header that a function has named.
func valueOfHeader(place Expr) Expr {
	read := vmod.Func1("", vmod.String, vmod.Header.Param(""), func(_ vmod.Context, h vmod.HeaderRef) vmod.Str {
		return h.Message.Get(h.Name)
	})
	return &Call{typed: typed{KindString}, Function: &read, Args: []Expr{place}}
}

// closer returns the parenthesis that ends a call.
func closer(x *syntax.Call) syntax.Token {
	return syntax.Token{Span: syntax.Span{File: x.File, Start: x.End - 1, End: x.End}, Kind: syntax.RightParen, Text: ")"}
}

// positional returns the arguments of a call that must have n, none of them named.
func positional(x *syntax.Call, n int) []syntax.Expr {
	var args []syntax.Expr
	for i, arg := range x.Args {
		switch {
		case arg.Name != nil:
			panic(syntax.Errorf(arg.Name, "Unknown argument %v", arg.Name))
		case n == 0:
			panic(syntax.Unexpected(arg.Value.Pos().First(), syntax.RightParen))
		case i == n:
			panic(syntax.Unexpected(args[n-1].Pos().Following(), syntax.RightParen))
		}
		args = append(args, arg.Value)
	}
	switch {
	case len(args) == n:
		return args
	case len(args) == 0:
		panic(unknownToken(closer(x), KindString))
	}
	panic(syntax.Unexpected(closer(x), syntax.Comma))
}

// bind matches the arguments of x to the parameters of f.
func (c *checker) bind(f *vmod.Function, object *Object, x *syntax.Call) *Call {
	call := &Call{typed: typed{f.Result}, Function: f, Object: object, Args: make([]Expr, len(f.Params))}
	named := false
	for i, arg := range x.Args {
		switch first := arg.Value.Pos().First; {
		case arg.Name != nil:
			named, i = true, paramNamed(f, *arg.Name)
			if call.Args[i] != nil {
				panic(syntax.Errorf(arg.Name, "Argument '%s' already used", arg.Name.Text))
			}
		case (named || i >= len(f.Params)) && first().Kind == syntax.Ident:
			panic(syntax.Errorf(first(), "Unknown argument %v", first()).Hintf("Usage: %s", usage(f)))
		case named || i >= len(f.Params):
			panic(syntax.Unexpected(first(), syntax.RightParen).Hintf("Usage: %s", usage(f)))
		}
		call.Args[i] = c.argument(f.Params[i], arg.Value)
	}
	for i, p := range f.Params {
		switch {
		case call.Args[i] != nil || p.Optional:
		case p.Name != "":
			panic(syntax.Errorf(closer(x), "Argument '%s' missing", p.Name).Hintf("Usage: %s", usage(f)))
		default:
			panic(syntax.Errorf(closer(x), "Argument %d missing", i+1).Hintf("Usage: %s", usage(f)))
		}
	}
	allowed := f.Subs
	if c.env.RefuseMisplacedCalls {
		allowed &= f.Works
	}
	c.note(use{at: x.Fun.Pos(), access: reading, allowed: allowed})
	return call
}

func paramNamed(f *vmod.Function, name syntax.Token) int {
	names := make([]string, len(f.Params))
	for i, p := range f.Params {
		names[i] = p.Name
		if p.Name == name.Text {
			return i
		}
	}
	panic(suggest(syntax.Errorf(name, "Unknown argument %v", name), name.Text, names).Hintf("Usage: %s", usage(f)))
}

func (c *checker) argument(p *vmod.Spec, x syntax.Expr) Expr {
	if p.Kind == KindEnum {
		word, ok := x.(*syntax.Name)
		if !ok {
			panic(syntax.Unexpected(x.Pos().First(), syntax.Ident))
		}
		i := slices.Index(p.Words, word.String())
		if i < 0 {
			panic(syntax.Errorf(x, "Wrong enum value.  Expected one of:\n\t%s", strings.Join(p.Words, "\n\t")))
		}
		return constant(vmod.Int, int64(i))
	}
	if name, ok := x.(*syntax.Name); ok && p.Kind == vmod.Kind(vmod.Sub) {
		// It counts as a call here, which is the only place where the module may make it.
		return &Const[*Sub]{typed{p.Kind}, c.callSub(&syntax.CallSub{Sub: name}).(*CallSub).Sub}
	}
	e, err := c.tryExprAs(x, p.Kind)
	if located, ok := err.(*syntax.Error); ok { //nolint:errorlint // Catch stores it bare.
		name := p.Name
		if name == "" {
			name = "(unnamed argument)"
		}
		panic(located.Hintf("Expected argument: %v %s", p.Kind, name))
	}
	return e
}

func (c *checker) tryExprAs(x syntax.Expr, want vmod.Kind) (_ Expr, err error) {
	defer syntax.Catch(&err)
	return c.exprAs(x, want), nil
}

// usage shows a function's parameters, the optional ones in brackets.
func usage(f *vmod.Function) string {
	params := make([]string, len(f.Params))
	for i, p := range f.Params {
		params[i] = strings.TrimSpace(string(p.Kind) + " " + p.Name)
		if p.Optional {
			params[i] = "[" + params[i] + "]"
		}
	}
	return f.Name + "(" + strings.Join(params, ", ") + ")"
}
