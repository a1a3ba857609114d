package syntax

import "strings"

// Limits on the shape of a program. They bound the recursion of every pass.
const (
	// MaxNesting bounds blocks, parentheses and calls within each other.
	MaxNesting = 200
	// MaxOperators bounds the operators of one statement or condition.
	MaxOperators = 10_000
)

// Parse reads file and the files it includes. An error is an *Error.
//
// If all that is wrong is a missing punctuation mark in a subroutine, Parse also
// returns the tree up to there. The true cause is often a little earlier, and
// one that only a checker can name.
func Parse(file *File, loader Loader) (*Tree, error) {
	p := parser{stream: stream{loader: loader}}
	tree, err := p.parse(file)
	if err == nil && p.missing == nil {
		return tree, nil
	}
	if p.missing != nil {
		err = p.missing
	}
	// As in Varnish, a bad token or include anywhere comes before bad grammar.
	if lexical := p.drain(); lexical != nil {
		tree, err = nil, lexical
	}
	if p.unversioned {
		return nil, MissingVersion(file).Hintf("Read as VCL for Varnish 2 or 3, it has this fault:\n%v", err)
	}
	return tree, err
}

func (p *parser) parse(file *File) (_ *Tree, err error) {
	defer Catch(&err)
	p.push(file, Span{})
	p.ahead = p.next()
	p.unversioned = !p.ahead.Is("vcl")
	p.advance()
	var decls []Decl
	for p.token.Kind != EOF {
		decls = append(decls, p.decl())
	}
	return &Tree{Files: p.files, Decls: decls}, nil
}

// MissingVersion is the error for a program without a version line.
func MissingVersion(file *File) *Error {
	return Errorf(tokenAt(file, 0), "VCL version declaration missing\nStart the file with the line\n\tvcl 4.1;")
}

// parser descends recursively and panics with an *Error at the first error.
type parser struct {
	stream
	previous, token, ahead Token

	// missing is the error for the first missing mark. From there on the input seems to be over,
	// and every mark that would close an open construct seems to be present.
	missing *Error

	unversioned bool
	inSub       bool
	inCommand   bool
	nesting     int
	operators   int
}

// advance moves on and returns the token it leaves.
func (p *parser) advance() Token {
	p.previous, p.token = p.token, p.ahead
	if p.missing == nil {
		p.ahead = p.next()
	}
	return p.previous
}

func (p *parser) accept(kind Kind) bool {
	if p.token.Kind != kind {
		return false
	}
	p.advance()
	return true
}

func (p *parser) expect(kind Kind) Token {
	if p.token.Kind == kind || p.missing != nil {
		return p.advance()
	}
	err := Unexpected(p.token, kind)
	if p.previous.Kind == String && (p.token.Kind == String || p.token.Kind == Ident) ||
		p.previous.Kind == Ident && p.token.Kind == String {
		err = err.Hintf("If these are parts of one string, join them with '+'.")
	}
	if !p.inSub || kind < LeftBrace {
		panic(err)
	}
	end := len(p.token.File.Text)
	p.missing, p.token = err, Token{Span: Span{p.token.File, end, end}}
	p.ahead = p.token
	return p.advance()
}

// from returns the span from first to the last token consumed.
func (p *parser) from(first Node) Span { return first.Pos().To(p.previous.Span) }

func (p *parser) enter() {
	p.nesting++
	if p.nesting > MaxNesting {
		panic(Errorf(p.token, "Blocks or expressions are nested more than %d deep.", MaxNesting))
	}
}

func (p *parser) leave() { p.nesting-- }

func (p *parser) decl() Decl {
	switch t := p.token; {
	case t.Kind == CSource:
		return &InlineC{p.advance().Span}
	case t.Is("vcl"):
		return p.version()
	case t.Is("import"):
		return p.importDecl()
	case t.Is("acl"):
		return p.acl()
	case t.Is("backend"):
		return p.backend()
	case t.Is("probe"):
		p.advance()
		return &Probe{Span: t.Span, Name: p.newName("backend probe"), Fields: p.fields()}
	case t.Is("sub"):
		p.advance()
		p.inSub = true
		defer func() { p.inSub = false }()
		return &Sub{Span: t.Span, Name: p.newName("subroutine"), Body: p.block()}
	case t.Is("unused"):
		p.advance()
		name := p.expect(Ident)
		p.expect(Semicolon)
		return &Unused{Span: p.from(t), Name: name}
	case t.Is("director") && p.ahead.Kind == Ident:
		return p.director()
	}
	panic(NotADeclaration(p.token))
}

// NotADeclaration is the error for a token that cannot start a declaration.
func NotADeclaration(t Token) *Error {
	return Errorf(t, "Expected one of\n\t'acl', 'sub', 'backend', 'probe', 'import',  or 'vcl'\nFound: %v at", t)
}

