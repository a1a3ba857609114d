package api

import (
	"crypto/rand"
	"encoding/hex"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"cached/cli"
)

// fastlyRoutes are the purges, and what plug-ins ask before they send one. Any service exists.
func (s *Server) fastlyRoutes() []route {
	type problem struct {
		Message string `json:"msg"`
		Detail  string `json:"detail"`
	}
	return inDialect(dialect{"Fastly-Key", func(f *failure) any { return problem{http.StatusText(f.status), f.text} }}, []route{
		{method: http.MethodPost, path: "/purge/{cached_url...}", scope: cli.ScopeInvalidate, takesURL: true, run: s.fastlyPurgeURL},
		{method: http.MethodPost, path: "/service/{service_id}/purge/{surrogate_key...}", scope: cli.ScopeInvalidate, run: s.fastlyPurgeKey},
		{method: http.MethodPost, path: "/service/{service_id}/purge", scope: cli.ScopeInvalidate, run: s.fastlyPurgeKeys},
		{method: http.MethodPost, path: "/service/{service_id}/purge_all", scope: cli.ScopeInvalidate, run: s.fastlyPurgeAll},
		{method: http.MethodGet, path: "/service", scope: cli.ScopeRead, run: fastlyListServices},
		{method: http.MethodGet, path: "/service/{service_id}", scope: cli.ScopeRead, run: fastlyGetService},
		{method: http.MethodGet, path: "/service/{service_id}/version", scope: cli.ScopeRead, run: fastlyListVersions},
		{method: http.MethodGet, path: "/tokens/self", scope: cli.ScopeRead, run: fastlyGetToken},
	})
}

// fastlyVersions are none, since no VCL can be had or changed this way.
type fastlyVersions [0]struct{}

type fastlyService struct {
	ID       string         `json:"id"`
	Name     string         `json:"name"`
	Versions fastlyVersions `json:"versions"`
}

// fastlyListServices offers one service, which stands for the whole cache.
func fastlyListServices(*request) (any, error) {
	return []fastlyService{{ID: "cached", Name: "cached"}}, nil
}

func fastlyGetService(r *request) (any, error) {
	return fastlyService{ID: r.vars["service_id"], Name: r.vars["service_id"]}, nil
}

func fastlyListVersions(*request) (any, error) { return fastlyVersions{}, nil }

func fastlyGetToken(r *request) (any, error) {
	scopes := []string{"global:read"}
	if r.bearer.Scope.Allows(cli.ScopeInvalidate) {
		scopes = []string{"purge_all", "purge_select"}
	}
	return struct {
		ID     string   `json:"id"`
		Name   string   `json:"name"`
		Scope  string   `json:"scope"`
		Scopes []string `json:"scopes"`
		// Services is empty for a token that is not confined to some.
		Services [0]string `json:"services"`
	}{ID: r.bearer.Name, Name: r.bearer.Name, Scope: strings.Join(scopes, " "), Scopes: scopes}, nil
}

// fastlyPurgeOf returns the target of the POST that does the same as a PURGE of a page.
func fastlyPurgeOf(host, target string) string {
	if _, _, err := net.SplitHostPort(host); err == nil {
		host = "" // With a port it may be the API's own address, so the page is purged on every host.
	}
	return "/purge/" + host + target
}

type fastlyReply struct {
	Status string `json:"status"`
	ID     string `json:"id,omitempty"`
}

// newID returns an id for a reply that must have one. It leads nowhere.
func newID() string {
	var id [16]byte
	rand.Read(id[:])
	return hex.EncodeToString(id[:])
}

// isSoft takes any value for yes, as Fastly does, except one that plainly says no: a hard purge is the safer guess.
func isSoft(r *request) bool {
	return !slices.Contains([]string{"", "0", "false"}, strings.ToLower(r.Header.Get("Fastly-Soft-Purge")))
}

func (s *Server) fastlyPurgeURL(r *request) (any, error) {
	target := r.vars["cached_url"]
	// Most clients append the URL as it is, and some encode it as one segment.
	if decoded, err := url.PathUnescape(target); err == nil && !strings.ContainsAny(target, "/?") {
		target = decoded
	}
	// A client that cleans its paths leaves one slash behind the scheme.
	if scheme, rest, found := strings.Cut(target, ":/"); found && (scheme == "http" || scheme == "https") {
		target = scheme + "://" + strings.TrimPrefix(rest, "/")
	}
	return fastlyReply{"ok", newID()}, s.carryOut(r, order{pages: pagesAt(target), soft: isSoft(r)})
}

func (s *Server) fastlyPurgeKey(r *request) (any, error) {
	key, err := url.PathUnescape(r.vars["surrogate_key"])
	if err != nil {
		return nil, badRequest("The key is not valid: %v", err)
	}
	return fastlyReply{"ok", newID()}, s.carryOut(r, order{tags: []string{key}, soft: isSoft(r)})
}

func (s *Server) fastlyPurgeKeys(r *request) (any, error) {
	var keys []string
	if err := r.read(fields{"surrogate_keys": texts(&keys)}); err != nil {
		return nil, err
	}
	for _, line := range r.Header.Values("Surrogate-Key") {
		keys = append(keys, strings.Fields(line)...)
	}
	ids, id := make(map[string]string), newID()
	for _, key := range keys {
		ids[key] = id
	}
	return ids, s.carryOut(r, order{tags: keys, soft: isSoft(r)})
}

// fastlyPurgeAll is never soft, whatever the request says.
func (s *Server) fastlyPurgeAll(r *request) (any, error) {
	return fastlyReply{Status: "ok"}, s.carryOut(r, order{sites: []string{r.vars["service_id"]}})
}
