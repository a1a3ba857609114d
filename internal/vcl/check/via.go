package check

import (
	"net/netip"
	"slices"
	"strings"

	"cached/internal/vcl/syntax"
	"cached/internal/wire/endpoint"
)

// tunnel makes a backend with a .via connect through that other backend.
func (c *checker) tunnel(b *Backend, d *syntax.Backend) {
	via, found := findField(d, "via")
	if !found {
		if f, found := findField(d, "authority"); found {
			only(f, syntax.String)
			c.warnf(f.Name, ".authority has no effect without .via.")
		}
		return
	}
	proxy := c.viaBackend(only(via, syntax.Ident), b)
	switch {
	case proxy.tunnelled:
		panic(syntax.Errorf(via.Value[0], "Cannot stack .via backends at"))
	case b.Config.Path != "":
		panic(syntax.Errorf(d.Name, "Cannot set both .via and .path."))
	}
	if err := b.Config.Tunnel(proxy.Config, authority(d)); err != nil {
		panic(syntax.Errorf(via.Value[0], "Cannot connect .via this backend: %v.", err))
	}
	b.tunnelled = true
}

func (c *checker) viaBackend(name syntax.Token, from *Backend) *Backend {
	proxy := c.program.Default
	if !name.Is("default") {
		proxy = nil
		if sym := c.lookupKind(name, symbolBackend); sym != nil && sym.isDefined() {
			sym.markUsed(name)
			proxy = sym.value.(*BackendRef).Backend
		}
	}
	switch {
	case proxy == nil:
		err := syntax.RangeErrorf(name, "Symbol not found: '%s'\nAt: ", name.Text)
		panic(suggest(err, name.Text, c.definedNames(symbolBackend)).Hintf("A backend must be defined before .via names it."))
	case proxy == from:
		panic(syntax.Errorf(name, "A backend cannot connect .via itself."))
	case proxy.Config == nil:
		panic(syntax.Errorf(name, "A backend cannot connect .via one that is none."))
	}
	return proxy
}

// authority returns the name that the proxy is told to ask for, which TLS allows to be no address.
func authority(d *syntax.Backend) string {
	f, found := findField(d, "authority")
	for _, fallback := range []string{"host_header", "host"} {
		if !found {
			f, found = findField(d, fallback)
		}
	}
	value := only(f, syntax.String)
	host, _, _ := strings.Cut(value.Text, ":")
	if named, err := endpoint.Parse(value.Text, 0); err == nil {
		host = named.Host
	}
	if _, err := netip.ParseAddr(host); err != nil {
		return host
	}
	if f.Name.Text == "authority" {
		panic(syntax.Errorf(value, ".authority can not be an ip address with .via."))
	}
	panic(syntax.Errorf(value, ".%s used as authority can not be an ip address with .via.", f.Name.Text).
		Hintf(`Set .authority to a name, or to "" to send none.`))
}

func findField(d *syntax.Backend, name string) (syntax.Field, bool) {
	i := slices.IndexFunc(d.Fields, func(f syntax.Field) bool { return f.Name.Text == name })
	if i < 0 {
		return syntax.Field{}, false
	}
	return d.Fields[i], true
}
