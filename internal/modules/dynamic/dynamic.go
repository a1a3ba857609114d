// Package dynamic is the VCL module that makes backends from host names and SRV records
// at run time, with the interface of libvmod-dynamic. Package hosts keeps the names.
package dynamic

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"cached/internal/modules/hosts"
	"cached/vmod"
)

// module is the state of the module in one VCL.
type module struct {
	resolvers map[string]*resolver // by name; written only in vcl_init
}

// director is an object of the class of that name.
type director struct {
	table *hosts.Table
	port  string
	// hasResolver says that SRV records can be looked up.
	hasResolver bool
}

// Module declares the module for one VCL.
func Module() *vmod.Module {
	m := new(module)
	self := vmod.Self[director]()
	return &vmod.Module{
		Name: "dynamic",
		Init: func(vmod.Context) { m.resolvers = make(map[string]*resolver) },
		Classes: []vmod.Class{
			vmod.NewClass[director](m.constructor(),
				vmod.Func4("backend", vmod.Backend, self, text("host"), text("port"), authority(), backend),
				vmod.Func2("service", vmod.Backend, self, vmod.Text.Param("service"), service),
				vmod.Proc2("debug", self, vmod.Bool.Param(""), func(_ vmod.Context, d *director, on bool) { d.table.Debug.Store(on) }).Effect(),
			),
			m.resolverClass(),
		},
	}
}

func text(name string) vmod.Param[string] { return vmod.Text.Param(name).Default("") }

func authority() vmod.Param[vmod.Str] { return vmod.String.Param("authority").Default(vmod.Str{}) }

func duration(name string, fallback time.Duration) vmod.Param[float64] {
	return vmod.Duration.Param(name).Default(fallback.Seconds())
}

func count(name string, fallback int64) vmod.Param[int64] {
	return vmod.Int.Param(name).Default(fallback)
}

// sharing is the argument share.
type sharing int

const (
	shareDefault sharing = iota
	_
	shareHost
)

// ttlSource is the argument ttl_from.
type ttlSource int

const (
	fromConfig ttlSource = iota
	fromDNS
	fromLower
	fromHigher
)

// choose returns the time to the next lookup. A negative dns stands for none.
func (s ttlSource) choose(config, dns time.Duration) time.Duration {
	if dns < 0 {
		return config
	}
	dns = max(dns, time.Second)
	return [...]time.Duration{fromConfig: config, fromDNS: dns, fromLower: min(config, dns), fromHigher: max(config, dns)}[s]
}

// firstRetry lets a cache that starts before its backend's name exists find that soon.
const firstRetry = 250 * time.Millisecond

func (m *module) constructor() vmod.Function {
	var (
		port, hostHeader, authority = text("port"), text("host_header"), authority()
		share                       = vmod.Enum[sharing]("share", "DEFAULT", "DIRECTOR", "HOST").Default(shareDefault)
		probe                       = vmod.Probe.Param("probe").Default(nil)
		whitelist                   = vmod.ACL.Param("whitelist").Default(nil)
		ttl                         = duration("ttl", time.Hour)
		connect, firstByte          = duration("connect_timeout", 0), duration("first_byte_timeout", 0)
		betweenBytes                = duration("between_bytes_timeout", 0)
		usage, firstLookup          = duration("domain_usage_timeout", 2*time.Hour), duration("first_lookup_timeout", 10*time.Second)
		maxConnections, proxyHeader = count("max_connections", 0), count("proxy_header", 0)
		useResolver                 = vmod.Blob.Param("resolver").Default(nil)
		ttlFrom                     = vmod.Enum[ttlSource]("ttl_from", "cfg", "dns", "min", "max").Default(fromConfig)
		retryAfter                  = duration("retry_after", 30*time.Second)
		via                         = vmod.Backend.Param("via").Default(nil)
		keep                        = count("keep", 3)
		waitTimeout, waitLimit      = duration("wait_timeout", -time.Second), count("wait_limit", 0)
	)
	params := []vmod.Parameter{
		port, hostHeader, share, probe, whitelist, ttl, connect, firstByte, betweenBytes, usage, firstLookup, maxConnections,
		proxyHeader, useResolver, ttlFrom, retryAfter, via, keep, authority, waitTimeout, waitLimit,
	}
	return vmod.FuncN("director", vmod.Object[director](), params, func(call vmod.Call) func(vmod.Context) *director {
		return func(ctx vmod.Context) *director {
			seconds := func(p vmod.Param[float64]) time.Duration { return hosts.Seconds(p.At(call)(ctx)) }
			number := func(p vmod.Param[int64]) int { return int(p.At(call)(ctx)) }
			name, _ := call.Object()
			s := settings{
				Config: hosts.Config{
					Origin: vmod.Origin{
						Name: name, HostHeader: strings.Clone(hostHeader.At(call)(ctx)), Probe: probe.At(call)(ctx),
						ConnectTimeout: seconds(connect), FirstByteTimeout: seconds(firstByte), BetweenBytesTimeout: seconds(betweenBytes),
						MaxConnections: number(maxConnections), ProxyHeader: number(proxyHeader),
					},
					PerHost: share.At(call)(ctx) == shareHost, Whitelist: whitelist.At(call)(ctx), Keep: number(keep),
					FirstRetry: firstRetry, RetryAfter: seconds(retryAfter), UsageTimeout: seconds(usage), FirstLookupTimeout: seconds(firstLookup),
				},
				port: strings.Clone(cmp.Or(port.At(call)(ctx), "http")), resolver: useResolver.At(call)(ctx),
				ttl: seconds(ttl), ttlFrom: ttlFrom.At(call)(ctx),
			}
			s.Origin.Via, s.Authority = via.At(call)(ctx), authority.At(call)(ctx)
			s.Authority.Text = strings.Clone(s.Authority.Text)
			s.PerHost = s.PerHost || s.Origin.Via != nil && share.At(call)(ctx) == shareDefault
			s.Origin.WaitLimit = vmod.Option[int]{Value: number(waitLimit), Given: number(waitLimit) > 0}
			s.Origin.WaitTimeout = vmod.Option[time.Duration]{Value: seconds(waitTimeout), Given: waitTimeout.At(call)(ctx) >= 0}
			if retryAfter.Given(call) {
				s.FirstRetry = s.RetryAfter
			}
			d, err := m.newDirector(ctx, s)
			if err != nil {
				ctx.Fail("dynamic.director(): %v", err)
			}
			return d
		}
	})
}

