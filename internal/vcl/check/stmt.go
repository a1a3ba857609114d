package check

import (
	"slices"
	"strings"

	"cached/internal/txn"
	"cached/internal/vcl/syntax"
	"cached/vmod"
)

// appendBlock checks a block. VCL has no scopes, so nested blocks are flattened.
func (c *checker) appendBlock(body []Stmt, b *syntax.Block) []Stmt {
	body = c.tracer.appendPoint(body, b, 0)
	for i, s := range b.Stmts {
		if inner, ok := s.(*syntax.Block); ok {
			body = c.appendBlock(body, inner)
		} else {
			body = append(body, c.stmt(s))
			c.current.size++
		}
		if _, ok := s.(*syntax.If); ok {
			body = c.tracer.appendPoint(body, b, i+1)
		}
	}
	return body
}

func (c *checker) stmt(s syntax.Stmt) Stmt {
	switch s := s.(type) {
	case *syntax.If:
		return c.ifStmt(s)
	case *syntax.Set:
		return c.set(s)
	case *syntax.Unset:
		return c.unset(s)
	case *syntax.CallSub:
		return c.callSub(s)
	case *syntax.Return:
		return c.returnStmt(s)
	case *syntax.New:
		return c.newStmt(s)
	case *syntax.Do:
		return c.do(s.Call)
	case *syntax.Command:
		panic(c.refuseCommand(s.Name))
	default:
		panic(syntax.Errorf(s, "Inline-C not allowed").
			Hintf("There is no C compiler here, and skipping this code would change what the subroutine does."))
	}
}

func (c *checker) ifStmt(s *syntax.If) Stmt {
	checked := new(If)
	c.current.size += len(s.Branches) - 1
	for _, b := range s.Branches {
		checked.Branches = append(checked.Branches, Branch{c.exprAs(b.Cond, KindBool), c.appendBlock(nil, b.Body), b.Cond.Pos()})
	}
	if s.Else != nil {
		checked.Else = c.appendBlock(nil, s.Else)
	}
	return checked
}

// target is a variable or a header that a statement changes.
type target struct {
	Variable
	index  int
	header txn.HeaderRef
}

func (c *checker) target(name *syntax.Name, next syntax.Kind) target {
	sym, rest := c.longestSymbol(name)
	if sym == nil {
		panic(c.notFound(name))
	}
	t := target{Variable: c.env.Variables[sym.variable], index: sym.variable}
	isHeader := sym.kind == symbolHeaders && len(rest) > 0
	if isHeader {
		t.header, rest = c.headerRef(sym, rest[0]), rest[1:]
	}
	switch {
	case len(rest) > 0 && rest[0].Kind == syntax.String:
		panic(syntax.Unexpected(name.Parts[len(name.Parts)-len(rest)-1].Following(), next))
	case len(rest) > 0:
		panic(c.notFound(name))
	case sym.kind != symbolVar && !isHeader:
		panic(c.misused(name, sym, symbolVar))
	case sym.value != nil:
		return target{Variable: Variable{Kind: sym.value.Kind(), Read: vmod.AllSubs}}
	}
	return t
}

func (c *checker) protectFraming(t target, at syntax.Node, refusal string) {
	if name := t.header.Name; c.env.ProtectFraming && (strings.EqualFold(name, "Content-Length") || strings.EqualFold(name, "Transfer-Encoding")) {
		panic(syntax.RangeErrorf(at, "%s", refusal).
			Hintf("%s always describes the body, so remove this statement. To send no body, write: unset bereq.body;", name))
	}
}

// compoundOps maps each compound assignment to its operator.
var compoundOps = map[syntax.Kind]syntax.Kind{
	syntax.AddAssign: syntax.Plus, syntax.SubAssign: syntax.Minus,
	syntax.MulAssign: syntax.Times, syntax.DivAssign: syntax.Divide,
}

