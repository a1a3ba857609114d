// Package api is the HTTP API: invalidations in JSON, the purge requests of Fastly and Cloudflare,
// and some of the admin commands. docs/openapi.yaml describes it, and a test holds the two equal.
//
// It owns no state of the cache. Package cli checks each request's token, paces failures, and
// charges long bodies to the memory budget. Invalidations go to the engine, and all else is an
// admin command that runs with the bearer's scope, so the two ways in cannot differ.
//
// A request is checked whole before any of it is done. Its token is never logged.
package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"cached/cache"
	"cached/cli"
	"cached/internal/base/panics"
	"cached/internal/engine"
	"cached/internal/invalidate"
)

// Engines is the cache behind the API. See [engine.Supervisor].
type Engines interface {
	Running() *engine.Engine
	Ready() error
	Warnings() []string
	InvalidateAll(ctx context.Context, by cache.Source, ops []invalidate.Op) (cache.Count, error)
}

// Config describes a server. Every field is required.
type Config struct {
	Admin   *cli.Server
	Engines Engines
	Logger  *slog.Logger
	OnPanic panics.Reporter
}

// Server answers the API on any number of listeners.
type Server struct {
	config Config
	routes []route
	conns  conns
	syncs  syncer
	// leaving says that another process has taken over, or that the daemon stops.
	leaving atomic.Bool
}

// NewServer returns a server that has no listener yet.
func NewServer(config Config) *Server {
	s := &Server{config: config, syncs: syncer{turn: make(chan struct{}, 1)}}
	s.routes = slices.Concat(s.ownRoutes(), s.fastlyRoutes(), s.cloudflareRoutes())
	return s
}

// A request is one that has found its route and been admitted.
type request struct {
	*http.Request
	bearer *cli.Bearer
	// vars are the variables of the route's path as they were sent, and query its parameters.
	vars  map[string]string
	query url.Values
}

// A failure is an error with the status of its response.
type failure struct {
	status int
	text   string
}

func (f *failure) Error() string { return f.text }

func failf(status int, format string, args ...any) error {
	return &failure{status, strings.TrimSpace(fmt.Sprintf(format, args...))}
}

func badRequest(format string, args ...any) error {
	return failf(http.StatusBadRequest, format, args...)
}

// A dialect is how one family of routes takes a token and words an error.
type dialect struct {
	// keyHeader may hold the token in place of Authorization.
	keyHeader string
	explain   func(*failure) any
}

func ownDialect() dialect {
	type reply struct {
		Error string `json:"error"`
	}
	return dialect{explain: func(f *failure) any { return reply{f.text} }}
}

func (d dialect) token(h http.Header) string {
	if scheme, token, _ := strings.Cut(h.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(token)
	}
	return h.Get(d.keyHeader)
}

func (s *Server) serveHTTP(w http.ResponseWriter, plain *http.Request) {
	r := &request{Request: plain}
	defer func() {
		if r.bearer != nil {
			r.bearer.Close()
		}
	}()
	found, vars, methods := s.find(plain)
	r.vars = vars
	var reply any
	var err error
	if s.config.OnPanic.Run("the API", func() { reply, err = s.answer(r, found, methods) }) != nil {
		err = failf(http.StatusInternalServerError, "Internal error: see panic.show")
	}
	status := http.StatusOK
	if err != nil {
		f, ok := errors.AsType[*failure](err)
		if !ok {
			f = &failure{http.StatusInternalServerError, err.Error()}
		}
		status, reply = f.status, found.explain(f)
	}
	advise(w.Header(), status, r.RequestURI, methods)
	s.send(w, r, status, reply)
}

// answer checks the token first, so that a stranger learns nothing of the routes.
func (s *Server) answer(r *request, found route, methods []string) (any, error) {
	if err := s.admit(r, found.token(r.Header)); err != nil {
		return nil, err
	}
	switch {
	case methods == nil:
		return nil, failf(http.StatusNotFound, "There is no such route")
	case found.run == nil:
		return nil, failf(http.StatusMethodNotAllowed, "This route takes %s", strings.Join(methods, " or "))
	}
	if err := r.bearer.Require(found.method+" "+found.path, found.scope); err != nil {
		return nil, failf(http.StatusForbidden, "%v", err)
	}
	if err := r.readQuery(found); err != nil {
		return nil, err
	}
	return found.run(r)
}

func (s *Server) admit(r *request, token string) (err error) {
	if token == "" {
		return failf(http.StatusUnauthorized, "A token is needed: send Authorization: Bearer TOKEN")
	}
	c := connOf(r.Context())
	r.bearer, err = s.config.Admin.Admit(r.Context(), &c.Link, token)
	switch {
	case errors.Is(err, cli.ErrTooManyFailures):
		return failf(http.StatusTooManyRequests, "Not admitted: %v", err)
	case err != nil:
		return failf(http.StatusUnauthorized, "Not admitted: %v", err)
	}
	s.conns.trust(c)
	return nil
}

// readQuery refuses a parameter that would be ignored: it may be a dry_run in the wrong place.
func (r *request) readQuery(found route) (err error) {
	if found.takesURL {
		return nil
	}
	r.query, err = url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return badRequest("The query is not valid: %v", err)
	}
	for name := range r.query {
		if !slices.ContainsFunc(found.query, func(p parameter) bool { return p.name == name }) {
			return badRequest("This route has no query parameter %.80q", name)
		}
	}
	return nil
}

// advise sets the headers that tell a client what to do about a status.
func advise(h http.Header, status int, target string, methods []string) {
	switch status {
	case http.StatusTemporaryRedirect:
		h.Set("Location", target)
	case http.StatusUnauthorized:
		h.Set("WWW-Authenticate", "Bearer")
	case http.StatusMethodNotAllowed:
		h.Set("Allow", strings.Join(methods, ", "))
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		h.Set("Retry-After", "1")
	}
}

func (s *Server) send(w http.ResponseWriter, r *request, status int, reply any) {
	var body bytes.Buffer
	encoder := json.NewEncoder(&body)
	encoder.SetEscapeHTML(false) // Bans are full of "&&", and no browser takes this for a page.
	_ = encoder.Encode(reply)    // It holds only texts, numbers and valid JSON.
	h := w.Header()
	h.Set("Content-Type", "application/json")
	h.Set("Content-Length", fmt.Sprint(body.Len()))
	h.Set("Cache-Control", "no-store")
	h.Set("X-Content-Type-Options", "nosniff")
	if s.leaving.Load() {
		h.Set("Connection", "close")
	}
	// Errors from here on are the client leaving.
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(transferTimeout))
	w.WriteHeader(status)
	if r.bearer == nil {
		_, _ = body.WriteTo(w)
	} else {
		_ = r.bearer.Send(w, body.Bytes())
	}
}
