package run

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/pflag"

	"cached/internal/base/escape"
	"cached/internal/base/manual"
	"cached/internal/modules"
	"cached/internal/sitetest"
)

// exitCasesFailed is the status of "cached test" if every file could be run, and a case has failed.
const exitCasesFailed = 1

// test is "cached test".
func (p program) test(args []string) (status int, err error) {
	runner := sitetest.Runner{Out: p.stdout}
	flags := pflag.NewFlagSet("test", pflag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.StringVarP(&runner.VCL, "vcl", "f", "", "test this `file` in place of the VCL that the cases name")
	flags.BoolVarP(&runner.Verbose, "verbose", "v", false, "name the cases that pass too")
	var profileName string
	addProfileFlag(flags, &profileName)
	usage := "Usage: " + p.name() + " test [options] FILE...\n\nRun a site's cases against its VCL, with no network.\n\n" + manual.FlagUsage(flags, 120)
	switch err := flags.Parse(args); {
	case errors.Is(err, pflag.ErrHelp):
		_, err = io.WriteString(p.stdout, usage)
		return 0, err
	case err != nil:
		return 0, fmt.Errorf("%w\n%s", err, usage)
	case flags.NArg() == 0:
		return 0, errors.New("no file was given\n" + usage)
	}
	runner.Profile, err = chooseProfile(profileName)
	if err != nil {
		return 0, err
	}
	runner.Modules, err = modules.With(p.modules...)
	if err != nil {
		return 0, err
	}
	for _, file := range flags.Args() {
		if err := runner.Run(file); err != nil {
			_, _ = fmt.Fprintln(p.stderr, "Error:", escape.Lines(err.Error())) // The status matters more.
			status = exitFailure
		}
	}
	if runner.Failed > 0 {
		status = max(status, exitCasesFailed)
	}
	_, err = fmt.Fprintf(p.stdout, "%d passed, %d failed\n", runner.Passed, runner.Failed)
	return status, err
}
