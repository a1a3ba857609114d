package run

import (
	"errors"
	"io"
	"log/slog"
	"os"
	"slices"
	"strings"

	"cached/internal/base/fspath"
	"cached/internal/daemon"
	"cached/internal/jail"
	"cached/internal/listen"
	"cached/internal/modules"
	"cached/internal/observe/accesslog"
	"cached/internal/observe/daemonlog"
	"cached/internal/param"
)

// config checks the options' values, and returns what they ask of a daemon.
func (o *options) config(program program) (config daemon.Config, err error) {
	config = daemon.Config{
		Backend: o.backend, Admin: o.admin, Masters: o.masters, Secret: o.secret, API: o.api,
		WorkDir: o.workDir, Identity: o.identity, PIDFiles: o.pidFiles,
		Metrics: o.metrics, AccessLog: o.accessLog, TLS: listen.TLSConfig{ACME: o.acme}, TLSFile: o.tlsFile,
		Cluster: o.cluster, WatchVCL: o.watchVCL,
	}
	var level slog.Level
	if level.UnmarshalText([]byte(o.logLevel)) != nil {
		return config, usagef("Unknown log level %q: use debug, info, warn or error", o.logLevel)
	}
	format, err := daemonlog.ParseFormat(o.logFormat)
	if err != nil {
		return config, usageError(err.Error())
	}
	config.Logger = daemonlog.New(program.stderr, format, level)
	for _, name := range o.blank {
		config.Logger.Warn("a flag has an empty value; is a variable unset?", "flag", name)
	}
	config.Modules, err = modules.With(program.modules...)
	if err != nil {
		return config, err
	}
	config.Params, err = o.params()
	if err != nil {
		return config, err
	}
	for _, name := range o.vclFiles {
		if name != "" {
			config.VCLFiles = append(config.VCLFiles, program.locateVCL(name))
		}
	}
	for i, cert := range o.certs {
		config.TLS.Pairs = append(config.TLS.Pairs, listen.Pair{Cert: cert})
		if len(o.keys) > 0 {
			config.TLS.Pairs[i].Key = o.keys[i]
		}
	}
	if len(o.admin) == 0 {
		config.Admin = []string{"localhost:0"}
	}
	config.Admin = slices.DeleteFunc(config.Admin, func(address string) bool { return address == "none" })
	if len(o.scripts) > 0 {
		config.Script, config.Transcript = o.scripts[0], program.stderr
		if format == daemonlog.JSON {
			config.Transcript = daemonlog.Lines(config.Logger, "the -I script")
		}
	}

	var problems [6]error
	config.Listen, problems[0] = o.listenSpecs()
	config.Stores, problems[1] = o.fitStores(program.memory, config.Params, config.Logger)
	config.Jail, problems[2] = jail.Parse(o.jail)
	config.AccessLogFormat, problems[3] = accesslog.ParseFormat(o.accessLogFormat)
	config.AccessLogProxies, problems[4] = accesslog.ParseProxies(o.accessLogProxies)
	config.Credentials, problems[5] = daemon.ParseCredentials(o.credentials)
	if err := errors.Join(problems[:]...); err != nil {
		return config, usageError(err.Error())
	}
	return config, nil
}

// logFailure logs what ends the daemon, and reports whether it did, which is if the log is
// JSON. The report of -C is for a person, in any case.
func (o *options) logFailure(stderr io.Writer, failure error) bool {
	if format, _ := daemonlog.ParseFormat(o.logFormat); format != daemonlog.JSON || o.checkOnly {
		return false
	}
	daemonlog.New(stderr, daemonlog.JSON, slog.LevelError).Error("cannot start", "error", failure)
	return true
}

func (o *options) params() (*param.Table, error) {
	table := param.NewTableAs(o.profile)
	for _, s := range o.settings {
		var err error
		switch name, value, hasValue := strings.Cut(s.value, "="); {
		case s.flag == 't':
			err = table.Set("default_ttl", s.value)
		case s.flag == 'l':
			err = table.Set("vsl_space", s.value)
		case s.flag == 'r':
			for name := range strings.FieldsFuncSeq(s.value, func(r rune) bool { return r == ',' || r == ' ' }) {
				err = errors.Join(err, table.Protect(name))
			}
		case !hasValue:
			err = usagef("-p lacks '=' (%s)", s.value)
		default:
			err = table.Set(name, value)
		}
		if err != nil {
			return nil, err
		}
	}
	return table, nil
}

func (o *options) listenSpecs() ([]listen.Spec, error) {
	args := o.listen
	if len(args) == 0 && o.tlsFile == "" {
		args = []string{":80"}
	}
	specs := make([]listen.Spec, len(args))
	for i, arg := range args {
		var err error
		specs[i], err = listen.ParseSpec(arg)
		if err != nil {
			return nil, err
		}
	}
	return specs, nil
}

// locateVCL lets -f name a file in the current directory, as the arguments of
// other programs do. Varnish looks only in vcl_path, and under its name so do
// we, unless the argument is plainly a path.
func (p program) locateVCL(name string) string {
	if p.isVarnishd() && !strings.Contains(name, "/") {
		return name
	}
	absolute, err := fspath.Abs(name)
	if err != nil {
		return name
	}
	if _, err := os.Stat(absolute); err != nil {
		return name
	}
	return absolute
}