// settings are the arguments of dynamic.director().
type settings struct {
	hosts.Config
	port     string
	resolver []byte
	ttl      time.Duration
	ttlFrom  ttlSource
}

func (m *module) newDirector(ctx vmod.Context, s settings) (*director, error) {
	vcl, r := ctx.Loading(), m.resolvers[string(s.resolver)]
	_, err := hosts.ParsePort(s.port)
	switch {
	case err != nil:
		return nil, err
	case s.ttl == 0 || s.UsageTimeout == 0 || s.FirstLookupTimeout == 0:
		return nil, errors.New("ttl, domain_usage_timeout and first_lookup_timeout must be above 0s")
	case s.Keep < 0 || s.Origin.MaxConnections < 0:
		return nil, errors.New("keep and max_connections must not be negative")
	case s.Origin.ProxyHeader < 0 || s.Origin.ProxyHeader > 2:
		return nil, errors.New("proxy_header must be 0, 1 or 2")
	case strings.ContainsFunc(s.Origin.HostHeader+s.Authority.Text, func(r rune) bool { return r <= ' ' }):
		return nil, errors.New("host_header and authority must not hold spaces or control characters")
	case s.Origin.Via != nil && s.Origin.Via.Resolve(ctx) != s.Origin.Via:
		return nil, errors.New("via must be a backend, and not a director")
	case s.resolver != nil && r == nil:
		return nil, errors.New("resolver must be what .use() of a dynamic.resolver() returns")
	case r == nil && s.ttlFrom != fromConfig:
		return nil, errors.New("a ttl_from other than cfg needs a resolver")
	}
	backends := vcl.Backends()
	if s.Origin.Probe == nil {
		s.Origin.Probe = backends.DefaultProbe()
	}
	s.LookUp = func(ctx context.Context, key hosts.Key) (answer hosts.Answer, err error) {
		answer.Lifetime = -1
		switch {
		case r != nil && !backends.Offline():
			answer, err = r.lookUp(ctx, key)
		case key.Service:
			answer.Targets = []hosts.Target{{Host: key.Host, Port: 80}} // The case of "cached test" answers.
		default:
			answer.Addresses, err = backends.LookUp(ctx, key.Host)
		}
		answer.Lifetime = s.ttlFrom.choose(s.ttl, answer.Lifetime)
		return answer, err
	}
	return &director{table: hosts.New(vcl, s.Config), port: s.port, hasResolver: r != nil}, nil
}

func backend(ctx vmod.Context, d *director, host, port string, authority vmod.Str) vmod.Director {
	key := hosts.Key{Host: strings.ToLower(host), Port: cmp.Or(port, d.port)}
	if d.table.Origin.Via != nil {
		key.Authority = authority
	}
	if host == "" {
		// The port is never the visitor's to choose.
		requested, _, _ := ctx.Target()
		key.Host, _ = hosts.Split(requested)
		key.Foreign = true
	}
	return d.get(ctx, key)
}

func service(ctx vmod.Context, d *director, name string) vmod.Director {
	if !d.hasResolver {
		ctx.Fail("%s.service() needs a director with a resolver", d.table.Origin.Name)
		return nil
	}
	return d.get(ctx, hosts.Key{Host: strings.ToLower(name), Service: true})
}

// get fails only vcl_init. Elsewhere the name may be a visitor's, and VCL can test the result.
func (d *director) get(ctx vmod.Context, key hosts.Key) vmod.Director {
	if ctx.Failed() {
		return nil
	}
	found, err := d.table.Get(ctx, key)
	switch {
	case err == nil:
	case ctx.Loading() != nil:
		ctx.Fail("%s: %v", d.table.Origin.Name, err)
	default:
		ctx.WriteLog(vmod.TagError, d.table.Origin.Name+": "+err.Error())
	}
	return found
}
