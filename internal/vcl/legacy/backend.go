package legacy

import (
	"strings"

	"cached/internal/vcl/syntax"
)

// spellOutNullHosts reads .host = "0" and "0:0", which declared a dummy before there was
// "backend default none". Other short forms of addresses stay refused, as they are easily typing errors.
func (a *adapter) spellOutNullHosts() {
	for _, decl := range a.tree.Decls {
		d, ok := decl.(*syntax.Backend)
		if !ok {
			continue
		}
		for _, f := range d.Fields {
			value := &f.Value[0]
			host, port, _ := strings.Cut(value.Text, ":")
			if f.Name.Is("host") && value.Kind == syntax.String && host == "0" && !strings.Contains(port, ":") {
				value.Text = "0.0.0." + value.Text
			}
		}
	}
}

// compareBackendsByName lets a string be compared with a backend, as in beresp.backend.name == web.
func (a *adapter) compareBackendsByName() {
	backends := names{}
	for _, decl := range a.tree.Decls {
		if d, ok := decl.(*syntax.Backend); ok {
			backends[key(d.Name)] = key(d.Name) != "default"
		}
	}
	inspectAll(a.tree.Decls, func(n syntax.Node) {
		x, ok := n.(*syntax.Binary)
		if !ok || x.Op.Kind != syntax.Equal && x.Op.Kind != syntax.NotEqual || !backends[nameKey(x.Y)] {
			return
		}
		if left := nameKey(x.X); left == "beresp.backend.name" || strings.Contains(left, ".http.") {
			a.warnings.add(x.Y, "A backend that is compared with a string is taken to stand for its name.")
			x.Y = binary(text(x.Y, ""), syntax.Plus, x.Y)
		}
	})
}
