package legacy

import (
	"cmp"
	"fmt"
	"slices"

	"cached/internal/vcl/syntax"
)

// backend drops the one field that has gone, and that did nothing without
// beresp.saintmode.
func (l *lowering) backend(d *syntax.Backend) *syntax.Backend {
	lowered := *d
	lowered.Fields = slices.DeleteFunc(slices.Clone(d.Fields), func(f syntax.Field) bool {
		return f.Name.Is("saintmode_threshold")
	})
	if len(lowered.Fields) < len(d.Fields) {
		l.saw(varnish3)
	}
	return &lowered
}

// member is one backend of a director.
type member struct {
	backend syntax.Token
	weight  *syntax.NumberLit
}

// director returns the backends that d declares in place, and a vcl_init that
// builds it from the directors module.
func (l *lowering) director(d *syntax.Director) []syntax.Decl {
	l.saw(varnish3)
	var class, hashKey string
	switch key(d.Kind) {
	case "round-robin":
		class = "round_robin"
	case "random", "fallback":
		class = key(d.Kind)
	case "hash":
		class, hashKey = "round_robin", "bereq.hash"
	case "client":
		class, hashKey = "round_robin", "client.identity"
	case "dns":
		panic(refusal(d.Kind, "a director of kind 'dns'", "import dynamic, and set req.backend_hint to the .backend() of a dynamic.director()"))
	default:
		panic(refusal(d.Kind, "a director of kind "+d.Kind.String(),
			"declare each backend, and add it to a director from the directors module in vcl_init"))
	}
	for _, f := range d.Fields {
		if !f.Name.Is("retries") { // directors now try every healthy backend
			panic(syntax.Errorf(f.Name, "Unknown field: %v at", f.Name))
		}
	}
	if _, exists := l.directors[key(d.Name)]; exists {
		panic(syntax.Errorf(d.Name, "Director %v redefined.", d.Name))
	}

	object := l.taken.fresh(d.Name.Text, "director")
	decls, members := l.members(d, object)
	l.directors[key(d.Name)] = object
	body := l.construct(d, object, class, members)
	if hashKey != "" {
		// These chose their backend when the fetch began, with the hash computed
		// and client.identity final. Until then the round-robin director stands
		// in, and answers for their health.
		hashing := l.taken.fresh(object+"_hash", "director")
		body = append(body, l.construct(d, hashing, "hash", members)...)
		for _, sub := range []string{"vcl_backend_fetch", "vcl_pipe"} {
			fmt.Fprintf(&l.glue, "\nsub %s {\n\tif (bereq.backend == %s.backend()) { set bereq.backend = %s.backend(%s); }\n}",
				sub, object, hashing, hashKey)
		}
	}
	return append(decls, &syntax.Sub{Span: d.Span, Name: ident(d, "vcl_init"), Body: &syntax.Block{Span: d.Span, Stmts: body}})
}

func (l *lowering) members(d *syntax.Director, object string) (declared []syntax.Decl, members []member) {
	for i, fields := range d.Members {
		m := member{weight: integer(d, 1)}
		for _, f := range fields {
			switch value, single := f.Value[0], len(f.Value) == 2; {
			case f.Name.Is("backend") && f.Nested:
				m.backend = ident(f.Name, l.taken.fresh(fmt.Sprintf("%s_%d", object, i), "backend"))
				declared = append(declared, l.backend(&syntax.Backend{Span: f.Name.Span, Name: m.backend, Fields: f.Fields}))
			case f.Name.Is("backend") && single && value.Kind == syntax.Ident:
				m.backend = value
			case f.Name.Is("weight") && single && (value.Kind == syntax.Int || value.Kind == syntax.Real):
				m.weight = &syntax.NumberLit{Span: value.Span, Value: value.Number(), Real: value.Kind == syntax.Real}
			default:
				panic(syntax.Errorf(f.Name, "Expected '.backend = NAME;' or '.weight = NUMBER;' in a director's member."))
			}
		}
		if m.backend.Text == "" {
			panic(syntax.Errorf(d.Name, "Member %d of director %v has no .backend.", i+1, d.Name))
		}
		members = append(members, m)
	}
	return declared, members
}

func (l *lowering) construct(d *syntax.Director, object, class string, members []member) []syntax.Stmt {
	constructor := call(d.Kind, l.module(d, "directors")+"."+class)
	body := stmts(&syntax.New{Span: d.Span, Name: ident(d.Name, object), Constructor: constructor})
	for _, m := range members {
		args := []syntax.Expr{l.value(variable(m.backend, m.backend.Text))}
		if class == "random" || class == "hash" {
			args = append(args, m.weight)
		}
		body = append(body, do(m.backend, object+".add_backend", args...))
	}
	return body
}

// defaultDirector selects a director that was the default backend, by being
// named so or by coming first. Today only a backend can be.
func (l *lowering) defaultDirector() {
	var first, named string
	for _, decl := range l.source.Decls {
		var name string
		switch d := decl.(type) {
		case *syntax.Backend:
			name = key(d.Name)
		case *syntax.Director:
			name = key(d.Name)
		}
		first = cmp.Or(first, name)
		if name == "default" {
			named = name
		}
	}
	if object, ok := l.directors[cmp.Or(named, first)]; ok {
		fmt.Fprintf(&l.glue, "\nsub vcl_recv {\n\tif (req.restarts == 0) { set req.backend_hint = %s.backend(); }\n}", object)
	}
}
