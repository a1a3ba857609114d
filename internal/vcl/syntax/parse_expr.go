package syntax

// expr parses an expression. From loose to tight the levels are: ||, &&, !,
// one comparison, + and -, *, / and %, then properties and calls.
func (p *parser) expr() Expr {
	p.enter()
	defer p.leave()
	x := p.conjunction()
	for p.token.Kind == Or {
		x = p.binary(x, p.advance(), p.conjunction)
	}
	return x
}

func (p *parser) binary(x Expr, op Token, operand func() Expr) Expr {
	p.countOperator(op)
	y := operand()
	return &Binary{Span: p.from(x), Op: op, X: x, Y: y}
}

func (p *parser) countOperator(op Token) {
	p.operators++
	if p.operators > MaxOperators {
		panic(Errorf(op, "Expression has more than %d operators.", MaxOperators))
	}
}

func (p *parser) conjunction() Expr {
	x := p.negation()
	for p.token.Kind == And {
		x = p.binary(x, p.advance(), p.negation)
	}
	return x
}

func (p *parser) negation() Expr {
	if p.token.Kind != Not {
		return p.comparison()
	}
	op := p.advance()
	return &Unary{Op: op, X: p.comparison(), Span: p.from(op)}
}

func (p *parser) comparison() Expr {
	x := p.sum()
	if p.token.Kind.IsComparison() {
		x = p.binary(x, p.advance(), p.sum)
	}
	return x
}

func (p *parser) sum() Expr {
	x := p.product()
	for {
		switch kind := p.token.Kind; {
		case kind == Plus || kind == Minus:
			x = p.binary(x, p.advance(), p.product)
		case (kind == String || kind == Ident) && (p.unversioned || p.inCommand):
			x = p.binary(x, Token{Span: p.token.Span, Kind: Juxtapose}, p.product)
		default:
			return x
		}
	}
}

func (p *parser) product() Expr {
	operand := func() Expr { return p.postfix(p.primary()) }
	x := operand()
	for p.token.Kind == Times || p.token.Kind == Divide || p.token.Kind == Modulo {
		x = p.binary(x, p.advance(), operand)
	}
	return x
}

func (p *parser) postfix(x Expr) Expr {
	for {
		switch x.(type) {
		case *Name, *Selector:
			if p.token.Kind == LeftParen {
				x = p.call(x)
			}
		}
		if p.token.Kind != Dot {
			return x
		}
		p.countOperator(p.advance())
		x = &Selector{X: x, Name: p.expect(Ident), Span: p.from(x)}
	}
}

func (p *parser) call(fun Expr) *Call {
	c := &Call{Fun: fun}
	p.expect(LeftParen)
	// After an argument, Varnish expects a comma for a module's function only.
	name, ok := fun.(*Name)
	isOwn := ok && len(name.Parts) == 1
	for p.token.Kind != RightParen && p.missing == nil {
		var arg Arg
		if p.token.Kind == Ident && p.ahead.Kind == Assign {
			arg.Name = new(p.advance())
			p.advance()
		}
		arg.Value = p.expr()
		c.Args = append(c.Args, arg)
		if p.token.Kind == RightParen || isOwn && p.token.Kind != Comma {
			break
		}
		p.expect(Comma)
	}
	p.expect(RightParen)
	c.Span = p.from(fun)
	return c
}

func (p *parser) primary() Expr {
	switch t := p.token; t.Kind {
	case Ident:
		return p.name()
	case String:
		return &StringLit{p.advance().Span, t.Text}
	case Blob:
		return &BlobLit{p.advance().Span, t.Text}
	case Int, Real:
		return p.number()
	case LeftParen:
		p.advance()
		x := p.expr()
		p.expect(RightParen)
		return &Paren{p.from(t), x}
	case Minus:
		p.advance()
		if p.token.Kind == Int || p.token.Kind == Real {
			n := p.number()
			n.Span, n.Value = p.from(t), -n.Value
			return n
		}
		// As in Varnish, this minus applies to all that follows: -a + b is -(a + b).
		return &Unary{Op: t, X: p.expr(), Span: p.from(t)}
	default:
		p.skipOperand()
		return &Missing{t}
	}
}

// skipOperand moves past what should have been an operand. The error is left to
// the checker, which can say what type of value belongs there.
func (p *parser) skipOperand() {
	for open := 0; ; p.advance() {
		switch p.token.Kind {
		case LeftParen:
			open++
		case RightParen:
			open--
			if open < 0 {
				return
			}
		case Semicolon, LeftBrace, RightBrace, EOF:
			return
		default:
		}
	}
}

func (p *parser) number() *NumberLit {
	n := p.bareNumber()
	if p.token.Kind == Ident {
		n.Unit = new(p.advance())
		n.Span = p.from(n)
	}
	return n
}

func (p *parser) bareNumber() *NumberLit {
	t := p.advance()
	return &NumberLit{Span: t.Span, Value: t.Number(), Real: t.Kind == Real}
}

func (p *parser) name() *Name {
	first := p.expect(Ident)
	n := &Name{Parts: append(make([]Token, 0, 3), first)}
	for p.token.Kind == Dot {
		p.countOperator(p.advance())
		if p.token.Kind == String {
			n.Parts = append(n.Parts, p.advance())
		} else {
			n.Parts = append(n.Parts, p.expect(Ident))
		}
	}
	n.Span = p.from(first)
	return n
}
