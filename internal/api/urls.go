package api

import (
	"cmp"
	"context"
	"net/http"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/net/idna"

	"cached/internal/engine"
	"cached/internal/invalidate"
	"cached/internal/proxy"
	"cached/internal/wire/header"
	"cached/internal/wire/http1"
)

// A page is a URL, with any headers that its visitor would send.
type page struct {
	url     string
	headers map[string]string
}

func pagesAt(urls ...string) []page {
	pages := make([]page, len(urls))
	for i, url := range urls {
		pages[i].url = url
	}
	return pages
}

// A location is the Host and the target of a request. Without a host it stands for every one.
type location struct{ host, path string }

var hostAndPort = regexp.MustCompile(`^(?:[\w.~-]+|\[[[:xdigit:]:.]+\])(?::\d{1,5})?$`)

// locate takes a URL apart. It may lack its scheme, or its host too.
func locate(url string) (location, error) {
	rest, _, _ := strings.Cut(strings.TrimSpace(url), "#")
	hasHost, defaultPort := !strings.HasPrefix(rest, "/"), ""
	if scheme, after, found := strings.Cut(rest, "//"); found && (scheme == "" || strings.HasSuffix(scheme, ":")) && !strings.ContainsAny(scheme, "/?") {
		port, known := map[string]string{"http:": ":80", "https:": ":443", "": ""}[strings.ToLower(scheme)]
		if !known {
			return location{}, badRequest("The URL %.200q must start with http://, https://, a host or a slash", url)
		}
		rest, hasHost, defaultPort = after, true, port
	}
	at := strings.IndexAny(rest+"/", "/?")
	host, err := idna.ToASCII(strings.ToLower(strings.TrimSuffix(rest[:at], defaultPort)))
	switch {
	case hasHost && (err != nil || !hostAndPort.MatchString(host)):
		return location{}, badRequest("The URL %.200q has no valid host", url)
	case strings.ContainsFunc(rest, unicode.IsControl):
		return location{}, badRequest("The URL %.200q holds a control character", url)
	}
	return location{host, "/" + strings.TrimPrefix(rest[at:], "/")}, nil
}

// eachSpelling calls add for each way in which clients ask for a URL.
func eachSpelling(url string, add func(location) error) error {
	written, err := locate(url)
	if err != nil {
		return err
	}
	for _, path := range http1.Spellings(written.path) {
		if err := add(location{written.host, path}); err != nil {
			return err
		}
	}
	return nil
}

// normalized returns the location as the server hands it to VCL.
func (l location) normalized() location {
	head := http1.Head{Method: http.MethodGet, URL: l.path}
	_ = http1.ToOriginForm(&head) // It refuses no path.
	return location{l.host, head.URL}
}

// A planner turns an order into invalidations.
type planner struct {
	order
	ctx    context.Context
	engine *engine.Engine // nil while the cache is stopped

	purges, bans []invalidate.Op
}

// addPage purges the keys that a visitor's request would look up. Where other visitors
// may have other keys, it also bans the URL that VCL makes of theirs.
func (p *planner) addPage(given location, headers map[string]string) error {
	given = given.normalized()
	visits, err := p.visit(given, headers)
	if err != nil {
		return err
	}
	// A redirect of one scheme to the other is usual, and says nothing about the keys.
	unseen := !slices.ContainsFunc(visits, func(x proxy.Explanation) bool { return len(x.Lookups) > 0 })
	if unseen {
		p.addBan(given, exactly)
	}
	for _, x := range visits {
		if unseen {
			p.addBan(given.as(x.Host, x.URL), exactly)
		}
		for _, lookup := range x.Lookups {
			p.addPurge(invalidate.Op{
				Kind: p.kind(invalidate.Purge, invalidate.PurgeSoft), Key: lookup.Key, Target: lookup.Host + lookup.URL, Grace: -1, Keep: -1,
			})
			if given.host == "" || lookup.OwnHash {
				p.addBan(given.as(lookup.Host, lookup.URL), exactly)
			}
		}
	}
	return nil
}

// probe stands for the rest of a URL behind a prefix, to find that again in what VCL makes of it.
const probe = "anypage"

