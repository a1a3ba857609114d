package sitetest

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"cached/internal/base/escape"
	"cached/internal/param"
	"cached/internal/varnish/profile"
	"cached/vmod"
)

// Runner runs files of cases.
type Runner struct {
	// VCL, unless empty, is used in place of the one that each file names.
	VCL     string
	Modules map[string]func() *vmod.Module
	// Profile, if it has a name, replaces the default one.
	Profile profile.Profile
	// Out gets a report of each case that fails, and with Verbose a line on each that passes.
	Out     io.Writer
	Verbose bool

	Passed, Failed int
}

// Run runs the cases of one file. An error means that it, or its VCL, cannot be used.
func (r *Runner) Run(file string) error {
	in, err := os.Open(file)
	if err != nil {
		return err
	}
	defer in.Close()
	params := param.NewTable()
	if r.Profile.Name != "" {
		params = param.NewTableAs(r.Profile)
	}
	sc, err := parse(file, in, params)
	if err != nil {
		return err
	}
	if r.VCL != "" {
		sc.vcl = r.VCL
	}
	for _, c := range sc.cases {
		s, err := newSite(sc, r.Modules)
		if err != nil {
			return fmt.Errorf("%s: %w", file, err)
		}
		r.runCase(s, sc, c)
		s.close()
	}
	return nil
}

// runCase reports every expectation that fails of one request, and then gives up, since
// what follows would rest on it.
func (r *Runner) runCase(s *site, sc *script, c testCase) {
	var failed *exchange
	for _, step := range slices.Concat(sc.shared, c.steps) {
		err := step.run(s)
		if failed != nil && s.last != failed {
			break
		}
		if err == nil {
			continue
		}
		report := fmt.Sprintf("FAIL %s:%d: %s\n%v", sc.file, step.line, c.title, err)
		fmt.Fprintln(r.Out, strings.ReplaceAll(escape.Lines(report), "\n", "\n    "))
		if _, isMismatch := errors.AsType[*mismatch](err); !isMismatch {
			r.Failed++
			return
		}
		failed = s.last
	}
	if failed != nil {
		r.Failed++
		return
	}
	r.Passed++
	if r.Verbose {
		fmt.Fprintln(r.Out, escape.Line(fmt.Sprintf("ok   %s:%d: %s", sc.file, c.line, c.title)))
	}
}
