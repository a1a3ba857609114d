// Package legacy adapts VCL that was written for older versions of Varnish.
//
// It works between parsing and checking, so that no other part of the compiler knows
// the old languages. What VCL 4 has lost over the years is changed in place (see
// adapt.go), with a warning for each assumption. Nothing is assumed where a wrong
// guess could show a private or invalidated page, or admit a stranger.
//
// VCL for Varnish 2 and 3 is lowered to VCL 4.0, from tree to tree. That keeps what a program
// does, which takes more than renaming: Varnish 4 moved fetching to a side of
// its own, where req does not exist and from which nothing can restart (see
// bridge.go and carry.go). What has no counterpart is an error that names the form to write
// in its place. Errors that have nothing to do with age are left to the checker.
//
// The meaning of an old statement depends on the built-in sub it runs under, so
// a user's sub is lowered once for each built-in sub that reaches it. New nodes
// borrow the span of the text they stand for.
package legacy

import (
	"slices"
	"strings"

	"cached/internal/vcl/syntax"
)

// maxCopied bounds the statements and expressions in the second and later copies
// of subs, whose number is the product of two things that a program chooses.
const maxCopied = 1_000_000

// lower returns the declarations of a program in VCL 4.0, and leaves the tree alone.
func lower(t *syntax.Tree, w *warnings) (*lowering, []syntax.Decl) {
	l := newLowering(t, w)
	decls := l.program()
	if l.era == varnish2 && l.sawPercent {
		// Only now is it known that the strings have escapes.
		l = newLowering(t, w)
		l.decodePercent = true
		decls = l.program()
	}
	return l, decls
}

// era is the newest Varnish that would accept what has been seen so far.
type era uint8

const (
	varnish4 era = iota
	varnish3
	varnish2
)

// state is the built-in sub under which code runs, by its name in the source.
type state string

// The states in which old code means something else than it does today.
const (
	inRecv    state = "vcl_recv"
	inPipe    state = "vcl_pipe"
	inPass    state = "vcl_pass"
	inHash    state = "vcl_hash"
	inHit     state = "vcl_hit"
	inMiss    state = "vcl_miss"
	inFetch   state = "vcl_fetch"
	inDeliver state = "vcl_deliver"
	inError   state = "vcl_error"
)

// instance is a user's sub as lowered for one state.
type instance struct {
	sub   string
	state state
}

type lowering struct {
	source        *syntax.Tree
	era           era
	sawPercent    bool
	decodePercent bool
	warnings      *warnings

	// Names are case-insensitive, so all keys are in lower case.
	taken     names
	subs      map[string][]*syntax.Sub // the user's own
	instances map[instance]string      // to the name each is given
	queue     []instance               // called, but not yet lowered
	modules   map[string]string        // to the name each is imported as
	directors map[string]string        // to the name of the object
	imports   []syntax.Decl

	copying bool // the current sub has been lowered for another state
	copied  int

	state   state
	bridge  bridge
	carried carried
	glue    strings.Builder // generated subs that run before the user's, as source
}

func newLowering(t *syntax.Tree, w *warnings) *lowering {
	l := &lowering{
		source:    t,
		warnings:  w,
		taken:     namesOf(reservedWords),
		subs:      map[string][]*syntax.Sub{},
		instances: map[instance]string{},
		modules:   map[string]string{},
		directors: map[string]string{},
		bridge:    bridge{isChanged: names{}},
		carried:   carried{readInDeliver: readInDeliver(t)},
	}
	// An ACL that is used but not defined must not turn out to be a module.
	eachUse(t, func(k kind, name *syntax.Token) {
		if k == aclKind {
			l.taken[key(*name)] = true
		}
	})
	for _, decl := range t.Decls {
		switch d := decl.(type) {
		case *syntax.Import:
			l.modules[key(d.Module)], l.taken[key(d.Alias)] = d.Alias.Text, true
			l.imports = append(l.imports, d)
		case *syntax.ACL:
			l.taken[key(d.Name)] = true
		case *syntax.Backend:
			l.taken[key(d.Name)] = true
		case *syntax.Probe:
			l.taken[key(d.Name)] = true
		case *syntax.Sub:
			if name := key(d.Name); !isBuiltIn(name) {
				l.subs[name] = append(l.subs[name], d)
			}
		}
	}
	return l
}

func (l *lowering) program() []syntax.Decl {
	decls := l.declarations()
	var subs []syntax.Decl
	for _, decl := range l.source.Decls {
		if sub, ok := decl.(*syntax.Sub); ok && isBuiltIn(key(sub.Name)) {
			subs = append(subs, l.builtInSub(sub)...)
		}
	}
	called := map[string]bool{}
	for len(l.queue) > 0 {
		next := l.queue[0]
		l.queue, l.state, l.copying = l.queue[1:], next.state, called[next.sub]
		called[next.sub] = true
		for _, sub := range l.subs[next.sub] {
			subs = append(subs, renamed(sub, l.instances[next], l.block(sub.Body)))
		}
	}
	subs = append(subs, l.unusedSubs(called)...)
	l.buildCarriers()
	after := l.buildBridge()

	version := &syntax.Version{Span: syntax.Span{File: l.source.Files[0]}, Number: 40}
	return slices.Concat([]syntax.Decl{version}, l.imports, decls, generated(l.glue.String()), subs, after)
}

