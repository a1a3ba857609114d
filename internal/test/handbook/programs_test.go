package handbook

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/url"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strings"

	"cached/internal/test/rig"
)

// A program runs its arguments on a site, with input, and returns its output.
type program func(s *site, args []string, input string) (string, error)

var programs = map[string]program{
	"cached":      (*site).cached,
	"cacheadm":    (*site).cacheadm,
	"nats-server": (*site).natsServer,
	"curl":        (*site).curl,
	"jq":          (*site).jq,
	"grep":        (*site).grep,
	"cp":          fileTool("cp"),
	"ln":          fileTool("ln", "-s"),
	"varnishstat": varnishTool("varnishstat", "-f", "-1"),
	// -d ends at the end of the log.
	"varnishlog": varnishTool("varnishlog", "-g -q -i", "-d", "-d"),
}

// errSkipped is for a command that needs a program which this run lacks.
var errSkipped = errors.New("skipped")

// A flag is one option with its value, if it takes one.
type flag struct{ name, value string }

// parseFlags takes the flags off the front of args. The names of those that take a
// value and of those that do not are separated by spaces.
func parseFlags(args []string, valued, switches string) (flags []flag, rest []string, err error) {
	for len(args) > 0 && strings.HasPrefix(args[0], "-") {
		switch {
		case slices.Contains(strings.Fields(switches), args[0]):
			flags, args = append(flags, flag{name: args[0]}), args[1:]
		case slices.Contains(strings.Fields(valued), args[0]) && len(args) > 1 && args[1] != "":
			flags, args = append(flags, flag{args[0], args[1]}), args[2:]
		default:
			return nil, nil, fmt.Errorf("the test does not know where %s leads", args[0])
		}
	}
	return flags, args, nil
}

// onlyFlags is parseFlags for a program that takes nothing else.
func onlyFlags(args []string, valued, switches string) ([]flag, error) {
	flags, rest, err := parseFlags(args, valued, switches)
	if len(rest) > 0 {
		err = fmt.Errorf("%s is not a flag", rest[0])
	}
	return flags, err
}

func words(flags []flag) (args []string) {
	for _, f := range flags {
		if args = append(args, f.name); f.value != "" {
			args = append(args, f.value)
		}
	}
	return args
}

// values returns those that one flag was given.
func values(flags []flag, name string) (list []string) {
	for _, f := range flags {
		if f.name == name {
			list = append(list, f.value)
		}
	}
	return list
}

// withDefault adds a flag unless it is there.
func withDefault(flags []flag, name, value string) []flag {
	if values(flags, name) != nil {
		return flags
	}
	return append(flags, flag{name, value})
}

// execute runs a program that must succeed. The environment names no proxy, and
// no directory of the real user's.
func (s *site) execute(path string, args []string, input string) (string, error) {
	ctx, cancel := context.WithTimeout(s.t.Context(), rig.Patience)
	defer cancel()
	var stderr strings.Builder
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Dir, cmd.Env = s.home, []string{"HOME=" + s.home, "TMPDIR=" + s.root}
	cmd.Stdin, cmd.Stderr = strings.NewReader(input), &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s%s", cmd, err, out, &stderr)
	}
	return string(out), err
}

// executeIfInstalled is for curl and jq: "make test" needs only Go.
func (s *site) executeIfInstalled(name string, args []string, input string) (string, error) {
	path, err := exec.LookPath(name)
	if err != nil {
		return "", fmt.Errorf("%w: %w", errSkipped, err)
	}
	return s.execute(path, args, input)
}

// The flags of cached, by what their values name.
const (
	daemonFiles     = "-f -S --tls-cert --tls-key --access-log --cluster-password-file --cluster-tls-ca --cluster-tls-cert --cluster-tls-key"
	daemonAddresses = "-a -T --metrics --api"
	daemonOthers    = "--credential -b -n -s -j --cluster"
	daemonHarmless  = "--as-varnish -i -t --acme --access-log-format --cluster-name"
)

