package txn

import (
	"errors"
	"fmt"
	"path"
	"strings"
	"time"

	"cached/internal/backend"
)

// Director is VCL's BACKEND: an origin, or something that chooses among other
// directors. Directors never form a cycle, and are safe for concurrent use.
type Director interface {
	// Name returns the name in VCL.
	Name() string
	// Healthy reports whether the director can serve, or what the operator
	// has said about that.
	Healthy(*Context) bool
	// Changed returns when that verdict was reached.
	Changed(*Context) time.Time
	// Resolve makes one choice. It returns nil when there is nothing to
	// choose, and an Origin returns itself.
	Resolve(*Context) Director

	SetAdminHealth(backend.AdminHealth)
	Report(*Context) backend.Report
}

// Origin is the Director for one declared backend.
type Origin struct {
	Backend *backend.Backend
}

// Name implements Director.
func (o *Origin) Name() string { return o.Backend.Config().Name }

// Healthy implements Director.
func (o *Origin) Healthy(*Context) bool { return o.Backend.Healthy() }

// Changed implements Director.
func (o *Origin) Changed(*Context) time.Time { return o.Backend.Changed() }

// Resolve implements Director.
func (o *Origin) Resolve(*Context) Director { return o }

// SetAdminHealth implements Director.
func (o *Origin) SetAdminHealth(h backend.AdminHealth) { o.Backend.SetAdminHealth(h) }

// Report implements Director.
func (o *Origin) Report(*Context) backend.Report { return o.Backend.Report() }

// ResolveOrigin follows the choices of d down to an origin. It returns nil if
// d is nil or a director on the way has nothing to offer.
func ResolveOrigin(ctx *Context, d Director) *Origin {
	for d != nil {
		if origin, ok := d.(*Origin); ok {
			return origin
		}
		d = d.Resolve(ctx)
	}
	return nil
}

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
	pattern = strings.ReplaceAll(pattern, "[!", "[^")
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
			if matched, _ := path.Match(pattern, subject); matched || pattern == "" { // A malformed pattern matches nothing.
				visit(name, d)
			}
		}
	}
}
