package api

import (
	"cmp"
	"encoding/json"
	"net/http"
	"strconv"
	"strings"

	"cached/cli"
)

// A cloudflareReply is the envelope around every reply of Cloudflare's.
type cloudflareReply[Result any] struct {
	Success  bool                `json:"success"`
	Errors   []cloudflareMessage `json:"errors"`
	Messages []cloudflareMessage `json:"messages"`
	Result   Result              `json:"result"`
	Paging   *cloudflarePaging   `json:"result_info,omitempty"`
}

type cloudflareMessage struct {
	Code    int    `json:"code"`
	Message string `json:"message"`
}

type cloudflarePaging struct {
	Page       int `json:"page"`
	PerPage    int `json:"per_page"`
	Count      int `json:"count"`
	TotalCount int `json:"total_count"`
	TotalPages int `json:"total_pages"`
}

// A cloudflareItem is a purge, a token, a zone, a setting, a page rule or an action of one.
type cloudflareItem struct {
	ID      string           `json:"id"`
	Name    string           `json:"name,omitempty"`
	Status  string           `json:"status,omitempty"`
	Value   string           `json:"value,omitempty"`
	Actions []cloudflareItem `json:"actions,omitempty"`
}

func cloudflareSuccess[Result any](result Result) cloudflareReply[Result] {
	return cloudflareReply[Result]{Success: true, Errors: []cloudflareMessage{}, Messages: []cloudflareMessage{}, Result: result}
}

func cloudflareFailure(f *failure) any {
	const firstCode = 1000 // Its codes have no public list, but none is below this.
	return cloudflareReply[*cloudflareItem]{Errors: []cloudflareMessage{{firstCode + f.status, f.text}}, Messages: []cloudflareMessage{}}
}

// cloudflareRoutes are the purges, and what plug-ins ask before they send one. Any zone exists.
// Some clients count /client/v4 as part of the base URL and some do not, so it is optional.
func (s *Server) cloudflareRoutes() (routes []route) {
	purge := func(r *request) (any, error) { return s.cloudflarePurge(r, false) }
	soften := func(r *request) (any, error) { return s.cloudflarePurge(r, true) }
	filters := []parameter{{name: "status"}, {name: "match"}, {name: "order"}, {name: "direction"}}
	zoneFilters := append([]parameter{{name: "name"}, {name: "page"}, {name: "per_page"}}, filters...)
	for _, base := range []string{"/client/v4", ""} {
		zone := base + "/zones/{zone_id}"
		routes = append(routes,
			route{method: http.MethodPost, path: zone + "/purge_cache", scope: cli.ScopeInvalidate, run: purge},
			route{method: http.MethodDelete, path: zone + "/purge_cache", scope: cli.ScopeInvalidate, run: purge},
			route{method: http.MethodPost, path: zone + "/invalidate_cache", scope: cli.ScopeInvalidate, run: soften},
			route{method: http.MethodGet, path: base + "/user/tokens/verify", scope: cli.ScopeRead, run: cloudflareVerify},
			route{method: http.MethodGet, path: base + "/zones", scope: cli.ScopeRead, query: zoneFilters, run: cloudflareZones},
			route{method: http.MethodGet, path: zone + "/pagerules", scope: cli.ScopeRead, query: filters, run: cloudflarePageRules},
			route{method: http.MethodGet, path: zone + "/settings/always_use_https", scope: cli.ScopeRead, run: cloudflareAlwaysHTTPS})
	}
	return inDialect(dialect{"X-Auth-Key", cloudflareFailure}, routes)
}

const active = "active"

func wantsActive(r *request) bool { return cmp.Or(r.query.Get("status"), active) == active }

func cloudflareVerify(r *request) (any, error) {
	return cloudflareSuccess(cloudflareItem{ID: r.bearer.Name, Status: active}), nil
}

// cloudflareZones finds the zone of any name. Its id is that name, so that purging all of it spares
// the other sites. The cache has no list of its sites, so without a name there are none.
func cloudflareZones(r *request) (any, error) {
	zones := []cloudflareItem{}
	if at, err := locate(r.query.Get("name")); err == nil && at.host != "" && wantsActive(r) {
		zones = append(zones, cloudflareItem{ID: at.host, Name: at.host, Status: active})
	}
	page, _ := strconv.Atoi(r.query.Get("page")) // What is not a number means the first.
	paging := &cloudflarePaging{Page: max(page, 1), PerPage: 1, TotalCount: len(zones), TotalPages: len(zones)}
	if page > 1 {
		zones = zones[:0]
	}
	paging.Count = len(zones)
	reply := cloudflareSuccess(zones)
	reply.Paging = paging
	return reply, nil
}

// cloudflarePageRules says that pages are cached too. Otherwise the plug-in for WordPress purges only static files.
func cloudflarePageRules(r *request) (any, error) {
	rules := []cloudflareItem{}
	if wantsActive(r) {
		rules = append(rules, cloudflareItem{ID: "cached", Status: active, Actions: []cloudflareItem{{ID: "cache_level", Value: "cache_everything"}}})
	}
	return cloudflareSuccess(rules), nil
}

// cloudflareAlwaysHTTPS says that a page may be stored under either scheme.
func cloudflareAlwaysHTTPS(*request) (any, error) {
	return cloudflareSuccess(cloudflareItem{ID: "always_use_https", Value: "off"}), nil
}

type cloudflareBody struct {
	order
	files      []json.RawMessage
	hosts      []string
	everything bool
}

func (b *cloudflareBody) fields() fields {
	return fields{
		"tags": texts(&b.tags), "hosts": texts(&b.hosts), "prefixes": texts(&b.prefixes),
		"files": {&b.files, "a list"}, "purge_everything": flag(&b.everything),
	}
}

func (s *Server) cloudflarePurge(r *request, soft bool) (any, error) {
	body := cloudflareBody{order: order{soft: soft}}
	if err := r.read(body.fields()); err != nil {
		return nil, err
	}
	for _, file := range body.files {
		var p page
		if json.Unmarshal(file, &p.url) != nil {
			if err := (fields{"url": text(&p.url), "headers": {&p.headers, "an object of strings"}}).decode(file); err != nil {
				return nil, err
			}
		}
		body.pages = append(body.pages, p)
	}
	for _, host := range body.hosts {
		if host == "" || strings.ContainsAny(host, "/?") { // Without a host, the prefix would be all of the cache.
			return nil, badRequest("%.200q is not a host", host)
		}
		body.prefixes = append(body.prefixes, host)
	}
	if body.everything {
		body.sites = []string{r.vars["zone_id"]}
	}
	return cloudflareSuccess(cloudflareItem{ID: newID()}), s.carryOut(r, body.order)
}
