package reqwest

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"cached/internal/modules/hosts"
	"cached/vmod"
)

// client is an object of the class of that name, and a vmod.Forwarder.
type client struct {
	name    string
	handle  vmod.Director // what VCL gets
	made    time.Time
	https   bool
	follow  int64
	anyPort bool // for a host that someone else names

	// These three are from base_url. Without one, origin is nil.
	origin vmod.Director
	base   site
	prefix string

	plain, secure *hosts.Table
	trip          vmod.Slot[trip]
}

// trip is what a fetch remembers from hop to hop.
type trip struct {
	at site
	// visitorsHost is the host in bereq's own Host header.
	visitorsHost string
}

// site is the scheme, host and port of a URL.
type site struct {
	secure bool
	host   string
	port   uint16
}

// siteOf returns an error that reads on from the name of the URL.
func siteOf(u *url.URL) (s site, err error) {
	if u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return s, errors.New("must start with http:// or https://, and a host")
	}
	if u.User != nil {
		return s, errors.New("must not have a user: set bereq.http.Authorization")
	}
	s = site{secure: u.Scheme == "https", host: strings.ToLower(u.Hostname())}
	s.port, err = hosts.ParsePort(cmp.Or(u.Port(), strconv.Itoa(s.usualPort())))
	if err != nil {
		err = fmt.Errorf("is wrong: %w", err)
	}
	return s, err
}

func (s site) usualPort() int {
	if s.secure {
		return 443
	}
	return 80
}

func (s site) scheme() string {
	if s.secure {
		return "https://"
	}
	return "http://"
}

// authority is the site as a Host header.
func (s site) authority() string {
	return strings.TrimSuffix(net.JoinHostPort(s.host, strconv.Itoa(int(s.port))), ":"+strconv.Itoa(s.usualPort()))
}

func (c *client) Name() string { return c.name }

func (c *client) Healthy(ctx vmod.Context) bool { return c.origin == nil || c.origin.Healthy(ctx) }

func (c *client) Changed(ctx vmod.Context) time.Time {
	if c.origin == nil {
		return c.made
	}
	return c.origin.Changed(ctx)
}

func (c *client) Resolve(ctx vmod.Context) vmod.Director {
	if c.origin != nil {
		return c.origin
	}
	host, target, _ := ctx.Target()
	s, _, err := c.locate(host, target)
	var d vmod.Director
	if err == nil {
		d, err = c.directorFor(ctx, s)
	}
	if err != nil {
		ctx.WriteLog(vmod.TagError, c.name+": "+err.Error())
	}
	return d
}

// locate returns where a request goes first, and its URL there.
func (c *client) locate(host, target string) (site, string, error) {
	isPath := strings.HasPrefix(target, "/")
	switch {
	case c.origin != nil && isPath:
		return c.base, c.prefix + target, nil
	case c.origin != nil && target == "*":
		return c.base, target, nil
	case c.origin != nil:
		return site{}, "", errors.New("with a base_url, the URL must start with a slash")
	case isPath && host == "":
		return site{}, "", errors.New("there is neither a base_url nor a Host")
	}
	whole := target
	if isPath {
		whole = site{secure: c.https}.scheme() + host
	}
	u, err := url.Parse(whole)
	if err != nil {
		return site{}, "", err
	}
	s, err := siteOf(u)
	if err != nil {
		return s, "", fmt.Errorf("the URL %w", err)
	}
	if !isPath {
		target = u.RequestURI()
	}
	return s, target, nil
}

// directorFor trusts only the host of base_url, on its own port or a scheme's usual one. Any other is a visitor's choice, or that of
// whoever can make the backend redirect.
func (c *client) directorFor(ctx vmod.Context, s site) (vmod.Director, error) {
	if c.origin != nil && s == c.base {
		return c.origin, nil
	}
	usual := int(s.port) == s.usualPort()
	foreign := c.origin == nil || s.host != c.base.host || !usual
	if !usual && !c.anyPort {
		return nil, fmt.Errorf("port %d of a host that a request or a redirect names needs a whitelist", s.port)
	}
	table := c.plain
	if s.secure {
		table = c.secure
	}
	return table.Get(ctx, hosts.Key{Host: s.host, Port: strconv.Itoa(int(s.port)), Foreign: foreign})
}

// Forward implements vmod.Forwarder.
func (c *client) Forward(ctx vmod.Context, hop *vmod.Hop) (send bool, err error) {
	t := c.trip.Get(ctx)
	if hop.Sent > 0 {
		return c.redirect(ctx, hop, t)
	}
	t.visitorsHost, _ = hosts.Split(hop.Host)
	t.at, hop.URL, err = c.locate(hop.Host, hop.URL)
	hop.Host = cmp.Or(hop.Host, t.at.authority())
	return true, err
}

// redirect leaves to the visitor what the cache cannot or must not follow.
func (c *client) redirect(ctx vmod.Context, hop *vmod.Hop, t *trip) (send bool, err error) {
	if c.follow <= 0 {
		return false, nil
	}
	to, target, next, err := c.redirection(ctx, hop, t)
	if err != nil {
		ctx.WriteLog(vmod.TagLog, c.name+": not following a redirect: "+err.Error())
		return false, nil
	}
	if int64(hop.Sent) > c.follow {
		return false, fmt.Errorf("more than %d redirects", c.follow)
	}
	if to != t.at {
		hop.To, hop.Host = next, to.authority()
		hop.Omit = append(hop.Omit, "Authorization", "Proxy-Authorization", "Cookie")
	}
	if hop.Status == http.StatusSeeOther && hop.Method != http.MethodHead || hop.Status <= http.StatusFound && hop.Method == http.MethodPost {
		hop.Method, hop.NoBody = http.MethodGet, true
		hop.Omit = append(hop.Omit, "Content-Type", "Content-Length", "Content-Encoding")
	}
	t.at, hop.URL = to, target
	return true, nil
}

// redirection returns where a Location leads. The director is nil if that is the same site.
func (c *client) redirection(ctx vmod.Context, hop *vmod.Hop, t *trip) (to site, target string, next vmod.Director, err error) {
	u, err := url.Parse(t.at.scheme() + t.at.authority() + hop.URL)
	if err == nil {
		u, err = u.Parse(hop.Location)
	}
	if err != nil {
		return to, "", nil, err
	}
	to, err = siteOf(u)
	target = strings.ReplaceAll(u.RequestURI(), " ", "%20")
	switch {
	case err != nil:
		return to, "", nil, fmt.Errorf("its URL %w", err)
	case to == t.at:
		return to, target, nil, nil
	case to.host == t.visitorsHost && c.origin != nil && to.host != c.base.host:
		return to, "", nil, errors.New("it leads back to the cache")
	}
	next, err = c.directorFor(ctx, to)
	if err != nil {
		return to, "", nil, err
	}
	next = next.Resolve(ctx)
	if next == nil {
		err = fmt.Errorf("%s has no address that may be used", to.host)
	}
	return to, target, next, err
}
