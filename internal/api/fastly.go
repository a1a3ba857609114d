package api

import (
	"crypto/rand"
	"encoding/hex"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"cached/cli"
)

// fastlyRoutes ignore the service: there is one cache.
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
	})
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
	return fastlyReply{Status: "ok"}, s.carryOut(r, order{bans: []string{everything}})
}
