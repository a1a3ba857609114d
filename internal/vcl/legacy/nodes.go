package legacy

import (
	"strings"

	"cached/internal/vcl/syntax"
)

// generatedFile names the glue code in messages and traces.
const generatedFile = "<legacy>"

// generated parses glue code, in which every name has been through the parser
// once already.
func generated(source string) []syntax.Decl {
	tree, err := syntax.Parse(&syntax.File{Name: generatedFile, Text: "vcl 4.0;\n" + source}, syntax.Loader{})
	if err != nil {
		panic(err)
	}
	return tree.Decls[1:]
}

func generatedStmts(source string) []syntax.Stmt {
	return generated("sub glue {" + source + "}")[0].(*syntax.Sub).Body.Stmts
}

func key(t syntax.Token) string { return strings.ToLower(t.Text) }

// nameKey returns the lower-case spelling of x if it is a name, and else "".
func nameKey(x syntax.Expr) string {
	if name, ok := x.(*syntax.Name); ok {
		return strings.ToLower(name.String())
	}
	return ""
}

func ident(at syntax.Node, text string) syntax.Token {
	return syntax.Token{Span: at.Pos(), Kind: syntax.Ident, Text: text}
}

func operator(at syntax.Node, kind syntax.Kind) syntax.Token {
	return syntax.Token{Span: at.Pos(), Kind: kind, Text: strings.Trim(kind.String(), "'")}
}

func variable(at syntax.Node, dotted string) *syntax.Name { return syntax.NewName(at.Pos(), dotted) }

func text(at syntax.Node, value string) *syntax.StringLit {
	return &syntax.StringLit{Span: at.Pos(), Value: value}
}

func integer(at syntax.Node, value float64) *syntax.NumberLit {
	return &syntax.NumberLit{Span: at.Pos(), Value: value}
}

func binary(x syntax.Expr, op syntax.Kind, y syntax.Expr) *syntax.Binary {
	return &syntax.Binary{Span: x.Pos(), Op: operator(x, op), X: x, Y: y}
}

func call(at syntax.Node, function string, args ...syntax.Expr) *syntax.Call {
	c := &syntax.Call{Span: at.Pos(), Fun: variable(at, function)}
	for _, arg := range args {
		c.Args = append(c.Args, syntax.Arg{Value: arg})
	}
	return c
}

func do(at syntax.Node, function string, args ...syntax.Expr) *syntax.Do {
	return &syntax.Do{Span: at.Pos(), Call: call(at, function, args...)}
}

func assign(at syntax.Node, target string, value syntax.Expr) *syntax.Set {
	return &syntax.Set{Span: at.Pos(), Target: variable(at, target), Op: operator(at, syntax.Assign), Value: value}
}

func returning(at syntax.Node, action string, args ...syntax.Expr) *syntax.Return {
	return &syntax.Return{Span: at.Pos(), Action: new(ident(at, action)), Args: args}
}

func renamed(sub *syntax.Sub, name string, body *syntax.Block) *syntax.Sub {
	return &syntax.Sub{Span: sub.Span, Name: ident(sub.Name, name), Body: body}
}

func stmts(list ...syntax.Stmt) []syntax.Stmt { return list }