// moveFlag returns the value that a flag of cached has on the site.
func (s *site) moveFlag(f flag) (string, error) {
	fields := strings.Split(f.value, ",")
	switch {
	case slices.Contains(strings.Fields(daemonFiles), f.name):
		return s.path(f.value), nil
	case slices.Contains(strings.Fields(daemonAddresses), f.name):
		if _, _, err := net.SplitHostPort(fields[0]); err != nil {
			return "", err
		}
		fields[0] = s.address(fields[0])
	case f.name == "--credential":
		file := strings.LastIndexByte(f.value, ':') + 1
		return f.value[:file] + s.path(f.value[file:]), nil
	case f.name == "-b":
		_, _, err := net.SplitHostPort(f.value)
		return s.origin, err
	case f.name == "-n":
		return s.workDir(f.value), nil
	case f.name == "-s" && len(fields) > 2:
		fields[1] = s.path(fields[1])
	case f.name == "-j":
		// The page's user need not exist here, and could not read our files.
		self, err := user.Current()
		if err != nil {
			return "", fmt.Errorf("%w: %w", errSkipped, err)
		}
		kind, _, _ := strings.Cut(f.value, "=")
		return kind + "=" + self.Username, nil
	case f.name == "--cluster":
		return s.cluster(f.value)
	}
	return strings.Join(fields, ","), nil
}

func (s *site) cached(args []string, input string) (string, error) {
	if len(args) > 0 && args[0] == "test" { // It opens no socket, and its files must be the site's.
		_, files, err := parseFlags(args[1:], "", "-v")
		if err != nil || slices.ContainsFunc(files, func(file string) bool { return !filepath.IsLocal(file) }) {
			return "", cmp.Or(err, errors.New("the files must be relative"))
		}
		return s.execute(rig.Shipped.Path(s.t, "cached"), args, input)
	}
	flags, err := onlyFlags(args, strings.Join([]string{daemonFiles, daemonAddresses, daemonOthers, daemonHarmless}, " "), "-C -V")
	if err != nil {
		return "", err
	}
	serves := values(flags, "-C") == nil && values(flags, "-V") == nil
	if serves {
		flags = withDefault(withDefault(flags, "-a", ":80"), "-n", defaultInstance)
		flags = withDefault(flags, "--metrics", values(flags, "-n")[0]+".probe:1")
	}
	for i, f := range flags {
		if flags[i].value, err = s.moveFlag(f); err != nil {
			return "", err
		}
	}
	if !serves {
		return s.execute(rig.Shipped.Path(s.t, "cached"), words(flags), input)
	}
	return "", s.serve(flags)
}

// serve starts a daemon, and checks that visitors get the origin's page from it.
func (s *site) serve(flags []flag) error {
	flags = append(withDefault(flags, "-j", "none"), flag{"-l", "1M"})
	usesACME := values(flags, "--acme") != nil
	if usesACME {
		flags = append(flags, flag{"--acme-directory", "https://" + s.origin}, flag{"--acme-cache", s.t.TempDir()})
	}
	holds := values(flags, "-n")
	for name := range strings.FieldsSeq(daemonAddresses) {
		for _, value := range values(flags, name) {
			holds = append(holds, strings.Split(value, ",")[0])
		}
	}
	probe := rig.Daemon{MetricsAddress: values(flags, "--metrics")[0]}
	err := s.start(append([]string{rig.Shipped.Path(s.t, "cached")}, words(flags)...), holds, probe.Ready)
	for _, listener := range values(flags, "-a") {
		// Package listen has the tests with PROXY, and with an authority.
		switch address, kind, _ := strings.Cut(listener, ","); {
		case s.saved[filepath.Base(cmp.Or(values(flags, "-f")...))]:
			// The page has its own origin, and shows its own visits.
		case err == nil && kind == "":
			err = s.visit("http", address)
		case err == nil && kind == "https" && !usesACME:
			err = s.visit("https", address)
		}
	}
	return err
}

func (s *site) cacheadm(args []string, input string) (string, error) {
	flags, rest, err := parseFlags(args, "-n -T -S -t", "-e --literal --watch")
	if err != nil {
		return "", err
	}
	if values(flags, "-T") == nil {
		flags = withDefault(flags, "-n", defaultInstance)
	}
	flags = withDefault(flags, "-t", "60") // for a busy machine
	for i, f := range flags {
		switch f.name {
		case "-n":
			flags[i].value = s.workDir(f.value)
			err = errors.Join(err, s.needDaemon(flags[i].value))
		case "-T":
			flags[i].value = s.address(f.value)
			err = errors.Join(err, s.needNode(f.value))
		case "-S":
			flags[i].value = s.path(f.value)
		}
	}
	switch text := strings.Join(rest, " ") + input; {
	case err != nil:
		return "", err
	case len(rest) > 2 && rest[0] == "vcl.load":
		rest = slices.Concat(rest[:2], []string{s.path(rest[2])}, rest[3:])
	case len(rest) == 2 && rest[0] == "vcl.deploy":
		rest[1] = s.path(rest[1])
	case strings.Contains(text, "vcl.load") || strings.Contains(text, "vcl.deploy") || strings.Contains(text, ".host =") || strings.Contains(text, ".path ="):
		return "", errors.New("the test cannot move a file or a backend that is named there")
	case len(rest) > 1 && rest[0] == "cache.show":
		rest[1] = s.moveAddresses(rest[1])
	case values(flags, "--watch") != nil:
		return s.watch(words(flags))
	case text == "":
		input = "ping\n" // what the reader types at the shell
	}
	return s.execute(rig.Shipped.Path(s.t, "cacheadm"), append(words(flags), rest...), input)
}

