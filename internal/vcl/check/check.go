// Package check turns a syntax tree into a checked tree: it resolves names,
// infers types, compiles regular expressions and follows the call graph to see
// that each built-in subroutine uses only what it may.
//
// Declarations are read once, in order, as Varnish reads them, and an expression
// is checked knowing the type its place wants. That is what makes "10" an INT
// here and a REAL there, and a string an IP or a REGEX. Names have no case.
//
// The first error ends the pass. Inside the package it travels as a panic with a
// *syntax.Error, which Check returns. Host names in backends, ACLs and IP
// constants are looked up; nothing else outside the process is touched.
package check

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"cached/internal/backend"
	"cached/internal/base/regex"
	"cached/internal/txn"
	"cached/internal/vcl/syntax"
	"cached/internal/wire/endpoint"
	"cached/vmod"
)

const (
	// LookupTimeout bounds the search for one host name.
	LookupTimeout = 10 * time.Second
	// briefLookupTimeout takes its place for a name that may resolve later, so that a
	// silent name server does not hold up the start.
	briefLookupTimeout = 2 * time.Second
	maxWarnings        = 100
)

const resolveLaterHint = "If the name will exist later, the parameter resolve_later=on lets the VCL load without it."

// Env is what exists before a program declares anything.
type Env struct {
	Variables  []Variable
	Properties []Property
	// Modules makes each module that can be imported, by name.
	Modules map[string]func() *vmod.Module
	Stores  []string
	Labels  []string
	// RefuseMisplacedCalls holds each function of a module to the subroutines that it is meant for.
	RefuseMisplacedCalls bool
	// AllowUnused makes a declaration that nothing refers to a mere warning.
	AllowUnused bool
	// Resolver looks up host names. Nil means the system's.
	Resolver endpoint.Resolver
	// ResolveLater makes it a mere warning that a name in a backend or an ACL does not resolve.
	ResolveLater bool
	// FoldACLs is what an ACL without +fold or -fold does.
	FoldACLs bool
	// ProtectFraming refuses to set or unset Content-Length and Transfer-Encoding.
	ProtectFraming bool
}

// Variable is the type of a variable and the rules for its use.
type Variable struct {
	// Name ends in ".http" for a set of headers, whose Kind is HEADER.
	Name               string
	Kind               vmod.Kind
	Read, Write, Unset vmod.Subs
	// Absent keeps the row's place in a table that has another of its name, for another profile.
	Absent bool
	// Version is the only syntax, 40 or 41, that has the variable; 0 means both.
	Version int
	Owner   txn.Owner // of a set of headers
}

// Property is what a dot selects from a value of some type. The function's one
// parameter is that value.
type Property struct {
	vmod.Function
	// IsMethod says that the name is followed by "()".
	IsMethod bool
}

type checker struct {
	env     Env
	program Program

	symbols  map[string][]*symbol // by lower-case name; several only in VCL 4.0
	declared []*symbol            // the program's own, in order
	subs     []*Sub
	current  *Sub
	tracer   tracer
	excused  []syntax.Token // by "unused"

	modules  map[string]*vmod.Module
	patterns map[string]*regex.Regexp
	// headerNames holds the first spelling of each header, which Varnish uses throughout.
	headerNames map[txn.HeaderRef]string

	firstBackend *symbol
	defaultProbe *backend.Probe
}

// Check checks a program followed by the built-in VCL. An error is a *syntax.Error.
func Check(tree, builtin *syntax.Tree, env Env) (_ *Program, err error) {
	defer syntax.Catch(&err)
	if !tree.Versioned() {
		return nil, syntax.MissingVersion(tree.Files[0])
	}
	c := newChecker(tree, builtin, env)
	for _, d := range slices.Concat(tree.Decls, builtin.Decls) {
		c.decl(d)
	}
	c.chooseDefaults()
	c.excuseUnused()
	c.checkReferences()
	c.checkCallGraph()
	if c.program.Default == nil {
		return nil, syntax.Errorf(syntax.Span{}, "No backends or directors found in VCL program, at least one is necessary.").
			Hintf(`If it needs none, declare "backend default none;".`)
	}
	return &c.program, nil
}

// FirstError is for a tree that ends at a syntax error. It returns an error of
// the declarations that does not lie beyond that error, or else the error.
func FirstError(partial, builtin *syntax.Tree, env Env, syntaxErr error) (err error) {
	defer func() {
		first, found := errors.AsType[*syntax.Error](err)
		limit, _ := errors.AsType[*syntax.Error](syntaxErr)
		if !found || first.At.File == limit.At.File && first.At.Start > limit.At.Start {
			err = syntaxErr
		}
	}()
	defer syntax.Catch(&err)
	c := newChecker(partial, builtin, env)
	for _, d := range partial.Decls {
		c.decl(d)
	}
	return nil
}