func (c *checker) set(s *syntax.Set) Stmt {
	t := c.target(s.Target, syntax.Assign)
	c.protectFraming(t, s.Target, "Variable is read only.")
	c.note(use{at: s.Target.Span, access: writing, allowed: t.Write, readable: t.Read})
	op, compound := compoundOps[s.Op.Kind]
	old := Expr(&Var{typed{t.Kind}, t.index})
	if t.Kind == KindHeader {
		old = &Header{typed{KindString}, t.header}
	}

	var value Expr
	switch kind := old.Kind(); {
	case kind == KindBody && (!compound || op == syntax.Plus):
		return &SetBody{Append: compound, Value: c.exprAs(s.Value, KindBody)}
	case !compound:
		value = c.exprAs(s.Value, kind)
	case kind == KindString && op == syntax.Plus:
		value = concat(old, c.exprAs(s.Value, kind))
	case kind == KindInt:
		value = &Arithmetic{typed{kind}, op, old, c.exprAs(s.Value, kind)}
	case kind != KindDuration && kind != KindTime:
		panic(syntax.Unexpected(s.Op, syntax.Assign))
	case op == syntax.Plus || op == syntax.Minus:
		value = &Arithmetic{typed{kind}, op, old, c.exprAs(s.Value, KindDuration)}
	default:
		value = &Arithmetic{typed{kind}, op, old, c.exprAs(s.Value, KindReal)}
	}
	if t.Kind == KindHeader {
		return &SetHeader{t.header, value}
	}
	c.program.UsesESI = c.program.UsesESI || t.Name == "beresp.do_esi" || t.Name == "beresp.filters"
	return &Set{t.index, value, s.Pos()}
}

func (c *checker) unset(s *syntax.Unset) Stmt {
	t := c.target(s.Target, syntax.Semicolon)
	c.protectFraming(t, s.Target, "Variable cannot be unset.")
	if t.Unset == 0 {
		panic(syntax.RangeErrorf(s.Target, "Variable cannot be unset."))
	}
	c.note(use{at: s.Target.Span, access: unsetting, allowed: t.Unset})
	if t.Kind == KindHeader {
		return &UnsetHeader{t.header}
	}
	return &Unset{t.index}
}

func (c *checker) callSub(s *syntax.CallSub) Stmt {
	name := s.Sub.Parts[0]
	other, _ := c.longestSymbol(s.Sub)
	if len(s.Sub.Parts) > 1 || other != nil && other.kind != symbolSub && c.program.Version >= 41 {
		panic(syntax.RangeErrorf(s.Sub, "Expression has type %s, expected SUB", typeName(c.expr(s.Sub, KindVoid))))
	}
	sym := c.lookupKind(name, symbolSub)
	if sym == nil {
		sym = c.addSub(name)
	}
	sym.markUsed(name)
	c.current.calls = append(c.current.calls, callUse{name.Span, c.current, sym.sub})
	return &CallSub{sym.sub}
}

func (c *checker) returnStmt(s *syntax.Return) Stmt {
	if s.Action == nil {
		if _, isEntry := c.entryOf(c.current); isEntry {
			panic(syntax.Unexpected(s.Following(), syntax.LeftParen).Hintf("A built-in subroutine must return an action."))
		}
		return &Return{Action: txn.Continue}
	}
	r := &Return{Action: actionNamed(*s.Action), At: s.Pos()}
	c.current.returns = append(c.current.returns, returnUse{s.Action.Span, r.Action})
	if len(s.Args) == 0 {
		if r.Action == txn.ActionSynth || r.Action == txn.ActionVCL {
			panic(syntax.Errorf(s.Action.Following(), "Missing argument."))
		}
		return r
	}
	used := 1
	switch r.Action {
	case txn.ActionSynth, txn.ActionError:
		r.Status = c.exprAs(s.Args[0], KindInt)
		if len(s.Args) > 1 {
			r.Text, used = c.exprAs(s.Args[1], KindString), 2
		}
	case txn.ActionFail:
		r.Text = c.exprAs(s.Args[0], KindString)
	case txn.ActionPass:
		r.TTL = c.exprAs(s.Args[0], KindDuration)
	case txn.ActionVCL:
		r.Label = c.label(s.Args[0])
	default:
		panic(syntax.Errorf(s.Action.Following(), "Arguments not allowed."))
	}
	if len(s.Args) > used {
		panic(syntax.Unexpected(s.Args[used-1].Pos().Following(), syntax.RightParen))
	}
	return r
}

func actionNamed(name syntax.Token) txn.Action {
	var names []string
	for action := txn.Continue + 1; action < txn.NumActions; action++ {
		if name.Text == action.String() {
			return action
		}
		names = append(names, action.String())
	}
	panic(suggest(syntax.Errorf(name, "Expected return action name."), name.Text, names))
}

