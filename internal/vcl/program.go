// Package vcl compiles VCL to typed closures and runs it.
//
// Compile parses (package syntax), adapts VCL written for older versions (package
// legacy) and checks (package check). Init then makes the backends and turns the
// checked tree into closures. By then every name, header and regular expression
// is resolved, so running a subroutine looks nothing up and boxes no value.
//
// Call may run on any number of goroutines. The other methods of a Program must
// not run at the same time as each other, nor Init and Fini at the same time as
// Call. Strings made at run time live in the transaction's arena. A failure at
// run time is a call of txn.Context.Fail, never a panic.
package vcl

import (
	"errors"
	"slices"
	"strings"

	"cached/internal/backend"
	"cached/internal/txn"
	"cached/internal/varnish/profile"
	"cached/internal/vcl/check"
	"cached/internal/vcl/legacy"
	"cached/internal/vcl/syntax"
	"cached/internal/wire/endpoint"
	"cached/vmod"
)

// Source is a VCL text and the name under which errors mention it.
type Source = syntax.File

// Options is what a VCL is compiled against.
type Options struct {
	// Profile is the release of Varnish whose rules hold where they differ. The zero value is 7.1.
	Profile profile.Profile
	// Loader reads included files.
	Loader syntax.Loader
	// Modules makes each module that can be imported, by name.
	Modules map[string]func() *vmod.Module
	// Stores and Labels are the names for storage.NAME and return (vcl(NAME)).
	Stores, Labels []string
	// AllowUnused makes a declaration that nothing refers to a mere warning.
	AllowUnused bool
	// Resolver looks up host names. Nil means the system's.
	Resolver endpoint.Resolver
	// ResolveLater makes it a mere warning that a name in a backend or an ACL does not resolve.
	ResolveLater bool
}

// Program is a compiled VCL.
type Program struct {
	sources []*Source
	checked *check.Program
	acls    *aclSet
	ownHash bool

	// The rest is made by Init.
	env            backend.Env
	life           *txn.Life
	added          *txn.Backends
	directors      []txn.ManagedDirector
	backends       []*backend.Backend
	defaultBackend vmod.Director
	entries        [txn.NumSubs]statement
}

// Compile checks a VCL and all it includes. It reads files and looks up host
// names, and has no other effect.
func Compile(source Source, o Options) (*Program, error) {
	p, err := build(source, o)
	if refusal, ok := errors.AsType[*syntax.Error](err); ok {
		refusal.Reword(o.Profile.Reword)
	}
	return p, err
}

func build(source Source, o Options) (*Program, error) {
	builtin, err := syntax.Parse(Builtin(o.Profile), syntax.Loader{})
	if err != nil {
		return nil, err
	}
	env := check.Env{
		Variables:    variableRules(o.Profile),
		Properties:   properties(),
		Modules:      o.Modules,
		Stores:       o.Stores,
		Labels:       o.Labels,
		AllowUnused:  o.AllowUnused,
		Resolver:     o.Resolver,
		ResolveLater: o.ResolveLater,
		FoldACLs:     o.Profile.FoldsACLs,
	}
	o.Loader.GlobsNeedPath = o.Profile.GlobsNeedPath
	tree, err := syntax.Parse(&source, o.Loader)
	// A file for Varnish 2 or 3 is under no later release's rules.
	env.RefuseMisplacedCalls = o.Profile.RefusesMisplacedCalls
	env.ProtectFraming = o.Profile.ProtectsFraming && tree != nil && tree.Versioned()
	var assumed []string
	switch {
	case err != nil && tree != nil:
		err = check.FirstError(tree, builtin, env, err)
	case err == nil:
		// Lowering drops code, which may have been the only user of a declaration.
		env.AllowUnused = env.AllowUnused || !tree.Versioned()
		assumed, err = legacy.Adapt(tree, o.Modules)
	}
	if err != nil {
		return nil, legacy.NameDialect(err, &source)
	}
	checked, err := check.Check(tree, builtin, env)
	if err != nil {
		return nil, legacy.NameDialect(err, &source)
	}
	checked.Warnings = append(assumed, checked.Warnings...)
	return &Program{sources: append(tree.Files, builtin.Files...), checked: checked, acls: newACLSet(o.Resolver), ownHash: slices.ContainsFunc(tree.Decls, definesHash)}, nil
}

func definesHash(d syntax.Decl) bool {
	sub, ok := d.(*syntax.Sub)
	return ok && (strings.EqualFold(sub.Name.Text, "vcl_hash") || strings.EqualFold(sub.Name.Text, "vcl_builtin_hash"))
}

