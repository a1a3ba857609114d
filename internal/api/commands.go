package api

import (
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"time"

	"cached/ban"
	"cached/cli"
	"cached/internal/base/version"
	"cached/proto"
)

// relay returns a route that runs an admin command, and has its scope. The reply is the command's
// only item, or else an object that has them all under listName.
func (s *Server) relay(method, path, name, listName string, query ...parameter) route {
	return route{method: method, path: path, scope: s.scopeOf(name), query: query, run: func(r *request) (any, error) {
		words, err := wordsOf(r, query)
		if err != nil {
			return nil, err
		}
		if listName == "" {
			return s.item(r, name, words...)
		}
		items, err := s.items(r, name, words...)
		return map[string][]json.RawMessage{listName: items}, err
	}}
}

func (s *Server) scopeOf(name string) cli.Scope {
	commands := s.config.Admin.Commands()
	return commands[slices.IndexFunc(commands, func(c cli.Command) bool { return c.Name == name })].Scope
}

// wordsOf turns a query into a command's options and arguments. No value can pass for an option.
func wordsOf(r *request, query []parameter) (words []string, err error) {
	var arguments []string
	for _, p := range query {
		for _, value := range r.query[p.name] {
			switch set, err := strconv.ParseBool(value); {
			case p.option == "":
				arguments = append(arguments, value)
			case !p.isFlag:
				words = append(words, p.option, value)
			case err != nil:
				return nil, badRequest("The query parameter %s must be true or false", p.name)
			case set:
				words = append(words, p.option)
			}
		}
	}
	if arguments != nil {
		words = slices.Concat(words, []string{"--"}, arguments)
	}
	return words, nil
}

func (s *Server) item(r *request, name string, words ...string) (json.RawMessage, error) {
	items, err := s.items(r, name, words...)
	if err != nil {
		return nil, err
	}
	return items[0], nil
}

// items runs a command, and returns what is in its JSON envelope.
func (s *Server) items(r *request, name string, words ...string) ([]json.RawMessage, error) {
	if s.leaving.Load() { // A new connection reaches the process that has the cache now.
		return nil, failf(http.StatusTemporaryRedirect, "This process is leaving: send the request again")
	}
	reply := r.bearer.Run(r.Context(), slices.Concat([]string{name, "-j"}, words)...)
	switch reply.Status {
	case proto.StatusOK:
		const prelude = 3 // the version, the request and the time
		var envelope []json.RawMessage
		if err := json.Unmarshal([]byte(reply.Body), &envelope); err != nil {
			return nil, err
		}
		return envelope[prelude:], nil
	case proto.StatusTruncated:
		return nil, failf(http.StatusServiceUnavailable, "The reply is longer than cli_limit, or than there is memory for: ask for less")
	case proto.StatusUnknown:
		return nil, stopped()
	case proto.StatusCannot:
		return nil, failf(http.StatusConflict, "%s", reply.Body)
	case proto.StatusAuth:
		return nil, failf(http.StatusForbidden, "%s", reply.Body)
	case proto.StatusClose:
		return nil, failf(http.StatusUnauthorized, "%s", reply.Body)
	case proto.StatusComms:
		return nil, errors.New(reply.Body)
	case proto.StatusTooFew:
		return nil, badRequest("A query parameter is missing")
	default:
		return nil, badRequest("%s", reply.Body)
	}
}

func stopped() error { return failf(http.StatusServiceUnavailable, "The cache is stopped") }

func (s *Server) status(r *request) (any, error) {
	reply := struct {
		State   json.RawMessage `json:"state"`
		Ready   bool            `json:"ready"`
		Version string          `json:"version"`
		// Problems are why it is not ready, and what troubles it all the same.
		Problems   []string        `json:"problems"`
		Credential string          `json:"credential"`
		Scope      cli.Scope       `json:"scope"`
		Cluster    json.RawMessage `json:"cluster,omitempty"`
	}{Ready: true, Version: version.String(), Problems: []string{}, Credential: r.bearer.Name, Scope: r.bearer.Scope}
	if err := s.config.Engines.Ready(); err != nil {
		reply.Ready, reply.Problems = false, []string{err.Error()}
	}
	reply.Problems = append(reply.Problems, s.config.Engines.Warnings()...)
	var err error
	reply.State, err = s.item(r, "status")
	if e := s.config.Engines.Running(); err == nil && e != nil && e.Clustered() {
		reply.Cluster, err = s.item(r, "cluster.status")
	}
	return reply, err
}

func (s *Server) startAudit(r *request) (any, error) {
	var rate, sample json.Number
	var filter string
	var wait time.Duration
	var local bool
	if err := r.read(fields{"rate": number(&rate), "sample": number(&sample), "filter": text(&filter), "wait": period(&wait), "local": flag(&local)}); err != nil {
		return nil, err
	}
	words := []string{"--wait", strconv.FormatFloat(wait.Seconds(), 'f', -1, 64)}
	for option, value := range map[string]json.Number{"--rate": rate, "--sample": sample} {
		if value != "" {
			words = append(words, option, value.String())
		}
	}
	if local {
		words = append(words, "--local")
	}
	if filter != "" {
		expr, err := ban.ParseString(filter)
		if err != nil {
			return nil, badRequest("The filter is not valid: %v", err)
		}
		words = append(words, expr.Words()...)
	}
	return s.item(r, "cache.audit", words...)
}