func (c *checker) label(x syntax.Expr) string {
	name, ok := x.(*syntax.Name)
	if !ok {
		panic(syntax.Unexpected(x.Pos().First(), syntax.Ident))
	}
	text := name.String()
	i := slices.Index(c.env.Labels, text)
	if i < 0 {
		i = slices.IndexFunc(c.env.Labels, func(label string) bool { return strings.EqualFold(label, text) })
	}
	if i < 0 {
		if sym := c.lookup(text); sym != nil && c.program.Version >= 41 {
			panic(wrongKind(name, text, sym, "vcl"))
		}
		panic(suggest(syntax.RangeErrorf(name, "Symbol not found: '%s'\nAt: ", text), text, c.env.Labels).
			Hintf("A label must be made with vcl.label before a VCL that uses it is loaded."))
	}
	label := c.env.Labels[i]
	if !slices.Contains(c.program.Labels, label) {
		c.program.Labels = append(c.program.Labels, label)
	}
	return label
}

func (c *checker) newStmt(s *syntax.New) Stmt {
	c.note(use{at: s.First().Span, access: acting, allowed: vmod.SubInit})
	object := c.define(s.Name, symbolInstance).value.(*objectRef).object
	name := s.Constructor.Fun.(*syntax.Name)
	sym, rest := c.longestSymbol(name)
	switch {
	case sym != nil && len(rest) == 0:
		panic(c.misused(name, sym, "object"))
	case sym == nil || sym.kind != symbolModule || len(rest) > 1:
		panic(c.notFound(name))
	}
	class := findClass(sym.module, rest[0].Text)
	if class == nil {
		if findFunction(sym.module.Functions, rest[0].Text) != nil {
			panic(c.misused(name, &symbol{kind: symbolFunc}, "object"))
		}
		panic(c.notFound(name))
	}
	object.Class, object.module = class, sym.module.Name
	c.program.Objects = append(c.program.Objects, object)
	return &New{c.bind(&class.Constructor, object, s.Constructor)}
}

// do checks a call that stands as a statement.
func (c *checker) do(call *syntax.Call) Stmt {
	name := leftmostName(call)
	sym, rest := c.longestSymbol(name)
	switch {
	case sym != nil && (sym.kind == symbolModule || sym.kind == symbolInstance):
		return &Do{c.call(call, KindVoid, true)}
	case sym == nil || sym.kind != symbolAction || len(rest) > 0:
		panic(c.refuseCommand(name))
	case call.Fun != name:
		panic(syntax.Errorf(call.Fun, "The action '%s' has no value to take a property of.", sym.name))
	}
	value := c.exprAs(positional(call, 1)[0], KindString)
	switch sym.name {
	case "hash_data":
		c.note(use{at: name.Span, access: acting, allowed: vmod.SubHash})
		return &HashData{value}
	case "synthetic":
		c.note(use{at: name.Span, access: acting, allowed: vmod.SubSynth | vmod.SubBackendError})
		return &Synthetic{value}
	default: // The other actions have a syntax of their own.
		return &Ban{value}
	}
}

func leftmostName(x syntax.Expr) *syntax.Name {
	for {
		switch outer := x.(type) {
		case *syntax.Call:
			x = outer.Fun
		case *syntax.Selector:
			x = outer.X
		default:
			return x.(*syntax.Name)
		}
	}
}

// refuseCommand explains why a statement cannot start with name as it does.
func (c *checker) refuseCommand(name *syntax.Name) *syntax.Error {
	sym, rest := c.longestSymbol(name)
	switch {
	case sym == nil:
		return c.notFound(name).Hintf("Symbol not found. No statement starts with it.")
	case sym.kind == symbolInstance && len(rest) == 0:
		return syntax.Unexpected(name.Following(), syntax.Dot)
	case sym.kind == symbolAction:
		return syntax.Unexpected(name.Parts[0].Following(), syntax.LeftParen).Hintf("It is written: %s(...);", sym.name)
	case sym.kind == symbolInstance, sym.kind == symbolModule && len(rest) > 0:
		c.callee(name, KindVoid)
		return syntax.Unexpected(name.Following(), syntax.LeftParen)
	}
	err := syntax.RangeErrorf(name, "Symbol cannot be used here.")
	switch sym.kind {
	case symbolSub:
		return err.Hintf("To run it, write: call %s;", sym.name)
	case symbolVar, symbolHeaders:
		return err.Hintf("To change it, write: set %v = ...;", name)
	default:
		return suggest(err, name.String(), nil)
	}
}
