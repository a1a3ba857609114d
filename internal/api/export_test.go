package api

import (
	"log/slog"
	"slices"
	"strings"

	"cached/cli"
	"cached/internal/admin"
)

const (
	MaxBody        = maxBody
	MaxTargets     = maxTargets
	MaxConnections = maxConnections
	MaxHead        = maxHead
)

// Route is a row of the table, as OpenAPI would put it.
type Route struct {
	Method, Path string
	Scope        cli.Scope
	KeyHeader    string
	Query        []string
}

func Routes() (routes []Route) {
	commands := slices.DeleteFunc(admin.Commands(), func(c cli.Command) bool {
		return slices.ContainsFunc(cli.NewServer(cli.Config{}).Commands(), func(builtin cli.Command) bool { return builtin.Name == c.Name })
	})
	for _, r := range NewServer(Config{Admin: cli.NewServer(cli.Config{Commands: commands}), Logger: slog.Default()}).routes {
		row := Route{r.method, strings.Replace(r.path, "...", "", 1), r.scope, r.keyHeader, nil}
		for _, p := range r.query {
			row.Query = append(row.Query, p.name)
		}
		routes = append(routes, row)
	}
	return routes
}