// Warnings returns what the compiler had to say, in whole lines.
func (p *Program) Warnings() string {
	if len(p.checked.Warnings) == 0 {
		return ""
	}
	return strings.Join(p.checked.Warnings, "\n") + "\n"
}

// Sources returns the main file, the included ones and the built-in VCL.
func (p *Program) Sources() []*Source { return p.sources }

// Labels returns the labels that the program can switch to.
func (p *Program) Labels() []string { return p.checked.Labels }

// Init makes the backends, cold, and runs vcl_init. If that fails, it runs Fini
// and returns the cause. After Fini, Init may be called again.
func (p *Program) Init(ctx *txn.Context, env backend.Env) error {
	ctx.Directors, p.env = nil, env
	c := newCompiler(p.checked, p.acls, ctx.Host)
	c.name = env.VCL
	for _, declared := range p.checked.Backends {
		if declared.Config != nil {
			origin := &txn.Origin{Backend: backend.New(*declared.Config, env)}
			c.backends[declared] = origin
			p.backends = append(p.backends, origin.Backend)
			ctx.Directors = append(ctx.Directors, origin)
		}
	}
	p.defaultBackend = c.backends[p.checked.Default]
	for step, sub := range p.checked.Entries {
		p.entries[step] = c.sub(sub)
	}

	p.life = txn.NewLife(ctx, env.VCL, env.OnPanic)
	p.added = txn.NewBackends(env, p.acls.resolver)
	p.life.Added, p.added.Probe = p.added, p.checked.DefaultProbe
	ctx.Life, ctx.Sub = p.life, txn.SubInit
	for _, module := range p.checked.Modules {
		if module.Init != nil {
			module.Init(ctx)
		}
	}
	if !ctx.Failed() {
		p.Call(txn.SubInit, ctx)
	}
	ctx.Life = nil
	p.directors = ctx.Directors
	ctx.ClearSlots()
	for _, object := range p.checked.Objects {
		if *c.objects[object] == nil {
			ctx.Fail("Object %s not initialized", object.Name)
		}
	}
	if failure := ctx.TakeFailure(); failure != "" {
		p.Fini(ctx)
		return errors.New(failure)
	}
	return nil
}

// Fini runs vcl_fini and closes the backends.
func (p *Program) Fini(ctx *txn.Context) {
	ctx.Directors = p.directors
	p.Call(txn.SubFini, ctx)
	ctx.ClearSlots()
	ctx.TakeFailure()
	p.life.Close()
	p.added.Close()
	p.acls.stop()
	for _, b := range p.backends {
		b.Close()
	}
	p.env, p.directors, p.backends, p.defaultBackend = backend.Env{}, nil, nil, nil
}

// Warm starts the probes and the lookups for ACLs, and publishes the backends' counters.
func (p *Program) Warm() {
	p.acls.follow(p.env)
	for _, b := range p.backends {
		b.Warm()
	}
	p.added.Warm()
	p.life.Warm()
}

// Cool undoes Warm.
func (p *Program) Cool() {
	p.life.Cool()
	p.added.Cool()
	p.acls.stop()
	for _, b := range p.backends {
		b.Cool()
	}
}

// Directors returns the backends, then the directors that vcl_init made, then what modules have added.
func (p *Program) Directors() []txn.ManagedDirector {
	return slices.Concat(p.directors, p.added.List())
}

// DefaultBackend returns the backend that a request starts with, nil for "none".
func (p *Program) DefaultBackend() vmod.Director { return p.defaultBackend }

// Call runs a built-in subroutine and returns its action, which is ActionFail
// if ctx.Fail was called.
func (p *Program) Call(sub txn.Sub, ctx *txn.Context) txn.Action {
	ctx.Sub = sub
	action := p.entries[sub](ctx)
	if ctx.Failed() {
		return txn.ActionFail
	}
	return action
}

// Size estimates the memory that the VCL holds once it is loaded. Measured on the
// examples and on VCLs of thousands of statements, regular expressions or backends, the
// heap held 280 to 780 bytes for each semicolon. An ACL entry is two small structs and a text.
func (p *Program) Size() int64 {
	const fixed, perStatement, perACLEntry = 32 << 10, 800, 200
	size := fixed - (perStatement-perACLEntry)*p.checked.ACLEntries
	for _, source := range p.sources {
		size += len(source.Text) + perStatement*strings.Count(source.Text, ";")
	}
	return int64(max(size, fixed))
}

// HasOwnHash reports whether the VCL has a part in making keys.
func (p *Program) HasOwnHash() bool { return p.ownHash }

// UsesESI reports whether the VCL sets a variable that can turn ESI on.
func (p *Program) UsesESI() bool { return p.checked.UsesESI }