func newChecker(tree, builtin *syntax.Tree, env Env) *checker {
	c := &checker{
		env:         env,
		tracer:      tracer{files: slices.Concat(tree.Files, builtin.Files)},
		program:     Program{Version: tree.Decls[0].(*syntax.Version).Number},
		modules:     map[string]*vmod.Module{},
		patterns:    map[string]*regex.Regexp{},
		headerNames: map[txn.HeaderRef]string{},
	}
	c.predeclare(builtin)
	return c
}

func (c *checker) warnf(at syntax.Node, format string, args ...any) {
	if len(c.program.Warnings) <= maxWarnings {
		c.warn(syntax.Errorf(at, format, args...))
	}
}

func (c *checker) warn(warning *syntax.Error) {
	switch n := len(c.program.Warnings); {
	case n < maxWarnings:
		c.program.Warnings = append(c.program.Warnings, warning.Hintf("(That was just a warning)").Error())
	case n == maxWarnings:
		c.program.Warnings = append(c.program.Warnings, "Further warnings are not shown.")
	}
}

func (c *checker) decl(d syntax.Decl) {
	switch d := d.(type) {
	case *syntax.Version:
		if d.Number > c.program.Version {
			panic(syntax.RangeErrorf(d, "VCL version %s higher than the top level version %s",
				versionText(d.Number), versionText(c.program.Version)))
		}
	case *syntax.Import:
		c.importDecl(d)
	case *syntax.ACL:
		c.aclDecl(d)
	case *syntax.Backend:
		c.backendDecl(d)
	case *syntax.Probe:
		c.probeDecl(d)
	case *syntax.Sub:
		c.subDecl(d)
	case *syntax.Unused:
		c.excused = append(c.excused, d.Name)
	case *syntax.InlineC:
		c.warnf(d, "Inline C is skipped: this VCL is run without a C compiler.")
	case *syntax.Director:
		panic(syntax.NotADeclaration(d.First()).Hintf(
			"Since VCL 4.0 a director is made in vcl_init: import directors; new %s = directors.round_robin();", d.Name.Text))
	}
}

func versionText(version int) string { return fmt.Sprintf("%d.%d", version/10, version%10) }

func (c *checker) importDecl(d *syntax.Import) {
	c.refuseReservedPrefix(d.Alias)
	existing := c.lookupKind(d.Alias, symbolModule)
	module := c.modules[d.Module.Text]
	if module == nil {
		newModule, ok := c.env.Modules[d.Module.Text]
		if !ok {
			names := sortedKeys(c.env.Modules)
			panic(suggest(syntax.Errorf(d.Module, "Could not find VMOD %s", d.Module.Text), d.Module.Text, names).
				Hintf("Modules are built in. These exist: %s.\nModules written in C cannot be loaded. To add one in Go, see docs/writing-modules.md.", strings.Join(names, ", ")))
		}
		module = newModule()
		c.modules[d.Module.Text] = module
		c.program.Modules = append(c.program.Modules, module)
	}
	if d.From != nil {
		c.warnf(d.From, "The path is ignored: module %s is built in.", module.Name)
	}
	switch {
	case existing == nil:
		c.add(&symbol{name: d.Alias.Text, kind: symbolModule, module: module, defined: d.Span, exempt: true})
	case existing.module != module:
		panic(syntax.RangeErrorf(d, "Another module already imported as %s.", d.Alias.Text))
	}
}

func (c *checker) subDecl(d *syntax.Sub) {
	sym := c.lookupKind(d.Name, symbolSub)
	if hasReservedPrefix(d.Name.Text) && (sym == nil || !sym.sub.builtin) {
		var names []string
		for _, sub := range c.subs {
			if sub.builtin {
				names = append(names, strings.ToLower(sub.name.Text))
			}
		}
		err := syntax.Errorf(d.Name, "The names 'vcl_*' are reserved for subroutines.")
		panic(suggest(err, d.Name.Text, names).Hintf("Valid vcl_* subroutines are:\n\t%s", strings.Join(names, "\n\t")))
	}
	switch {
	case sym == nil:
		sym = c.addSub(d.Name)
	case sym.isDefined() && !sym.sub.builtin:
		panic(syntax.Errorf(d.Name, "Subroutine '%s' redefined", sym.name).Notef(sym.defined, "Previously defined here:"))
	}
	if !sym.isDefined() {
		sym.defined, sym.sub.name = d.Name.Span, d.Name
	}
	c.current = sym.sub
	c.current.Body = c.appendBlock(c.current.Body, d.Body)
}

func (c *checker) addSub(name syntax.Token) *symbol {
	sub := &Sub{name: name}
	c.subs = append(c.subs, sub)
	return c.add(&symbol{name: name.Text, kind: symbolSub, sub: sub})
}

// entryOf returns the step of the proxy at which sub runs, if it is one.
func (c *checker) entryOf(sub *Sub) (txn.Sub, bool) {
	i := slices.Index(c.program.Entries[:], sub)
	return txn.Sub(i), i >= 0 //nolint:gosec // An index of Entries.
}

func (c *checker) resolve(e endpoint.Endpoint, timeout time.Duration) ([]netip.AddrPort, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	return e.Resolve(ctx, c.env.Resolver)
}