// addPrefix bans a prefix as it was given, and as VCL rewrites it.
func (p *planner) addPrefix(given location) error {
	within := location{given.host, given.path + probe}.normalized()
	if path, found := strings.CutSuffix(within.path, probe); found {
		given.path = path
	}
	visits, err := p.visit(within, nil)
	if err != nil {
		return err
	}
	p.addBan(given, startingWith)
	for _, x := range visits {
		rewritten := given.as(x.Host, given.path)
		p.addBan(rewritten, startingWith)
		if at := strings.LastIndex(x.URL, probe); at > 0 {
			rewritten.path = x.URL[:at]
			p.addBan(rewritten, startingWith)
		}
	}
	return nil
}

// addSite takes the id of a zone or service. The name of a domain stands for that and its
// subdomains, and for the hosts that VCL makes of it. Any other id stands for the whole cache.
func (p *planner) addSite(id string) error {
	if !strings.Contains(id, ".") || !hostAndPort.MatchString(id) {
		p.addBan(location{path: "/"}, startingWith)
		return nil
	}
	domain := strings.ToLower(strings.TrimSuffix(id, "."))
	within := regexp.MustCompile(`(^|\.)` + regexp.QuoteMeta(domain) + `\.?(:\d+)?$`)
	p.bans = append(p.bans, invalidate.Op{Kind: p.banKind(), Words: []string{"req.http.host", "~", within.String()}})
	for _, host := range []string{domain, "www." + domain} {
		given := location{host, "/"}
		visits, err := p.visit(given, nil)
		if err != nil {
			return err
		}
		for _, x := range visits {
			if rewritten := given.as(x.Host, "/"); !within.MatchString(rewritten.host) {
				p.addBan(rewritten, startingWith)
			}
		}
	}
	return nil
}

// as returns what VCL has made of a location.
func (l location) as(host, path string) location {
	if l.host == "" {
		return location{path: path}
	}
	return location{strings.ToLower(host), path}
}

// visit runs a request through VCL as a dry run, by each scheme.
func (p *planner) visit(at location, headers map[string]string) (visits []proxy.Explanation, err error) {
	if p.engine == nil {
		return nil, failf(http.StatusServiceUnavailable, "The cache is stopped, so VCL cannot say what a URL stands for")
	}
	// This is set aside for examples, so no ACL gives it an insider's treatment.
	stranger := netip.AddrFrom4([4]byte{192, 0, 2, 1})
	for _, secure := range []bool{false, true} {
		head := http1.Head{Method: http.MethodGet, URL: at.path, Proto: "HTTP/1.1"}
		head.Header.Add("Host", cmp.Or(at.host, "localhost"))
		for name, value := range headers {
			switch {
			case !header.IsToken(name) || strings.ContainsFunc(value, unicode.IsControl):
				return nil, badRequest("The header %.80q is not valid", name)
			case !header.EqualFold(name, "Host"):
				head.Header.Add(name, value)
			}
		}
		peer, _ := p.engine.Visitor(&head, stranger, secure)
		// A visit that was cut short would give the wrong key.
		x, err := p.engine.Explain(context.WithoutCancel(p.ctx), &head, &peer)
		if err != nil {
			return nil, stopped()
		}
		visits = append(visits, x)
	}
	return visits, nil
}

func (p *planner) addPurge(op invalidate.Op) {
	if !slices.ContainsFunc(p.purges, func(other invalidate.Op) bool { return other.Key == op.Key }) {
		p.purges = append(p.purges, op)
	}
}

func (p *planner) addBan(at location, condition func(path string) []string) {
	words := condition(at.path)
	switch host := []string{"req.http.host", "==", at.host}; {
	case at.host != "" && words == nil:
		words = host
	case at.host != "":
		words = slices.Concat(host, []string{"&&"}, words)
	case words == nil:
		words = strings.Fields(everything)
	}
	if !slices.ContainsFunc(p.bans, func(other invalidate.Op) bool { return slices.Equal(other.Words, words) }) {
		p.bans = append(p.bans, invalidate.Op{Kind: p.banKind(), Words: words})
	}
}

// everything is a ban that is always true.
const everything = "obj.status != 0"

func exactly(path string) []string {
	op := invalidate.Op{Words: []string{"req.url", "==", path}}
	if _, err := op.ParseBan(); err != nil { // It looks like a mistake, as a URL with "&&" does.
		return []string{"req.url", "~", "^" + regexp.QuoteMeta(path) + "$"}
	}
	return op.Words
}

// startingWith returns nil for a prefix that every URL has.
func startingWith(path string) []string {
	if path == "/" {
		return nil
	}
	return []string{"req.url", "~", "^" + regexp.QuoteMeta(path)}
}
