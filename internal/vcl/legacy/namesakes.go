package legacy

import (
	"slices"
	"strings"

	"cached/internal/vcl/syntax"
)

// renameNamesakes finds new names for the probes and ACLs that share theirs with
// something of another kind. Varnish 3 kept each kind apart.
func (l *lowering) renameNamesakes() {
	held := map[string]bool{"ban": true}
	for _, decl := range l.source.Decls {
		if d, ok := decl.(*syntax.Backend); ok && key(d.Name) != "default" {
			held[key(d.Name)] = true
		}
	}
	for _, decl := range l.source.Decls {
		if d, ok := decl.(*syntax.Probe); ok && l.probes[key(d.Name)] == "" {
			if l.probes[key(d.Name)] = d.Name.Text; held[key(d.Name)] {
				l.probes[key(d.Name)] = l.freshName(d.Name.Text, "probe")
			}
		}
	}
	for word := range strings.FieldsSeq("bereq beresp default hash_data now req resp synthetic") {
		held[word] = true
	}
	for _, alias := range l.modules {
		held[strings.ToLower(alias)] = true
	}
	for _, decl := range l.source.Decls {
		if d, ok := decl.(*syntax.ACL); ok {
			if l.acls[key(d.Name)] = d.Name.Text; held[key(d.Name)] || l.probes[key(d.Name)] != "" {
				l.acls[key(d.Name)] = l.freshName(d.Name.Text, "acl")
			}
		}
	}
}

// nameIn returns the name that a declaration has after renameNamesakes.
func nameIn(names map[string]string, old syntax.Token) syntax.Token {
	if name, ok := names[key(old)]; ok {
		old.Text = name
	}
	return old
}

// probeField follows a backend's ".probe = name;" to the probe's new name.
func (l *lowering) probeField(f syntax.Field) syntax.Field {
	if f.Name.Is("probe") && len(f.Value) > 0 && f.Value[0].Kind == syntax.Ident {
		f.Value = slices.Clone(f.Value)
		f.Value[0] = nameIn(l.probes, f.Value[0])
	}
	return f
}

// rightOperand lowers the right side of an operator. After ~ and !~, a name is first of all an ACL's.
func (l *lowering) rightOperand(x *syntax.Binary) syntax.Expr {
	if acl, ok := l.acls[nameKey(x.Y)]; ok && (x.Op.Kind == syntax.Match || x.Op.Kind == syntax.NoMatch) {
		return variable(x.Y, acl)
	}
	return l.expr(x.Y)
}
