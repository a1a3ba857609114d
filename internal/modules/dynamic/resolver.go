package dynamic

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"cached/internal/modules/hosts"
	"cached/vmod"
)

const resolvConf = "/etc/resolv.conf"

// resolver is an object of the class of that name: a DNS client that, unlike the system's,
// tells the lifetimes of records. Only vcl_init changes it, and no lookup runs by then.
type resolver struct {
	name string
	// search makes the names to try, and servers are asked in order.
	search     dns.ClientConfig
	servers    []string
	ownServers bool // they are from add_server
	offline    bool
	timeout    time.Duration
	// slots has one for each lookup under way, by Key.Foreign, so that visitors' names hold up no others.
	slots map[bool]chan struct{}

	namespaces setting[namespace]
	transports setting[transport]
}

// setting is a list that VCL builds up, and then puts in force.
type setting[E ~int] struct{ draft, inForce []E }

type namespace int

const (
	namespaceDNS namespace = iota
	namespaceLocal
)

type transport int

const (
	transportUDP transport = iota
	transportTCP
)

// maxParallel is more than the directors of a VCL are likely to ask at once.
const maxParallel = 1024

func (m *module) resolverClass() vmod.Class {
	methods := []vmod.Function{
		vmod.Func1("use", vmod.Blob, vmod.Self[resolver](), use),
		option("add_server", vmod.Text.Param("address"), (*resolver).addServer),
		option("set_timeout", vmod.Duration.Param(""), func(r *resolver, seconds float64) error {
			r.timeout = hosts.Seconds(seconds)
			return require(r.timeout > 0, "the timeout must be above 0s")
		}),
		option("set_limit_outstanding_queries", vmod.Int.Param(""), func(r *resolver, limit int64) error {
			if limit > 0 && limit < int64(cap(r.slots[false])) {
				r.slots = newSlots(limit)
			}
			return require(limit >= 0, "the limit must not be negative")
		}),
		// No connection is kept, which meets any limit.
		option("set_idle_timeout", vmod.Duration.Param(""), func(_ *resolver, seconds float64) error {
			return require(seconds >= 0, "the timeout must not be negative")
		}),
		option("set_resolution_type", vmod.Enum[int]("", "STUB", "RECURSING"), func(_ *resolver, word int) error {
			return require(word == 0, "RECURSING is not supported: use STUB, with a name server that recurses")
		}),
		option("set_follow_redirects", vmod.Enum[int]("", "REDIRECTS_FOLLOW", "REDIRECTS_DO_NOT_FOLLOW"), func(_ *resolver, word int) error {
			return require(word == 0, "REDIRECTS_DO_NOT_FOLLOW is not supported")
		}),
	}
	methods = slices.Concat(methods,
		listOptions("namespace", func(r *resolver) *setting[namespace] { return &r.namespaces }, "DNS", "LOCALNAMES", "NETBIOS", "MDNS", "NIS"),
		listOptions("transport", func(r *resolver) *setting[transport] { return &r.transports }, "UDP", "TCP", "TLS"))
	constructor := vmod.Func3("resolver", vmod.Object[resolver](), vmod.ObjectName(), vmod.Bool.Param("set_from_os").Default(true), count("parallel", 16), m.newResolver)
	return vmod.NewClass[resolver](constructor, methods...)
}

func (m *module) newResolver(ctx vmod.Context, name string, fromOS bool, parallel int64) *resolver {
	if parallel < 1 {
		ctx.Fail("dynamic.resolver(): parallel must be 1 or more")
		return nil
	}
	r := &resolver{name: name, timeout: 5 * time.Second, slots: newSlots(min(parallel, maxParallel)), offline: ctx.Loading().Backends().Offline()}
	r.namespaces.inForce = []namespace{namespaceLocal, namespaceDNS}
	r.transports.inForce = []transport{transportUDP, transportTCP}
	m.resolvers[name] = r
	if !fromOS {
		return r
	}
	// Without the file, .use() says what is missing.
	if config, err := dns.ClientConfigFromFile(resolvConf); err == nil {
		r.search = *config
		for _, server := range config.Servers {
			r.servers = append(r.servers, net.JoinHostPort(server, config.Port))
		}
	}
	return r
}

func newSlots(parallel int64) map[bool]chan struct{} {
	return map[bool]chan struct{}{false: make(chan struct{}, parallel), true: make(chan struct{}, parallel)}
}

func use(ctx vmod.Context, r *resolver) []byte {
	if len(r.servers) == 0 && !r.offline && slices.Contains(r.namespaces.inForce, namespaceDNS) {
		ctx.Fail("%s.use(): no name server is known. Name one in %s, or first call .add_server()", r.name, resolvConf)
	}
	return []byte(r.name)
}

// addServer replaces the system's servers at the first call.
func (r *resolver) addServer(address string) error {
	server, err := netip.ParseAddrPort(address)
	if addr, bareErr := netip.ParseAddr(address); bareErr == nil {
		server, err = netip.AddrPortFrom(addr, 53), nil
	}
	if err != nil {
		return fmt.Errorf("%q is not an IP address, with or without a port", address)
	}
	if !r.ownServers {
		r.servers, r.ownServers = nil, true
	}
	r.servers = append(r.servers, server.String())
	return nil
}

func require(holds bool, otherwise string) error {
	if holds {
		return nil
	}
	return errors.New(otherwise)
}

// outcome fails vcl_init if a method has.
func outcome(ctx vmod.Context, r *resolver, method string, err error) bool {
	if err != nil {
		ctx.Fail("%s.%s(): %v", r.name, method, err)
	}
	return err == nil
}

// option declares a method that changes a resolver.
func option[T any](name string, p vmod.Param[T], set func(*resolver, T) error) vmod.Function {
	return vmod.Func2(name, vmod.Bool, vmod.Self[resolver](), p, func(ctx vmod.Context, r *resolver, value T) bool {
		return outcome(ctx, r, name, set(r, value))
	}).Only(vmod.SubInit)
}

// listOptions declares the three methods of a setting. Only its first two words are supported.
func listOptions[E ~int](what string, of func(*resolver) *setting[E], words ...string) []vmod.Function {
	plain := func(name string, change func(*setting[E]) error) vmod.Function {
		return vmod.Func1(name, vmod.Bool, vmod.Self[resolver](), func(ctx vmod.Context, r *resolver) bool {
			return outcome(ctx, r, name, change(of(r)))
		}).Only(vmod.SubInit)
	}
	return []vmod.Function{
		plain("clear_"+what+"s", func(s *setting[E]) error {
			s.draft = nil
			return nil
		}),
		option("add_"+what, vmod.Enum[E]("", words...), func(r *resolver, word E) error {
			of(r).draft = append(of(r).draft, word)
			return require(word < 2, words[word]+" is not supported: use "+words[0]+" or "+words[1])
		}),
		plain("set_"+what+"s", func(s *setting[E]) error {
			s.inForce = slices.Clone(s.draft)
			return require(len(s.draft) > 0, "first call .add_"+what+"()")
		}),
	}
}
