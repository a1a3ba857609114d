package txn

import (
	"errors"
	"fmt"
	"path"
	"strings"
	"time"

	"cached/internal/backend"
)

// Roster is the directors of one loaded VCL, for the admin commands.
type Roster struct {
	VCL       string
	Active    bool
	Directors []Director
}

// ListBackends answers backend.list, given its arguments. With asJSON, or a -j
// among the flags, the text is a JSON object. Errors are about the arguments.
//
//nolint:staticcheck // The error texts are Varnish's, capitals included.
func ListBackends(rosters []Roster, args []string, asJSON bool) (text string, isJSON bool, err error) {
	details := false
	for ; len(args) > 0 && strings.HasPrefix(args[0], "-"); args = args[1:] {
		for _, flag := range args[0][1:] {
			switch flag {
			case 'j':
				asJSON = true
			case 'p':
				details = !details
			default:
				return "", false, fmt.Errorf("Invalid flag %c", flag)
			}
		}
	}
	if len(args) > 1 {
		return "", false, errors.New("Too many arguments")
	}
	ctx := &Context{Now: time.Now()}
	var reports []backend.Report
	eachMatch(rosters, strings.Join(args, ""), func(name string, d Director) {
		report := d.Report(ctx)
		report.Name = name
		reports = append(reports, report)
	})
	if asJSON {
		return backend.FormatJSON(reports, details), true, nil
	}
	return backend.FormatTable(reports, details), false, nil
}

// SetBackendHealth answers backend.set_health. Errors are about the arguments.
//
//nolint:staticcheck // The error texts are Varnish's, capitals included.
func SetBackendHealth(rosters []Roster, pattern, state string) error {
	health, ok := backend.ParseAdminHealth(state)
	if !ok {
		return fmt.Errorf("Invalid state %s", state)
	}
	found := false
	eachMatch(rosters, pattern, func(_ string, d Director) {
		d.SetAdminHealth(health)
		found = true
	})
	if !found {
		return errors.New("No Backends matches")
	}
	return nil
}

// eachMatch visits the directors whose "vcl.name" matches a shell pattern. A
// pattern without a dot is for names in the active VCL.
func eachMatch(rosters []Roster, pattern string, visit func(name string, d Director)) {
	activeOnly := !strings.Contains(pattern, ".")
	for _, roster := range rosters {
		if activeOnly && !roster.Active {
			continue
		}
		for _, d := range roster.Directors {
			name := roster.VCL + "." + d.Name()
			subject := name
			if activeOnly {
				subject = d.Name()
			}
			if pattern == "" || NameMatches(pattern, subject) {
				visit(name, d)
			}
		}
	}
}

// NameMatches applies an admin command's shell pattern. A malformed one matches nothing.
func NameMatches(pattern, name string) bool {
	matched, _ := path.Match(strings.ReplaceAll(pattern, "[!", "[^"), name)
	return matched
}
