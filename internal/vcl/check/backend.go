package check

import (
	"context"
	"errors"
	"math"
	"slices"
	"strings"
	"time"

	"cached/internal/backend"
	"cached/internal/txn"
	"cached/internal/vcl/syntax"
)

var (
	backendFields = []string{
		"host", "port", "path", "host_header", "connect_timeout", "first_byte_timeout", "between_bytes_timeout",
		"probe", "max_connections", "proxy_header", "preamble", "ssl", "ssl_sni", "ssl_verify_peer", "ssl_verify_host",
		"ssl_nosni", "ssl_noverify", "via", "authority", "wait_limit", "wait_timeout",
	}
	probeFields = []string{"url", "request", "expected_response", "timeout", "interval", "window", "threshold", "initial", "expect_close"}
)

func (c *checker) backendDecl(d *syntax.Backend) {
	b := new(Backend)
	name := d.Name.Text
	if d.Name.Is("default") {
		if c.program.Default != nil {
			panic(syntax.Errorf(d, "Only one default director possible."))
		}
		c.program.Default = b
	} else {
		sym := c.define(d.Name, symbolBackend)
		b, name = sym.value.(*BackendRef).Backend, sym.name
		if c.firstBackend == nil {
			c.firstBackend = sym
		}
	}
	c.program.Backends = append(c.program.Backends, b)
	if !d.None {
		b.Config = c.backendConfig(name, d)
		c.tunnel(b, d)
	}
}

// chooseDefaults makes the first backend the default if none has that name, and
// gives the default probe to every backend without one.
func (c *checker) chooseDefaults() {
	c.program.DefaultProbe = c.defaultProbe
	if c.program.Default == nil && c.firstBackend != nil {
		c.program.Default, c.firstBackend.exempt = c.firstBackend.value.(*BackendRef).Backend, true
	}
	for _, b := range c.program.Backends {
		if b.Config != nil && b.Config.Probe == nil {
			b.Config.Probe = c.defaultProbe
		}
	}
}

func (c *checker) backendConfig(name string, d *syntax.Backend) *backend.Config {
	config := &backend.Config{Name: name, Resolver: c.env.Resolver}
	var address, sni, verify *syntax.Field
	var tls backend.TLS
	for i, f := range d.Fields {
		checkFieldName(f, d.Fields[:i], backendFields)
		switch f.Name.Text {
		case "host":
			defineOnce("Address", &address, f)
			config.Host = only(f, syntax.String).Text
		case "path":
			if c.program.Version < 41 {
				panic(syntax.Errorf(f.Value[0], "Unix socket backends only supported in VCL4.1 and higher."))
			}
			defineOnce("Address", &address, f)
			config.Path = only(f, syntax.String).Text
			if config.Path == "" {
				panic(syntax.Errorf(f.Value[0], "Backend path: Must be an absolute path:"))
			}
		case "port":
			config.Port = only(f, syntax.String).Text
		case "host_header":
			config.HostHeader = only(f, syntax.String).Text
		case "connect_timeout":
			config.ConnectTimeout = durationField(f)
		case "first_byte_timeout":
			config.FirstByteTimeout = durationField(f)
		case "between_bytes_timeout":
			config.BetweenBytesTimeout = durationField(f)
		case "max_connections":
			config.MaxConnections = countField(f)
		case "wait_limit":
			config.WaitLimit = new(countField(f))
		case "wait_timeout":
			config.WaitTimeout = new(durationField(f))
		case "proxy_header":
			config.ProxyHeader = countField(f)
			if config.ProxyHeader != 1 && config.ProxyHeader != 2 {
				panic(syntax.Errorf(f.Value[0], ".proxy_header must be 1 or 2"))
			}
		case "preamble":
			config.Preamble = []byte(only(f, syntax.Blob).Text)
		case "probe":
			config.Probe = c.probeField(f)
		case "ssl":
			if switchField(f) {
				config.TLS = &tls
			}
		case "ssl_sni", "ssl_nosni":
			setOnce(&tls.NoSNI, switchField(f) == (f.Name.Text == "ssl_nosni"), &sni, f)
		case "ssl_verify_peer", "ssl_noverify":
			setOnce(&tls.SkipVerifyPeer, switchField(f) == (f.Name.Text == "ssl_noverify"), &verify, f)
		case "ssl_verify_host":
			tls.SkipVerifyHost = !switchField(f)
		}
	}
	if address == nil {
		panic(syntax.Errorf(d.Name, "Expected .host or .path."))
	}
	c.checkAddress(config, d, address.Value[0])
	return config
}

