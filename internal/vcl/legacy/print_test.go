package legacy_test

import (
	"fmt"
	"strconv"
	"strings"

	"cached/internal/vcl/syntax"
)

// format prints a lowered tree as VCL 4.0.
func format(t *syntax.Tree) string {
	var b strings.Builder
	for _, decl := range t.Decls {
		switch d := decl.(type) {
		case *syntax.Version:
			fmt.Fprintf(&b, "vcl %d.%d;\n", d.Number/10, d.Number%10)
		case *syntax.Import:
			b.WriteString("import " + d.Module.Text)
			if d.Alias.Text != d.Module.Text {
				b.WriteString(" as " + d.Alias.Text)
			}
			b.WriteString(";\n")
		case *syntax.ACL:
			fmt.Fprintf(&b, "acl %s %s\n", d.Name.Text, formatACL(d))
		case *syntax.Backend:
			fmt.Fprintf(&b, "backend %s %s\n", d.Name.Text, formatFields(d.Fields))
		case *syntax.Sub:
			fmt.Fprintf(&b, "sub %s %s\n", d.Name.Text, formatStmt(d.Body))
		default:
			fmt.Fprintf(&b, "%T\n", d)
		}
	}
	return b.String()
}

func formatACL(d *syntax.ACL) string {
	s := ""
	for _, flag := range d.Flags {
		s += map[bool]string{true: "+", false: "-"}[flag.On] + flag.Name.Text + " "
	}
	s += "{"
	for _, e := range d.Entries {
		s += " " + e.Address.Source()
		if e.Mask != nil {
			s += "/" + e.Mask.Text
		}
		s += ";"
	}
	return s + " }"
}

func formatFields(fields []syntax.Field) string {
	s := "{"
	for _, f := range fields {
		s += " ." + f.Name.Text + " = "
		if f.Nested {
			s += formatFields(f.Fields)
			continue
		}
		for _, token := range f.Value {
			s += token.Source()
		}
	}
	return s + " }"
}

func formatStmt(stmt syntax.Stmt) string {
	switch s := stmt.(type) {
	case *syntax.Block:
		var body strings.Builder
		for _, inner := range s.Stmts {
			body.WriteString("\n\t" + strings.ReplaceAll(formatStmt(inner), "\n", "\n\t"))
		}
		return "{" + body.String() + "\n}"
	case *syntax.If:
		var parts []string
		for _, branch := range s.Branches {
			parts = append(parts, "if ("+formatExpr(branch.Cond)+") "+formatStmt(branch.Body))
		}
		if s.Else != nil {
			parts = append(parts, formatStmt(s.Else))
		}
		return strings.Join(parts, " else ")
	case *syntax.Set:
		return fmt.Sprintf("set %v %s %s;", s.Target, s.Op.Text, formatExpr(s.Value))
	case *syntax.Unset:
		return fmt.Sprintf("unset %v;", s.Target)
	case *syntax.CallSub:
		return fmt.Sprintf("call %v;", s.Sub)
	case *syntax.New:
		return fmt.Sprintf("new %s = %s;", s.Name.Text, formatExpr(s.Constructor))
	case *syntax.Do:
		return formatExpr(s.Call) + ";"
	case *syntax.Return:
		switch {
		case s.Action == nil:
			return "return;"
		case len(s.Args) == 0:
			return "return (" + s.Action.Text + ");"
		}
		return "return (" + s.Action.Text + formatArgs(s.Args) + ");"
	}
	return fmt.Sprintf("%T", stmt)
}

func formatArgs(args []syntax.Expr) string {
	var parts []string
	for _, arg := range args {
		parts = append(parts, formatExpr(arg))
	}
	return "(" + strings.Join(parts, ", ") + ")"
}

func formatExpr(expr syntax.Expr) string {
	switch x := expr.(type) {
	case *syntax.Name:
		return x.String()
	case *syntax.StringLit:
		if strings.ContainsAny(x.Value, "\"\n") {
			return `{"` + x.Value + `"}`
		}
		return `"` + x.Value + `"`
	case *syntax.NumberLit:
		s := strconv.FormatFloat(x.Value, 'f', -1, 64)
		if x.Unit != nil {
			s += x.Unit.Text
		}
		return s
	case *syntax.Paren:
		return "(" + formatExpr(x.X) + ")"
	case *syntax.Unary:
		return x.Op.Text + formatExpr(x.X)
	case *syntax.Binary:
		return formatExpr(x.X) + " " + x.Op.Text + " " + formatExpr(x.Y)
	case *syntax.Selector:
		return formatExpr(x.X) + "." + x.Name.Text
	case *syntax.Call:
		var args []syntax.Expr
		for _, arg := range x.Args {
			args = append(args, arg.Value)
		}
		return formatExpr(x.Fun) + formatArgs(args)
	}
	return fmt.Sprintf("%T", expr)
}