// newName parses the name that a declaration gives to a thing.
func (p *parser) newName(what string) Token {
	first := p.expect(Ident)
	if p.token.Kind != Dot {
		return first
	}
	text := first.Text
	for p.accept(Dot) {
		text += "."
		if p.token.Kind != Ident || len(text) > maxQuotedToken {
			break
		}
		text += p.advance().Text
	}
	panic(RangeErrorf(p.from(first), "Name of %s, '%s', contains illegal character '.'", what, text))
}

func (p *parser) version() *Version {
	keyword := p.advance()
	number := p.expect(Real)
	if len(number.Text) != len("4.1") || number.Text[1] != '.' {
		panic(Errorf(number, "Don't play silly buggers with VCL version numbers"))
	}
	at := p.from(keyword)
	if number.Text != "4.0" && number.Text != "4.1" {
		panic(RangeErrorf(at, "VCL version %s not supported.", number.Text))
	}
	if !p.accept(Semicolon) {
		panic(RangeErrorf(at, "Expected 'vcl N.N;' found no semi-colon"))
	}
	return &Version{Span: p.from(keyword), Number: 40 + int(number.Text[2]-'0')}
}

func (p *parser) importDecl() *Import {
	keyword := p.advance()
	d := &Import{Module: p.expect(Ident)}
	d.Alias = d.Module
	if p.token.Is("as") {
		p.advance()
		d.Alias = p.expect(Ident)
	}
	if p.token.Kind == Ident {
		if !p.token.Is("from") {
			panic(Errorf(p.token, "Expected 'from path ...'"))
		}
		p.advance()
		d.From = new(p.expect(String))
		if p.loader.BareNames && strings.Contains(d.From.Text, "/") {
			panic(Errorf(d.From, "'import ... from path ...' is unsafe.\nAt: "))
		}
	}
	p.expect(Semicolon)
	d.Span = p.from(keyword)
	return d
}

func (p *parser) acl() *ACL {
	d := &ACL{Span: p.advance().Span, Name: p.newName("ACL")}
	for p.token.Kind == Plus || p.token.Kind == Minus {
		d.Flags = append(d.Flags, p.aclFlag())
	}
	p.expect(LeftBrace)
	for !p.accept(RightBrace) {
		var e ACLEntry
		e.Negated = p.accept(Not)
		e.Optional = p.accept(LeftParen)
		if !e.Negated {
			e.Negated = p.accept(Not)
		}
		e.Address = p.expect(String)
		if p.accept(Divide) {
			e.Mask = new(p.expect(Int))
		}
		if e.Optional {
			p.expect(RightParen)
		}
		p.expect(Semicolon)
		d.Entries = append(d.Entries, e)
	}
	return d
}

func (p *parser) aclFlag() Flag {
	flag := newFlag(p.advance(), p.advance())
	if p.accept(LeftParen) {
		if p.token.Kind != Plus && p.token.Kind != Minus {
			panic(Errorf(p.token, "Expected a flag at:"))
		}
		flag.Option = new(newFlag(p.advance(), p.advance()))
		p.expect(RightParen)
	}
	return flag
}

func (p *parser) backend() *Backend {
	d := &Backend{Span: p.advance().Span, Name: p.newName("backend")}
	switch {
	case p.token.Is("none") || p.token.Is("None"):
		p.advance()
		p.expect(Semicolon)
		d.None = true
	case p.token.Kind == LeftBrace && p.ahead.Is("set"):
		panic(Errorf(p.ahead, "NB: Backend Syntax has changed:\nRemove \"set\" and \"backend\" in front of backend fields."))
	default:
		d.Fields = p.fields()
	}
	return d
}

func (p *parser) director() *Director {
	d := &Director{Span: p.advance().Span, Name: p.newName("director"), Kind: p.expect(Ident)}
	p.expect(LeftBrace)
	for !p.accept(RightBrace) {
		if p.token.Kind == LeftBrace {
			d.Members = append(d.Members, p.fields())
		} else {
			d.Fields = append(d.Fields, p.field())
		}
	}
	return d
}

func (p *parser) fields() []Field {
	p.enter()
	defer p.leave()
	p.expect(LeftBrace)
	var fields []Field
	for !p.accept(RightBrace) {
		fields = append(fields, p.field())
	}
	return fields
}

func (p *parser) field() Field {
	p.expect(Dot)
	f := Field{Name: p.expect(Ident)}
	p.expect(Assign)
	if p.token.Kind == LeftBrace {
		f.Value, f.Nested = []Token{p.token}, true
		f.Fields = p.fields()
		return f
	}
	for {
		switch p.token.Kind {
		case Dot, RightBrace:
			if !p.unversioned {
				// The checker refuses this, unless it finds an error before it.
				f.Value = append(f.Value, p.token)
				return f
			}
			fallthrough
		case Semicolon, LeftBrace, EOF:
			f.Value = append(f.Value, p.expect(Semicolon))
			return f
		default:
			f.Value = append(f.Value, p.advance())
		}
	}
}