// watch runs the live view until it has shown something.
func (s *site) watch(args []string) (string, error) {
	view := rig.Process{
		Command: append([]string{rig.Shipped.Path(s.t, "cacheadm"), "--interval", "100ms"}, args...),
		LogPath: filepath.Join(s.t.TempDir(), "log"),
	}
	if err := view.Start(); err != nil {
		return "", err
	}
	defer view.Kill()
	err := view.Await(s.t.Context(), func() error {
		if shown := view.Log(); strings.Count(shown, "\n") < 2 {
			return fmt.Errorf("the view shows only %q", shown)
		}
		return nil
	})
	return view.Log(), err
}

func (s *site) natsServer(args []string, _ string) (string, error) {
	flags, err := onlyFlags(args, "--addr", "--jetstream")
	if err != nil {
		return "", err
	}
	address := s.address(cmp.Or(values(flags, "--addr")...) + ":4222")
	return "", s.startNATS(address, words(slices.DeleteFunc(flags, func(f flag) bool { return f.name == "--addr" }))...)
}

func (s *site) curl(args []string, _ string) (string, error) {
	flags, rest, err := parseFlags(args, "-H -X -d -o -w", "-s -i -I -si -sI -fs")
	if err != nil || cmp.Or(cmp.Or(values(flags, "-o")...), os.DevNull) != os.DevNull {
		return "", cmp.Or(err, errors.New("curl may write no file"))
	}
	if values(flags, "-w") == nil { // With it, the page shows the status.
		flags = append(flags, flag{name: "--fail"})
	}
	u, err := url.Parse(cmp.Or(rest...))
	if err != nil || len(rest) != 1 || u.Scheme != "http" {
		return "", errors.New("curl needs one http:// URL, after its flags")
	}
	u.Host = s.address(u.Host)
	if err := s.needDaemon(u.Host); err != nil {
		return "", err
	}
	return s.executeIfInstalled("curl", append(words(flags), "--show-error", u.String()), "")
}

func (s *site) jq(args []string, input string) (string, error) {
	if _, rest, err := parseFlags(args, "", "-r"); err != nil || len(rest) != 1 {
		return "", cmp.Or(err, errors.New("jq needs one filter, and reads a pipe"))
	}
	out, err := s.executeIfInstalled("jq", args, input)
	if err == nil && strings.Contains(out, "null") {
		err = fmt.Errorf("jq asks for something that is not there:\n%s", out)
	}
	return out, err
}

// grep prints the lines of its input, or of a file, that hold a text.
func (s *site) grep(args []string, input string) (string, error) {
	switch {
	case len(args) == 0 || len(args) > 2 || strings.HasPrefix(args[0], "-"):
		return "", errors.New("grep needs one text, and at most one file")
	case len(args) == 2:
		args = []string{args[0], s.path(args[1])}
	}
	return s.executeIfInstalled("grep", args, input)
}

// fileTool returns a program whose arguments, switches aside, are paths.
func fileTool(name string, switches ...string) program {
	return func(s *site, args []string, _ string) (string, error) {
		flags, paths, err := parseFlags(args, "", strings.Join(switches, " "))
		if err != nil {
			return "", err
		}
		args = words(flags)
		for _, path := range paths {
			args = append(args, s.path(path))
		}
		if _, err := s.execute(name, args, ""); err != nil {
			return "", err
		}
		_, err = os.Stat(args[len(args)-1]) // A link must not dangle.
		return "", err
	}
}

// varnishTool returns a program that reads the default daemon's shared memory.
func varnishTool(name, valued, switches string, added ...string) program {
	return func(s *site, args []string, _ string) (string, error) {
		if _, err := onlyFlags(args, valued, switches); err != nil {
			return "", err
		}
		if !s.withVarnish {
			return "", fmt.Errorf("%w: make compat runs it", errSkipped)
		}
		dir := s.workDir(defaultInstance)
		if err := s.needDaemon(dir); err != nil {
			return "", err
		}
		return s.execute(name, slices.Concat([]string{"-n", dir}, added, args), "")
	}
}

func knownPrograms() []string {
	return slices.Concat(slices.Collect(maps.Keys(programs)), slices.Collect(maps.Keys(excused)), []string{"sudo"})
}
