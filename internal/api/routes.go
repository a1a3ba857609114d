package api

import (
	"net/http"
	"strings"

	"cached/cli"
)

// A route is one row of the table of routes.
type route struct {
	method string
	// path has variables, as in /zones/{zone_id}. A last one that ends in "..." takes the rest.
	path  string
	scope cli.Scope
	query []parameter
	// takesURL makes the query a part of the last variable.
	takesURL bool
	dialect
	// run returns the reply, for package json to encode.
	run func(*request) (any, error)
}

// A parameter of a query stands for an option of an admin command, or without one for an argument.
type parameter struct {
	name, option string
	// isFlag says that the option has no value, so the parameter is true or false.
	isFlag bool
}

func (s *Server) ownRoutes() []route {
	limit, local := parameter{name: "limit", option: "--limit"}, parameter{name: "local", option: "--local", isFlag: true}
	routes := []route{
		{method: http.MethodPost, path: "/v1/invalidations", scope: cli.ScopeInvalidate, run: s.invalidate},
		s.relay(http.MethodGet, "/v1/invalidations", "ban.log", "invalidations",
			parameter{name: "kind", option: "--kind"}, parameter{name: "since", option: "--since"}, parameter{name: "limit"}),
		s.relay(http.MethodGet, "/v1/explain", "cache.explain", "", parameter{name: "method", option: "-X"},
			parameter{name: "header", option: "-H"}, parameter{name: "client", option: "--client"}, parameter{name: "url"}),
		{method: http.MethodGet, path: "/v1/status", scope: cli.ScopeRead, run: s.status},
		{method: http.MethodPost, path: "/v1/audit", scope: s.scopeOf("cache.audit"), run: s.startAudit},
		s.relay(http.MethodGet, "/v1/audit", "cache.audit.report", "", limit, parameter{name: "wait", option: "--wait"}, local),
		s.relay(http.MethodDelete, "/v1/audit", "cache.audit.stop", "", local),
		s.relay(http.MethodGet, "/v1/holds", "hold.list", "", limit),
		s.relay(http.MethodGet, "/v1/refills", "refill.list", "", limit, local),
		s.relay(http.MethodDelete, "/v1/refills", "refill.stop", "", local),
	}
	return inDialect(ownDialect(), routes)
}

func inDialect(d dialect, routes []route) []route {
	for i := range routes {
		routes[i].dialect = d
	}
	return routes
}

// find returns the route for a request, and all the methods that its path takes. If there is none,
// the route has only a dialect. [http.ServeMux] would redirect the URLs within Fastly's paths.
func (s *Server) find(r *http.Request) (found route, vars map[string]string, methods []string) {
	method, target := r.Method, r.RequestURI
	if r.URL.IsAbs() {
		target = r.URL.RequestURI()
	}
	if method == "PURGE" {
		method, target = http.MethodPost, fastlyPurgeOf(r.Host, target)
	}
	found.dialect = s.likelyDialect(target, r.Header)
	for _, candidate := range s.routes {
		its, matches := candidate.match(target)
		if !matches {
			continue
		}
		methods, found.dialect = append(methods, candidate.method), candidate.dialect
		if candidate.method == method {
			found, vars = candidate, its
		}
	}
	return found, vars, methods
}

// likelyDialect lets a plug-in read that a route of its vendor's is missing, and not take that for a bad token.
func (s *Server) likelyDialect(target string, h http.Header) dialect {
	for _, candidate := range s.routes {
		first, _, _ := strings.Cut(candidate.path[1:], "/")
		if strings.HasPrefix(target, "/"+first+"/") || h.Get(candidate.keyHeader) != "" {
			return candidate.dialect
		}
	}
	return ownDialect()
}

func (r *route) match(target string) (vars map[string]string, matches bool) {
	rest := target
	if !r.takesURL {
		rest, _, _ = strings.Cut(target, "?")
	}
	for part := range strings.SplitSeq(r.path[1:], "/") {
		var more bool
		if rest, more = strings.CutPrefix(rest, "/"); !more {
			return nil, false
		}
		name, takesRest := strings.CutSuffix(strings.Trim(part, "{}"), "...")
		segment, _, _ := strings.Cut(rest, "/")
		if takesRest {
			segment = rest
		}
		switch isVariable := part[0] == '{'; {
		case segment == "", !isVariable && segment != part:
			return nil, false
		case isVariable && vars == nil:
			vars = map[string]string{name: segment}
		case isVariable:
			vars[name] = segment
		}
		rest = rest[len(segment):]
	}
	return vars, rest == "" || rest == "/"
}
