package api

import (
	"encoding/json"
	"net/http"
	"strings"

	"cached/cli"
)

// A cloudflareReply is the envelope around every reply of Cloudflare's.
type cloudflareReply struct {
	Success  bool                `json:"success"`
	Errors   []cloudflareMessage `json:"errors"`
	Messages []cloudflareMessage `json:"messages"`
	Result   *cloudflareResult   `json:"result"`
}

type cloudflareMessage struct {
	Code    int    `json:"code"`
	Message string `json:"message"`
}

type cloudflareResult struct {
	ID     string `json:"id"`
	Status string `json:"status,omitempty"`
}

func cloudflareSuccess(result cloudflareResult) cloudflareReply {
	return cloudflareReply{true, []cloudflareMessage{}, []cloudflareMessage{}, &result}
}

func cloudflareFailure(f *failure) any {
	const firstCode = 1000 // Its codes have no public list, but none is below this.
	return cloudflareReply{false, []cloudflareMessage{{firstCode + f.status, f.text}}, []cloudflareMessage{}, nil}
}

// cloudflareRoutes ignore the zone: there is one cache. Some clients count /client/v4 as part of the
// base URL and some do not, so it is optional.
func (s *Server) cloudflareRoutes() (routes []route) {
	purge := func(r *request) (any, error) { return s.cloudflarePurge(r, false) }
	soften := func(r *request) (any, error) { return s.cloudflarePurge(r, true) }
	verify := func(r *request) (any, error) {
		return cloudflareSuccess(cloudflareResult{r.bearer.Name, "active"}), nil
	}
	for _, base := range []string{"/client/v4", ""} {
		routes = append(routes,
			route{method: http.MethodPost, path: base + "/zones/{zone_id}/purge_cache", scope: cli.ScopeInvalidate, run: purge},
			route{method: http.MethodDelete, path: base + "/zones/{zone_id}/purge_cache", scope: cli.ScopeInvalidate, run: purge},
			route{method: http.MethodPost, path: base + "/zones/{zone_id}/invalidate_cache", scope: cli.ScopeInvalidate, run: soften},
			route{method: http.MethodGet, path: base + "/user/tokens/verify", scope: cli.ScopeRead, run: verify})
	}
	return inDialect(dialect{"X-Auth-Key", cloudflareFailure}, routes)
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
		body.bans = []string{everything}
	}
	return cloudflareSuccess(cloudflareResult{ID: newID()}), s.carryOut(r, body.order)
}