func (c *checker) checkAddress(config *backend.Config, d *syntax.Backend, at syntax.Node) {
	ctx := context.Background()
	if c.env.ResolveLater {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, briefLookupTimeout)
		defer cancel()
	}
	err := config.Check(ctx)
	_, harmless := errors.AsType[*backend.Warning](err)
	_, mayResolve := errors.AsType[backend.UnresolvedError](err)
	switch {
	case harmless:
		c.warnf(at, "%v", err)
	case mayResolve && c.env.ResolveLater:
		c.warnf(at, "Backend %s is sick until its host resolves.", config.Name)
	case err != nil:
		failure := syntax.Errorf(at, "%v", err).Notef(d, "In backend specification starting at:")
		if mayResolve {
			failure = failure.Hintf(resolveLaterHint)
		}
		panic(failure)
	}
}

func (c *checker) probeField(f syntax.Field) *backend.Probe {
	if f.Nested {
		return probeConfig(f.Fields)
	}
	if f.Value[0].Kind != syntax.Ident {
		panic(syntax.Errorf(f.Value[0], "Expected '{' or name of probe, got %v at", f.Value[0]))
	}
	name := only(f, syntax.Ident)
	if name.Is("default") {
		return c.needDefaultProbe(name)
	}
	sym := c.lookupKind(name, symbolProbe)
	if sym == nil {
		err := syntax.RangeErrorf(name, "Symbol not found: '%s'\nAt: ", name.Text)
		panic(suggest(err, name.Text, c.definedNames(symbolProbe)).Hintf("A probe must be defined before a backend names it."))
	}
	sym.markUsed(name)
	return sym.value.(*Const[*backend.Probe]).Value
}

func (c *checker) needDefaultProbe(at syntax.Node) *backend.Probe {
	if c.defaultProbe == nil {
		panic(syntax.Errorf(at, "No default probe defined"))
	}
	return c.defaultProbe
}

func (c *checker) probeDecl(d *syntax.Probe) {
	if d.Name.Is("default") {
		c.defaultProbe = probeConfig(d.Fields)
	} else {
		*c.define(d.Name, symbolProbe).value.(*Const[*backend.Probe]).Value = *probeConfig(d.Fields)
	}
}

func probeConfig(fields []syntax.Field) *backend.Probe {
	probe := &backend.Probe{Initial: -1}
	var request *syntax.Field
	var window, threshold *syntax.Token
	for i, f := range fields {
		checkFieldName(f, fields[:i], probeFields)
		switch f.Name.Text {
		case "url":
			defineOnce("Probe request", &request, f)
			probe.URL = only(f, syntax.String).Text
		case "request":
			defineOnce("Probe request", &request, f)
			probe.Request = requestField(f)
		case "expected_response":
			probe.ExpectedResponse = countField(f)
			if probe.ExpectedResponse < 100 || probe.ExpectedResponse > 999 {
				panic(syntax.Errorf(f.Value[0], "Must specify .expected_response with exactly three digits (100 <= x <= 999)"))
			}
		case "timeout":
			probe.Timeout = durationField(f)
		case "interval":
			probe.Interval = durationField(f)
		case "window":
			window, probe.Window = &f.Value[0], countField(f)
		case "threshold":
			threshold, probe.Threshold = &f.Value[0], countField(f)
		case "initial":
			probe.Initial = countField(f)
		case "expect_close":
			probe.ExpectClose = boolField(f)
		}
	}
	switch {
	case threshold == nil && window != nil:
		panic(syntax.Errorf(window, "Must specify .threshold with .window"))
	case threshold == nil:
	case window == nil && probe.Threshold > backend.MaxProbeWindow:
		panic(syntax.Errorf(threshold, "Threshold must be %d or less.", backend.MaxProbeWindow))
	case window == nil:
		probe.Window = min(probe.Threshold+1, backend.MaxProbeWindow)
	case probe.Window > backend.MaxProbeWindow:
		panic(syntax.Errorf(window, "Window must be %d or less.", backend.MaxProbeWindow))
	case probe.Threshold > probe.Window:
		panic(syntax.Errorf(threshold, "Threshold can not be greater than window.").Notef(window, ""))
	}
	return probe
}