// declarations lowers everything but subs and imports.
func (l *lowering) declarations() []syntax.Decl {
	var probes, decls []syntax.Decl
	for _, decl := range l.source.Decls {
		switch d := decl.(type) {
		case *syntax.Sub, *syntax.Import, *syntax.Version:
		case *syntax.Director:
			decls = append(decls, l.director(d)...)
		case *syntax.Backend:
			decls = append(decls, l.backend(d))
		case *syntax.ACL:
			// "192.168.1.1"/24 was fine before Varnish 7.
			lenient := *d
			lenient.Flags = append([]syntax.Flag{{Name: ident(d, "pedantic")}}, d.Flags...)
			decls = append(decls, &lenient)
		case *syntax.Probe:
			probes = append(probes, d) // A backend could name one that came after it.
		default:
			decls = append(decls, d)
		}
	}
	l.defaultDirector()
	return append(probes, decls...)
}

func isBuiltIn(name string) bool {
	switch name {
	case "vcl_recv", "vcl_pipe", "vcl_pass", "vcl_hash", "vcl_hit", "vcl_miss", "vcl_deliver", "vcl_init", "vcl_fini",
		"vcl_fetch", "vcl_error", "vcl_discard", "vcl_timeout", "vcl_prefetch":
		return true
	}
	return isModernSub(name)
}

// isModernSub reports whether a sub is built in only since VCL 4.
func isModernSub(name string) bool {
	switch name {
	case "vcl_purge", "vcl_synth", "vcl_backend_fetch", "vcl_backend_refresh", "vcl_backend_response", "vcl_backend_error":
		return true
	}
	return strings.HasPrefix(name, "vcl_builtin_") || strings.HasPrefix(name, "vcl_req_") || strings.HasPrefix(name, "vcl_beresp_")
}

func (l *lowering) builtInSub(sub *syntax.Sub) []syntax.Decl {
	l.state = state(key(sub.Name))
	name := sub.Name.Text
	switch l.state {
	case inFetch:
		l.saw(varnish3)
		name = "vcl_backend_response"
	case inError:
		l.saw(varnish3)
		name, l.bridge.hasErrorSub = "vcl_synth", true
	case "vcl_discard", "vcl_timeout", "vcl_prefetch":
		l.saw(varnish2)
		l.warnings.add(sub.Name, name+" is never called. Objects leave the cache as they expire, and are refreshed within their grace.")
		return nil
	}
	return []syntax.Decl{renamed(sub, name, l.block(sub.Body))}
}

// instanceOf returns the name under which the current state calls a user's sub.
func (l *lowering) instanceOf(sub string) string {
	wanted := instance{sub, l.state}
	name, ok := l.instances[wanted]
	if !ok {
		name = l.taken.fresh(subName(l.subs[sub][0]), strings.TrimPrefix(string(l.state), "vcl_"))
		l.instances[wanted] = name
		l.queue = append(l.queue, wanted)
	}
	return name
}

// count accounts for one node that is being lowered.
func (l *lowering) count(at syntax.Node) {
	if !l.copying {
		return
	}
	l.copied++
	if l.copied > maxCopied {
		panic(syntax.Errorf(at, "Copying subroutines for each built-in one that calls them takes more than %d statements and expressions.", maxCopied))
	}
}

// unusedSubs keeps the subs that nothing calls, for the checker to report. With
// no state to give them meaning, their bodies are dropped.
func (l *lowering) unusedSubs(seen map[string]bool) []syntax.Decl {
	var unused []syntax.Decl
	for _, decl := range l.source.Decls {
		if sub, ok := decl.(*syntax.Sub); ok && !isBuiltIn(key(sub.Name)) && !seen[key(sub.Name)] {
			seen[key(sub.Name)] = true
			unused = append(unused, renamed(sub, l.taken.fresh(subName(sub), "sub"), &syntax.Block{Span: sub.Body.Span}))
		}
	}
	return unused
}

// subName moves a user's sub out of the vcl_ prefix, which is now reserved.
func subName(sub *syntax.Sub) string {
	if strings.HasPrefix(key(sub.Name), "vcl_") {
		return "user_" + sub.Name.Text
	}
	return sub.Name.Text
}

// module returns the name by which a module is known, and imports it if need be.
func (l *lowering) module(at syntax.Node, name string) string {
	alias, ok := l.modules[name]
	if !ok {
		alias = l.taken.fresh(name, "module")
		l.modules[name] = alias
		l.imports = append(l.imports, &syntax.Import{Span: at.Pos(), Module: ident(at, name), Alias: ident(at, alias)})
	}
	return alias
}

func (l *lowering) saw(e era) { l.era = max(l.era, e) }

// refusal is the error for old VCL that cannot be lowered.
func refusal(at syntax.Node, what, instead string) *syntax.Error {
	return syntax.Errorf(at, "Cannot translate %s from Varnish 2 or 3.", what).Hintf("In VCL 4, %s.", instead)
}
