// Package syntax turns VCL source into a tree.
//
// It knows the grammar and nothing about names or types. The grammar includes
// the forms of Varnish 2 and 3 (Command, Director and the Juxtapose operator),
// which a later pass either lowers or refuses. Includes are expanded token by
// token, so one may appear anywhere.
//
// A tree points into the text of its files and belongs to the caller, who may
// rewrite it. Every node has a Span, and a node made by a rewrite should borrow
// the Span of the text it stands for.
package syntax

import "strings"

// Tree is a parsed program.
type Tree struct {
	// Files holds the main file, then the included ones in reading order.
	Files []*File
	Decls []Decl
}

// Versioned reports whether the program opens with a version line.
func (t *Tree) Versioned() bool {
	if len(t.Decls) == 0 {
		return false
	}
	_, ok := t.Decls[0].(*Version)
	return ok
}

// Node is any part of a tree.
type Node interface {
	Pos() Span
}

// Decl is a top-level declaration.
type Decl interface {
	Node
	decl()
}

// Stmt is a statement.
type Stmt interface {
	Node
	stmt()
}

// Expr is an expression.
type Expr interface {
	Node
	expr()
}

// Declarations.
type (
	// Version is "vcl 4.1;".
	Version struct {
		Span
		Number int // 40 or 41
	}

	// Import is `import Module [as Alias] [from "From"];`.
	Import struct {
		Span
		Module Token
		Alias  Token  // equal to Module without "as"
		From   *Token // nil without "from"
	}

	// ACL is "acl Name [+flag] { Entries }".
	ACL struct {
		Span
		Name    Token
		Flags   []Flag
		Entries []ACLEntry
	}

	// Backend is "backend Name { Fields }" or "backend Name none;".
	Backend struct {
		Span
		Name   Token
		None   bool
		Fields []Field
	}

	// Probe is "probe Name { Fields }".
	Probe struct {
		Span
		Name   Token
		Fields []Field
	}

	// Director is the old "director Name Kind { Fields { Member } ... }".
	Director struct {
		Span
		Name, Kind Token
		Fields     []Field
		Members    [][]Field
	}

	// Sub is "sub Name { ... }".
	Sub struct {
		Span
		Name Token
		Body *Block
	}

	// Unused is "unused Name;".
	Unused struct {
		Span
		Name Token
	}

	// InlineC is "C{ ... }C", as a declaration or as a statement.
	InlineC struct{ Span }
)

// Flag is "+Name" or "-Name", or in an ACL "+Name(Option)".
type Flag struct {
	Name   Token
	On     bool
	Option *Flag
}

// ACLEntry is `[!] "Address"[/Mask];`, in parentheses if Optional.
type ACLEntry struct {
	Negated, Optional bool
	Address           Token
	Mask              *Token
}

// Field is ".Name = Value;" or ".Name = { Fields }". What a value may hold
// depends on the name, so it is left as tokens.
type Field struct {
	Name   Token
	Value  []Token // ends with the semicolon, or what stands in its place; only "{" if Nested
	Nested bool
	Fields []Field
}

// Statements.
type (
	// Block is "{ Stmts }".
	Block struct {
		Span
		Stmts []Stmt
		End   Span // the closing brace; it has no File in a block that a rewrite made
	}

	// If is an if statement with all its else-if branches.
	If struct {
		Span
		Branches []Branch
		Else     *Block // may be nil
	}

	// Set is "set Target Op Value;".
	Set struct {
		Span
		Target *Name
		Op     Token // Assign, AddAssign, SubAssign, MulAssign or DivAssign
		Value  Expr
	}

	// Unset is "unset Target;".
	Unset struct {
		Span
		Target *Name
	}

	// CallSub is "call Sub;".
	CallSub struct {
		Span
		Sub *Name
	}

	// Return is "return;", "return (Action);" or "return (Action(Args));".
	Return struct {
		Span
		Action *Token // nil in the first form
		Args   []Expr
	}

	// New is "new Name = Constructor;".
	New struct {
		Span
		Name        Token
		Constructor *Call
	}

	// Do is a call made for its effect, such as "ban(...);" or "std.log(...);".
	Do struct {
		Span
		Call *Call
	}

	// Command is a name and arguments without parentheses, which no statement
	// of VCL 4 is: `error 404 "text";`, "remove req.http.x;", "purge;", "esi;",
	// `synthetic "text";`. Only error can have two arguments.
	Command struct {
		Span
		Name *Name
		Args []Expr
	}
)

