package legacy

import (
	"fmt"
	"slices"
	"strings"

	"cached/internal/vcl/syntax"
)

// names is a set of names, in lower case since VCL ignores theirs.
type names map[string]bool

func namesOf(words string) names {
	set := names{}
	for word := range strings.FieldsSeq(words) {
		set[word] = true
	}
	return set
}

// fresh claims name, or else name with the suffix.
func (taken names) fresh(name, suffix string) string {
	fresh := name
	for n := 1; taken[strings.ToLower(fresh)]; n++ {
		fresh = name + "_" + suffix
		if n > 1 {
			fresh = fmt.Sprintf("%s_%s%d", name, suffix, n)
		}
	}
	taken[strings.ToLower(fresh)] = true
	return fresh
}

// kind is a sort of thing that a program names.
type kind string

const (
	// Backends, directors, objects, modules and built-in subs keep their names.
	fixedKind kind = ""
	probeKind kind = "probe"
	aclKind   kind = "acl"
	subKind   kind = "sub"
)

// eachDeclared visits the name of all that a program declares.
func eachDeclared(t *syntax.Tree, visit func(kind, *syntax.Token)) {
	inspectAll(t.Decls, func(n syntax.Node) {
		switch d := n.(type) {
		case *syntax.Import:
			visit(fixedKind, &d.Alias)
		case *syntax.Backend:
			visit(fixedKind, &d.Name)
		case *syntax.Director:
			visit(fixedKind, &d.Name)
		case *syntax.New:
			visit(fixedKind, &d.Name)
		case *syntax.Probe:
			if key(d.Name) != "default" {
				visit(probeKind, &d.Name)
			}
		case *syntax.ACL:
			visit(aclKind, &d.Name)
		case *syntax.Sub:
			if isBuiltIn(key(d.Name)) {
				visit(fixedKind, &d.Name)
			} else {
				visit(subKind, &d.Name)
			}
		}
	})
}

// eachUse visits the names that can only be those of a probe, an ACL or a sub.
func eachUse(t *syntax.Tree, visit func(kind, *syntax.Token)) {
	lone := func(k kind, x syntax.Expr) {
		if name, ok := x.(*syntax.Name); ok && len(name.Parts) == 1 {
			visit(k, &name.Parts[0])
		}
	}
	var fields func([]syntax.Field)
	fields = func(list []syntax.Field) {
		for _, f := range list {
			if f.Name.Is("probe") && f.Value[0].Kind == syntax.Ident {
				visit(probeKind, &f.Value[0])
			}
			fields(f.Fields)
		}
	}
	inspectAll(t.Decls, func(n syntax.Node) {
		switch n := n.(type) {
		case *syntax.Backend:
			fields(n.Fields)
		case *syntax.Director:
			fields(slices.Concat(n.Members...))
		case *syntax.CallSub:
			lone(subKind, n.Sub)
		case *syntax.Binary:
			if n.Op.Kind == syntax.Match || n.Op.Kind == syntax.NoMatch {
				lone(aclKind, n.Y)
			}
		}
	})
}

// separateNamesakes renames the probes, ACLs and subs that share their name with
// something of another kind, as "acl ban" does. Each kind once had its own names.
func (a *adapter) separateNamesakes() {
	held := namesOf("ban bereq beresp default hash_data now req resp synthetic")
	for _, k := range []kind{fixedKind, probeKind, aclKind, subKind} {
		renamed := map[string]string{}
		var own []string
		eachDeclared(a.tree, func(declared kind, name *syntax.Token) {
			if declared != k {
				return
			}
			if old := key(*name); k != fixedKind && held[old] {
				if renamed[old] == "" {
					renamed[old] = a.taken.fresh(name.Text, string(k))
				}
				name.Text = renamed[old]
			}
			own = append(own, key(*name))
		})
		for _, name := range own {
			held[name] = true
		}
		if len(renamed) == 0 {
			continue
		}
		eachUse(a.tree, func(used kind, name *syntax.Token) {
			if fresh, ok := renamed[key(*name)]; ok && used == k {
				name.Text = fresh
			}
		})
	}
}

// joinDottedHeaders reads req.http.a.b as the header "a.b". A dot there now selects a method, as in req.http.a.lower().
func (a *adapter) joinDottedHeaders() {
	var called syntax.Expr
	inspectAll(a.tree.Decls, func(n syntax.Node) {
		if c, ok := n.(*syntax.Call); ok {
			called = c.Fun
		}
		name, ok := n.(*syntax.Name)
		if !ok || name == called || len(name.Parts) <= 3 || key(name.Parts[1]) != "http" || strings.Contains(name.String(), `"`) {
			return
		}
		header := (&syntax.Name{Parts: name.Parts[2:]}).String()
		a.warnings.add(name, "This is taken to be a header with a dot in its name, which VCL 4.1 writes in quotes.")
		name.Parts = []syntax.Token{name.Parts[0], name.Parts[1], ident(name.Parts[2], header)}
	})
}

// reservedWords are the language's, though an old program could give them to its own things.
const reservedWords = "ban bereq beresp client default hash_data local now remote req resp server storage synthetic"

// namesIn returns the names that a program declares or uses, and the reserved ones.
func namesIn(t *syntax.Tree) names {
	taken := namesOf(reservedWords)
	take := func(_ kind, name *syntax.Token) { taken[key(*name)] = true }
	eachDeclared(t, take)
	eachUse(t, take)
	return taken
}
