package syntax

import "strings"

func (p *parser) block() *Block {
	p.enter()
	defer p.leave()
	b := &Block{Span: p.expect(LeftBrace).Span}
	for p.missing == nil && p.token.Kind != RightBrace {
		if p.token.Kind == EOF {
			panic(Errorf(b, "End of input while in compound statement"))
		}
		b.Stmts = append(b.Stmts, p.stmt())
	}
	b.End = p.token.Span
	p.accept(RightBrace)
	return b
}

func (p *parser) stmt() Stmt {
	p.operators = 0
	switch p.token.Kind {
	case LeftBrace:
		return p.block()
	case CSource:
		return &InlineC{p.advance().Span}
	case Ident:
	default:
		panic(Errorf(p.token, "Expected an action, 'if', '{' or '}'"))
	}
	if strings.EqualFold(p.token.Text, "if") {
		return p.ifStmt()
	}
	s := p.simpleStmt()
	p.expect(Semicolon)
	return s
}

func (p *parser) simpleStmt() Stmt {
	first := p.token
	// The words that start statements are symbols to Varnish, and so have no case.
	switch strings.ToLower(first.Text) {
	case "set":
		p.advance()
		s := &Set{Target: p.name(), Op: p.token}
		if k := s.Op.Kind; k != Assign && (k < AddAssign || k > DivAssign) {
			panic(Unexpected(s.Op, Assign))
		}
		p.advance()
		s.Value = p.expr()
		s.Span = p.from(first)
		return s
	case "unset":
		p.advance()
		return &Unset{Target: p.name(), Span: p.from(first)}
	case "call":
		p.advance()
		return &CallSub{Sub: p.name(), Span: p.from(first)}
	case "return":
		return p.returnStmt()
	case "new":
		p.advance()
		name := p.newName("VCL object")
		p.expect(Assign)
		return &New{Name: name, Constructor: p.call(p.name()), Span: p.from(first)}
	}
	name := p.name()
	if p.token.Kind != LeftParen {
		return p.command(name)
	}
	x := p.postfix(name)
	call, ok := x.(*Call)
	if !ok {
		panic(Unexpected(p.token, LeftParen))
	}
	return &Do{Span: call.Span, Call: call}
}

func (p *parser) ifStmt() *If {
	s := &If{Span: p.advance().Span}
	for {
		p.operators = 0
		p.expect(LeftParen)
		cond := p.expr()
		p.expect(RightParen)
		s.Branches = append(s.Branches, Branch{cond, p.block()})

		switch t := p.token; {
		case t.Is("elseif"), t.Is("elsif"), t.Is("elif"):
		case !t.Is("else"):
			return s
		case p.ahead.Is("if"):
			p.advance()
		case p.ahead.Kind == LeftBrace:
			p.advance()
			s.Else = p.block()
			return s
		default:
			panic(Errorf(p.ahead, "'else' must be followed by 'if' or '{'"))
		}
		p.advance()
	}
}

func (p *parser) returnStmt() *Return {
	s := &Return{Span: p.advance().Span}
	if p.token.Kind == Semicolon {
		return s
	}
	p.expect(LeftParen)
	s.Action = new(p.expect(Ident))
	if p.accept(LeftParen) {
		for more := true; more; more = p.accept(Comma) {
			s.Args = append(s.Args, p.expr())
		}
		p.expect(RightParen)
	}
	p.expect(RightParen)
	s.Span = p.from(s)
	return s
}

func (p *parser) command(name *Name) *Command {
	p.inCommand = true
	defer func() { p.inCommand = false }()
	s := &Command{Name: name}
	if name.String() == "error" && p.token.Kind != Semicolon {
		// The status is parsed alone, or the text would pass for its unit.
		if p.token.Kind == Int {
			s.Args = append(s.Args, p.bareNumber())
		} else {
			s.Args = append(s.Args, p.postfix(p.primary()))
		}
		p.accept(Comma)
	}
	switch p.token.Kind {
	case Ident, String, Int, Real, LeftParen:
		s.Args = append(s.Args, p.expr())
	default:
	}
	if p.token.Kind != Semicolon && !p.unversioned {
		// Whatever follows, the checker's verdict on the name says more.
		for p.token.Kind != Semicolon && p.token.Kind != RightBrace && p.token.Kind != EOF {
			p.advance()
		}
	}
	s.Span = p.from(name)
	return s
}