// Branch is one condition of an If and what it guards.
type Branch struct {
	Cond Expr
	Body *Block
}

// Expressions.
type (
	// Name is a dotted name. It may end in properties or a method, as in
	// req.url.lower: only the checker can tell where the variable ends.
	Name struct {
		Span
		Parts []Token // Ident, or String for a quoted header name
	}

	// StringLit is a string in any of its three forms.
	StringLit struct {
		Span
		Value string
	}

	// BlobLit is ":base64:".
	BlobLit struct {
		Span
		Value string // decoded
	}

	// NumberLit is a number with its sign and, for durations and sizes, its unit.
	NumberLit struct {
		Span
		Value float64 // exact for integers, which have at most 15 digits
		Real  bool    // written with a decimal point
		Unit  *Token
	}

	// Missing stands for an operand that is not there. The token is what was
	// found in its place.
	Missing struct{ Token }

	// Paren is "(X)".
	Paren struct {
		Span
		X Expr
	}

	// Unary is "!X" or "-X".
	Unary struct {
		Span
		Op Token
		X  Expr
	}

	// Binary is "X Op Y".
	Binary struct {
		Span
		Op   Token
		X, Y Expr
	}

	// Selector is "X.Name" where X is not a Name.
	Selector struct {
		Span
		X    Expr
		Name Token
	}

	// Call is "Fun(Args)", where Fun is a Name or a Selector.
	Call struct {
		Span
		Fun  Expr
		Args []Arg
	}
)

// Arg is an argument of a Call.
type Arg struct {
	Name  *Token // nil if positional
	Value Expr
}

// NewName makes the Name for a dotted string, for passes that rewrite a tree.
func NewName(at Span, dotted string) *Name {
	name := &Name{Span: at}
	for part := range strings.SplitSeq(dotted, ".") {
		name.Parts = append(name.Parts, Token{Span: at, Kind: Ident, Text: part})
	}
	return name
}

// String returns the name with its dots.
func (n *Name) String() string {
	var b strings.Builder
	for i, part := range n.Parts {
		if i > 0 {
			b.WriteByte('.')
		}
		if part.Kind == String {
			b.WriteString(`"` + part.Text + `"`)
		} else {
			b.WriteString(part.Text)
		}
	}
	return b.String()
}

func (*Version) decl()  {}
func (*Import) decl()   {}
func (*ACL) decl()      {}
func (*Backend) decl()  {}
func (*Probe) decl()    {}
func (*Director) decl() {}
func (*Sub) decl()      {}
func (*Unused) decl()   {}
func (*InlineC) decl()  {}

func (*InlineC) stmt() {}
func (*Block) stmt()   {}
func (*If) stmt()      {}
func (*Set) stmt()     {}
func (*Unset) stmt()   {}
func (*CallSub) stmt() {}
func (*Return) stmt()  {}
func (*New) stmt()     {}
func (*Do) stmt()      {}
func (*Command) stmt() {}

func (*Name) expr()      {}
func (*StringLit) expr() {}
func (*BlobLit) expr()   {}
func (*NumberLit) expr() {}
func (*Missing) expr()   {}
func (*Paren) expr()     {}
func (*Unary) expr()     {}
func (*Binary) expr()    {}
func (*Selector) expr()  {}
func (*Call) expr()      {}
