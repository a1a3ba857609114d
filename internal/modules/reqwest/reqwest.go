// Package reqwest is the VCL module whose client is a backend given by a URL, with that
// part of the interface of vmod-reqwest. It sends no requests of its own: fetches go through
// the daemon's backends, and the client only steers them.
package reqwest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"cached/internal/modules/hosts"
	"cached/vmod"
)

// Module declares the module.
func Module() *vmod.Module {
	methods := []vmod.Function{
		vmod.Func1("backend", vmod.Backend, vmod.Self[client](), func(_ vmod.Context, c *client) vmod.Director { return c.handle }),
	}
	for _, name := range []string{"init", "send", "set_header", "set_body", "copy_headers_to_req", "status", "header", "body_as_string", "error"} {
		methods = append(methods, vmod.Lacking(name, "Of a reqwest.client, only .backend() is. To ask another server from VCL, pass the request to it and restart."))
	}
	return &vmod.Module{Name: "reqwest", Classes: []vmod.Class{vmod.NewClass[client](constructor(), methods...)}}
}

// settings are the arguments of reqwest.client().
type settings struct {
	origin    vmod.Origin
	baseURL   string
	https     vmod.Option[bool]
	follow    int64
	proxy     string
	whitelist vmod.AddressList
}

func constructor() vmod.Function {
	text := func(name string) vmod.Param[string] { return vmod.Text.Param(name).Default("") }
	flag := func(name string, on bool) vmod.Param[bool] { return vmod.Bool.Param(name).Default(on) }
	var (
		baseURL, https        = text("base_url"), vmod.Optional(vmod.Bool.Param("https"))
		follow                = vmod.Int.Param("follow").Default(10)
		timeout, connect      = vmod.Duration.Param("timeout").Default(0), vmod.Duration.Param("connect_timeout").Default(0)
		anyCert, anyName      = flag("accept_invalid_certs", false), flag("accept_invalid_hostnames", false)
		httpProxy, httpsProxy = text("http_proxy"), text("https_proxy")
		probe, whitelist      = vmod.Probe.Param("probe").Default(nil), vmod.ACL.Param("whitelist").Default(nil)
	)
	params := []vmod.Parameter{
		baseURL, https, follow, timeout, connect,
		// A request without Accept-Encoding gets a plain body, whether or not that travelled compressed.
		flag("auto_gzip", true), flag("auto_deflate", true), flag("auto_brotli", true),
		anyCert, anyName, httpProxy, httpsProxy, probe, whitelist,
	}
	return vmod.FuncN("client", vmod.Object[client](), params, func(call vmod.Call) func(vmod.Context) *client {
		return func(ctx vmod.Context) *client {
			name, _ := call.Object()
			patience := hosts.Seconds(timeout.At(call)(ctx))
			c, err := newClient(ctx.Loading(), settings{
				origin: vmod.Origin{
					Name: name, Probe: probe.At(call)(ctx),
					ConnectTimeout: cmp.Or(hosts.Seconds(connect.At(call)(ctx)), patience), FirstByteTimeout: patience, BetweenBytesTimeout: patience,
					SkipVerifyPeer: anyCert.At(call)(ctx), SkipVerifyHost: anyName.At(call)(ctx),
				},
				baseURL: strings.Clone(baseURL.At(call)(ctx)), https: https.At(call)(ctx), follow: follow.At(call)(ctx),
				proxy: httpProxy.At(call)(ctx) + httpsProxy.At(call)(ctx), whitelist: whitelist.At(call)(ctx),
			})
			if err != nil {
				ctx.Fail("reqwest.client() for %s: %v", name, err)
			}
			return c
		}
	})
}

func newClient(vcl vmod.VCL, s settings) (*client, error) {
	switch {
	case s.baseURL != "" && s.https.Given:
		return nil, errors.New("give either base_url or https, not both")
	case s.proxy != "":
		return nil, errors.New("http_proxy and https_proxy are not supported by cached")
	case s.baseURL == "" && s.origin.Probe != nil:
		return nil, errors.New("a probe without a base_url is not supported by cached")
	}
	c := &client{name: s.origin.Name, https: s.https.Value, follow: s.follow, anyPort: s.whitelist != nil, made: time.Now()}
	if s.baseURL == "" {
		c.handle = vcl.Backends().AddDirector("reqwest", c)
	} else if err := c.setBase(vcl, s); err != nil {
		return nil, err
	}
	c.plain, c.secure = newTable(vcl, s, false), newTable(vcl, s, true)
	return c, nil
}

func (c *client) setBase(vcl vmod.VCL, s settings) error {
	// The URL may hold a password, so no error quotes it.
	base, err := url.Parse(s.baseURL)
	if err != nil {
		return errors.New("base_url is not a URL")
	}
	c.base, err = siteOf(base)
	if err != nil {
		return fmt.Errorf("base_url %w", err)
	}
	if base.RawQuery != "" || base.Fragment != "" {
		return errors.New("base_url may have a path, but no query")
	}
	c.prefix = strings.TrimSuffix(base.EscapedPath(), "/")

	origin := s.origin
	origin.Host, origin.Port, origin.HostHeader, origin.TLS = c.base.host, c.base.port, c.base.authority(), c.base.secure
	if origin.Probe != nil {
		origin.ProbeURL = c.prefix + cmp.Or(origin.Probe.URL(), "/")
	}
	if err := vcl.Reserve(vmod.OriginSize); err != nil {
		return err
	}
	c.origin, err = vcl.Backends().AddOrigin(origin)
	c.handle = c
	return err
}

// newTable returns the table for hosts other than that of base_url.
func newTable(vcl vmod.VCL, s settings, secure bool) *hosts.Table {
	const lifetime = 10 * time.Second
	backends, origin := vcl.Backends(), s.origin
	origin.Probe, origin.TLS = nil, secure
	if secure {
		origin.Name += "-https"
	}
	return hosts.New(vcl, hosts.Config{
		Origin: origin, PerHost: true, Whitelist: s.whitelist,
		FirstRetry: time.Second, RetryAfter: 3 * lifetime, UsageTimeout: 2 * time.Minute, FirstLookupTimeout: 10 * time.Second,
		LookUp: func(ctx context.Context, key hosts.Key) (hosts.Answer, error) {
			addrs, err := backends.LookUp(ctx, key.Host)
			return hosts.Answer{Addresses: addrs, Lifetime: lifetime}, err
		},
	})
}