func checkFieldName(f syntax.Field, before []syntax.Field, known []string) {
	if !slices.Contains(known, f.Name.Text) {
		panic(suggest(syntax.Errorf(f.Name, "Unknown field: %v at", f.Name), f.Name.Text, known))
	}
	for _, first := range before {
		if first.Name.Text == f.Name.Text {
			panic(syntax.Errorf(f.Name, "Field %v redefined at:", f.Name).Notef(first.Name, "First defined at:"))
		}
	}
}

// defineOnce records f as the one of several fields that exclude each other.
func defineOnce(what string, first **syntax.Field, f syntax.Field) {
	if *first != nil {
		panic(syntax.Errorf(f.Name, "%s redefinition at:", what).Notef((*first).Name, "Previous definition:"))
	}
	*first = &f
}

// setOnce sets a switch that two fields can set, one the inverse of the other.
func setOnce(place *bool, value bool, first **syntax.Field, f syntax.Field) {
	if *first != nil && *place != value {
		panic(syntax.Errorf(f.Name, "Field %v conflicts with %v.", f.Name, (*first).Name).Notef((*first).Name, "First defined at:"))
	}
	*place, *first = value, &f
}

// expectTokens panics unless the field's value is tokens of those kinds.
func expectTokens(f syntax.Field, kinds ...syntax.Kind) {
	for i, kind := range append(kinds, syntax.Semicolon) {
		if f.Value[i].Kind != kind {
			panic(syntax.Unexpected(f.Value[i], kind))
		}
	}
}

func only(f syntax.Field, kind syntax.Kind) syntax.Token {
	expectTokens(f, kind)
	return f.Value[0]
}

func countField(f syntax.Field) int {
	return int(min(only(f, syntax.Int).Number(), math.MaxInt32))
}

func boolField(f syntax.Field) bool {
	if word := f.Value[0]; !word.Is("true") && !word.Is("false") {
		panic(syntax.Errorf(word, `Expected "true" or "false"`))
	}
	return switchField(f)
}

func switchField(f syntax.Field) bool {
	if word := f.Value[0]; word.Is("true") || word.Is("false") {
		return only(f, syntax.Ident).Is("true")
	}
	n := countField(f)
	if n > 1 {
		panic(syntax.Errorf(f.Value[0], ".%s must be 0 or 1", f.Name.Text))
	}
	return n == 1
}

func durationField(f syntax.Field) time.Duration {
	if f.Value[0].Kind == syntax.Real {
		expectTokens(f, syntax.Real, syntax.Ident)
	} else {
		expectTokens(f, syntax.Int, syntax.Ident)
	}
	return txn.Duration(f.Value[0].Number() * durationUnit(f.Value[1]))
}

// requestField joins the lines of a probe's request and ends it.
func requestField(f syntax.Field) string {
	lines := slices.IndexFunc(f.Value, func(t syntax.Token) bool { return t.Kind != syntax.String })
	expectTokens(f, slices.Repeat([]syntax.Kind{syntax.String}, max(lines, 1))...)
	var request strings.Builder
	for _, line := range f.Value[:lines] {
		request.WriteString(line.Text + "\r\n")
	}
	return request.String() + "\r\n"
}
