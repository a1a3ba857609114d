package run

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/spf13/pflag"

	"cached/internal/base/lookalike"
	"cached/internal/base/manual"
	"cached/internal/cluster"
	"cached/internal/listen"
	"cached/internal/param"
	"cached/internal/varnish/profile"
	"cached/internal/varnish/shm"
	"cached/internal/wire/header"
)

// options is the command line, checked for its form but not yet for its values.
type options struct {
	help, version, checkOnly bool
	foreground, console      bool
	watchVCL                 bool
	document                 string
	profile                  profile.Profile
	profileName              string

	listen, vclFiles, stores []string
	admin, masters, scripts  []string
	credentials, api         []string
	pidFiles                 []string
	backend, jail            string
	secret, workDir          string
	identity                 string
	extension                string
	hash, waiter             string
	settings                 []setting
	blank                    []string // flags that were given an empty value, and count as not given

	metrics, logLevel, logFormat string
	accessLogProxies             []string
	accessLog, accessLogFormat   string
	tlsFile                      string
	certs, keys                  []string
	acme                         listen.ACME
	cluster                      cluster.Config
}

// A setting is one of the flags about parameters, whose order matters.
type setting struct {
	flag  byte
	value string
}

func (o *options) flagSet() *pflag.FlagSet {
	f := pflag.NewFlagSet("cached", pflag.ContinueOnError)
	f.SortFlags = false
	f.SetOutput(io.Discard)
	settingFlag := func(name, short, usage string) {
		f.FuncP(name, short, usage, func(value string) error {
			o.settings = append(o.settings, setting{short[0], value})
			return nil
		})
	}

	f.StringArrayVarP(&o.listen, "listen", "a", nil, "serve clients on an `address`: [name=]host:port[-port][,PROXY][,https], a path or @name; repeatable (default :80)")
	f.StringVarP(&o.backend, "backend", "b", "", "use the built-in VCL with this `address`: host[:port], a path, or none")
	f.StringArrayVarP(&o.vclFiles, "vcl", "f", nil, "load a VCL `file`, or '' for none; repeatable, the last is used")
	f.BoolVar(&o.watchVCL, "watch-vcl", false, "reload the active VCL when its file or an include changes")
	f.StringArrayVarP(&o.stores, "storage", "s", nil, "keep objects in a `store`: [name=]malloc,size, repeatable (default a quarter of memory, up to 1G); "+
		"[name=]disk,directory,size adds a tier that outlasts restarts, and may be repeated. Varnish's file and debug stores are kept in memory, debug with no limit")
	addProfileFlag(f, &o.profileName)
	settingFlag("ttl", "t", "set default_ttl to a `duration`")
	settingFlag("param", "p", "set a parameter, as `name=value`; repeatable")
	settingFlag("read-only", "r", "refuse later changes to these `parameters`; repeatable")
	settingFlag("log-size", "l", "set vsl_space to a `size`")

	f.StringArrayVarP(&o.admin, "admin", "T", nil, "take admin commands on an `address`: host:port[,tls], or none; repeatable (default localhost:0)")
	f.StringVarP(&o.secret, "secret", "S", "", "the admin secret's `file`, or none (default a new one in the work directory)")
	f.StringArrayVar(&o.credentials, "credential", nil, "admit whoever has a file's content, as `name:scope:file`, with the scope read, invalidate or admin; repeatable")
	f.StringArrayVar(&o.api, "api", nil, "serve the HTTP API on an `address`: host:port[,https], or off loopback without TLS host:port,plaintext; repeatable")
	f.StringArrayVarP(&o.masters, "master", "M", nil, "connect to an `address` and take admin commands from it; repeatable")
	f.StringArrayVarP(&o.scripts, "init", "I", nil, "run the admin commands in a `file` before starting")

	f.StringVarP(&o.workDir, "workdir", "n", "", "the work `directory`, by which tools find this daemon (default $"+shm.NameVariable+", or varnishd)")
	f.StringVarP(&o.identity, "identity", "i", "", "the `name` in server.identity (default the host name)")
	f.StringArrayVarP(&o.pidFiles, "pid-file", "P", nil, "write the process id to a `file`")
	f.StringVarP(&o.jail, "jail", "j", "", "the `jail`: unix,user=NAME or linux,user=NAME is whom root becomes once the sockets are open, and none keeps root (default the user cached, vcache or varnish)")
	f.BoolVarP(&o.foreground, "foreground", "F", false, "stay in the foreground, even under the name varnishd")
	f.BoolVarP(&o.console, "debug", "d", false, "take admin commands on standard input, and wait for start")

	f.StringVarP(&o.tlsFile, "tls-config", "A", "", "a `file` that declares https listeners and certificates, as for Varnish 9.0")
	f.StringArrayVar(&o.certs, "tls-cert", nil, "a PEM `file` with a certificate chain; repeatable, chosen by SNI")
	f.StringArrayVar(&o.keys, "tls-key", nil, "the PEM `file` with the key of each --tls-cert, unless that holds it")
	f.StringSliceVar(&o.acme.Hosts, "acme", nil, "obtain certificates for these `hosts`, accepting the authority's terms; repeatable")
	f.StringVar(&o.acme.DirectoryURL, "acme-directory", "", "the ACME authority's `URL` (default Let's Encrypt)")
	f.StringVar(&o.acme.CacheDir, "acme-cache", "", "the `directory` that keeps obtained certificates (default /var/lib/cached/acme, or ~/.local/state/cached/acme)")
	f.StringVar(&o.acme.Email, "acme-email", "", "a contact `address` for the ACME authority")
	f.StringVar(&o.acme.EABKeyID, "acme-eab-kid", "", "the key `id` of an external account with the ACME authority")
	f.StringVar(&o.acme.EABKeyFile, "acme-eab-key-file", "", "a `file` with that account's HMAC key, in base64")

	o.addClusterFlags(f)

	f.StringVar(&o.metrics, "metrics", "", "serve Prometheus metrics and health checks on an `address`")
	f.StringVar(&o.accessLog, "access-log", "", "append a line per request to a `file`, or - for standard output")
	f.StringVar(&o.accessLogFormat, "access-log-format", "ncsa", "the access log's `format`: ncsa or json")
	f.StringSliceVar(&o.accessLogProxies, "access-log-proxies", nil, "log the client that X-Forwarded-For names, for requests from these `networks`; repeatable")
	f.StringVar(&o.logFormat, "log-format", "text", "the `format` of the daemon's own log: text or json")
	f.StringVar(&o.logLevel, "log-level", "info", "the least `level` that the daemon logs: debug, info, warn or error")

	f.StringVarP(&o.hash, "hash", "h", "", "accepted and ignored: Varnish's `kind` of hash")
	f.StringVarP(&o.waiter, "waiter", "W", "", "accepted and ignored: Varnish's `kind` of waiter")
	f.StringVarP(&o.extension, "extension", "E", "", "refused: Varnish's binary extension in a `file`")

	f.BoolVarP(&o.checkOnly, "check", "C", false, "compile the VCL without looking up any name, report errors and exit")
	f.StringVarP(&o.document, "document", "x", "", "print a `topic` and exit: parameter, cli, builtin, vsl, flags, options or optstring")
	f.BoolVarP(&o.version, "version", "V", false, "print the version and exit")
	f.BoolVarP(&o.help, "help", "?", false, "print this text and exit")
	return f
}

const profileFlag = "as-varnish"

func addProfileFlag(f *pflag.FlagSet, name *string) {
	f.StringVar(name, profileFlag, "", "the `release` whose log format, version and defaults to take: 7.1, 8.0 or 9.0 (default $"+profile.Variable+", or 7.1)")
}

// chooseProfile returns the profile that the flag names, or else the environment.
func chooseProfile(name string) (profile.Profile, error) {
	source := "--" + profileFlag
	if name == "" {
		source, name = profile.Variable, os.Getenv(profile.Variable)
	}
	p, err := profile.Named(name)
	if err != nil {
		return p, usagef("%s: %v", source, err)
	}
	return p, nil
}

func usage(name string) string {
	flags := manual.FlagUsage(new(options).flagSet(), 120)
	return "Usage: " + name + " [options]\n       " + name + " test [options] FILE...\n\nA caching HTTP proxy, compatible with Varnish. Give either -b or -f.\n\n" + flags
}

// optString lists the short flags as getopt would, for wrapper scripts.
func optString() string {
	var list strings.Builder
	new(options).flagSet().VisitAll(func(f *pflag.Flag) {
		list.WriteString(f.Shorthand)
		if f.Shorthand != "" && f.NoOptDefVal == "" {
			list.WriteByte(':')
		}
	})
	return list.String()
}

// usageError is a mistake in the command line. Most of the texts are Varnish's.
type usageError string

func (e usageError) Error() string { return string(e) + "\n(-? gives usage)" }

func usagef(format string, args ...any) error { return usageError(fmt.Sprintf(format, args...)) }

// credentials matches what may be a URL's password or token.
var credentials = regexp.MustCompile(`(?s)[^\s("]*?(:\S.*@|@(.*@)?)`)

// hideCredentials is for messages that quote an argument which was not understood.
func hideCredentials(text string) string { return credentials.ReplaceAllString(text, "...@") }

// blankFlags finds what unset variables leave behind. For -f and -n, empty has a meaning.
func blankFlags(flags *pflag.FlagSet) (names []string) {
	flags.Visit(func(f *pflag.Flag) {
		list, repeatable := f.Value.(pflag.SliceValue)
		blank := f.Value.Type() == "string" && f.Value.String() == "" || repeatable && slices.Contains(list.GetSlice(), "")
		if blank && f.Shorthand != "f" && f.Shorthand != "n" {
			names = append(names, "--"+f.Name)
		}
	})
	return names
}

func parseOptions(args []string) (*options, error) {
	o := new(options)
	flags := o.flagSet()
	if err := checkPasted(args); err != nil {
		return nil, err
	}
	given := make(map[string]int) // by short name, or else by the long one
	err := flags.ParseAll(args, func(flag *pflag.Flag, value string) error {
		given[cmp.Or(flag.Shorthand, flag.Name)]++
		return flags.Set(flag.Name, value)
	})
	if err != nil {
		return nil, usageError(hideCredentials(err.Error()))
	}
	o.blank = blankFlags(flags)
	if !flags.Changed("workdir") {
		o.workDir = os.Getenv(shm.NameVariable)
	}
	o.profile, err = chooseProfile(o.profileName)
	if err != nil && !o.help {
		return nil, err
	}
	others := flags.NArg() - given[profileFlag] - 1 // of -V and -x, which stand alone but for the profile
	for _, times := range given {
		others += times
	}
	hasBackend, hasFile := flags.Changed("backend"), len(o.vclFiles) > 0
	notInToken := strings.IndexFunc(o.identity, func(r rune) bool { return !header.IsToken(string(r)) })
	hashKind, _, _ := strings.Cut(o.hash, ",")
	switch {
	case o.help:
	case o.version && others > 0:
		return nil, usageError("Too many arguments for -V")
	case flags.Changed("document") && others > 0:
		return nil, usageError("Too many arguments for -x")
	case o.version || o.document != "":
	case flags.NArg() > 0:
		return nil, usagef("Too many arguments (%s...)", hideCredentials(flags.Arg(0)))
	case flags.Changed("extension"):
		return nil, usagef("-E %s: binary extensions are written for Varnish's C interface, and cannot be loaded. Leave it out; docs/modules.md shows how to build in a module", o.extension)
	case o.profile.IdentityIsToken && notInToken >= 0:
		return nil, usagef("Invalid character '%c' for -i: it goes into Via headers, so it must be an HTTP token", []rune(o.identity[notInToken:])[0])
	case hasBackend && hasFile:
		return nil, usageError("Only one of -b or -f can be specified")
	case hasBackend && o.backend == "":
		return nil, usageError("-b needs an address, a path or none")
	case strings.Contains(o.backend, "://"):
		return nil, usageError("-b takes host[:port], not a URL. For TLS to the backend, give -f a VCL that sets .ssl = 1")
	case slices.Contains(o.admin, ""): // probably an unset variable, and would mean every interface
		return nil, usageError("-T needs an address or none")
	case len(o.api) > 0 && len(o.credentials) == 0:
		return nil, usageError("--api needs a --credential, since every request must bring a token")
	case o.console && o.foreground:
		return nil, usageError("Only one of -d or -F can be specified")
	case o.checkOnly && !hasBackend && !hasFile:
		return nil, usageError("-C needs either -b <backend> or -f <vcl_file>")
	case o.checkOnly && o.console:
		return nil, usageError("-d makes no sense with -C")
	case o.checkOnly && o.foreground:
		return nil, usageError("-F makes no sense with -C")
	case !o.console && !hasBackend && !hasFile:
		return nil, usageError("Neither -b nor -f given. (use -f '' to override)")
	case given["S"] > 1:
		return nil, usageError("Only one -S allowed")
	case given["A"] > 1:
		return nil, usageError("Only one -A allowed")
	case flags.Changed("tls-config") && o.tlsFile == "": // probably an unset variable, and would mean plain HTTP on port 80
		return nil, usageError("-A needs a file")
	case given["b"] > 1:
		return nil, usageError("Only one -b allowed: for several backends, give -f a VCL")
	case len(o.scripts) > 1:
		return nil, usageError("Only one -I allowed")
	case o.console && o.accessLog == "-":
		return nil, usageError("-d needs standard output for itself: give --access-log a file")
	case o.accessLog == "" && flags.Changed("access-log-format"):
		return nil, usageError("--access-log-format needs --access-log")
	case o.accessLog == "" && len(o.accessLogProxies) > 0:
		return nil, usageError("--access-log-proxies needs --access-log")
	case len(o.acme.Hosts) == 0 && o.acme.DirectoryURL+o.acme.CacheDir+o.acme.Email != "":
		return nil, usageError("--acme-directory, --acme-cache and --acme-email need --acme")
	case (o.acme.EABKeyID == "") != (o.acme.EABKeyFile == ""):
		return nil, usageError("Give both --acme-eab-kid and --acme-eab-key-file, or neither")
	case len(o.acme.Hosts) == 0 && o.acme.EABKeyID != "":
		return nil, usageError("--acme-eab-kid and --acme-eab-key-file need --acme")
	case o.cluster.URLs == nil && needsCluster(flags) != "":
		return nil, usagef("--%s needs --cluster", needsCluster(flags))
	case o.cluster.Name == "": // probably an unset variable, and would mean the default cluster
		return nil, usageError("--cluster-name needs a name")
	case len(o.keys) > 0 && len(o.keys) != len(o.certs):
		return nil, usageError("Give one --tls-key for each --tls-cert, or none")
	case !slices.Contains([]string{"", "critbit", "classic", "simple", "simple_list"}, hashKind):
		return nil, usagef("Unknown hash method %q", hashKind)
	case !slices.Contains([]string{"", "epoll", "kqueue", "poll", "ports"}, o.waiter):
		return nil, usagef("Unknown waiter method %q", o.waiter)
	}
	return o, nil
}

func (o *options) addClusterFlags(f *pflag.FlagSet) {
	f.Func("cluster", "share invalidations through the NATS servers at these `URLs`, separated by commas; repeatable", func(list string) error {
		o.cluster.URLs = append(o.cluster.URLs, strings.Split(list, ",")...)
		return nil
	})
	f.StringVar(&o.cluster.Name, "cluster-name", cluster.DefaultName, "the cluster's `name`, among those on one NATS account")
	f.StringVar(&o.cluster.PasswordFile, "cluster-password-file", "", "a `file` with the password of the NATS URLs' user, or with a token if they name none")
	f.StringVar(&o.cluster.CredsFile, "cluster-creds", "", "a `file` with a NATS user's JWT and seed")
	f.StringVar(&o.cluster.TLSCA, "cluster-tls-ca", "", "a PEM `file` with the authorities of the NATS servers' certificates")
	f.StringVar(&o.cluster.TLSCert, "cluster-tls-cert", "", "a PEM `file` with the certificate to show to NATS")
	f.StringVar(&o.cluster.TLSKey, "cluster-tls-key", "", "the PEM `file` with that certificate's key")
	f.IntVar(&o.cluster.Replicas, "cluster-replicas", 0, "a new stream's `number` of copies (default as many as the servers allow, up to 3)")
	f.Func("cluster-retention", "a new stream keeps invalidations for this `duration` (default 24h)", func(text string) (err error) {
		o.cluster.Retention, err = param.ParseDuration(text)
		if err == nil && o.cluster.Retention == 0 {
			err = errors.New("it must be above zero")
		}
		return err
	})
}

// needsCluster returns the first flag given that means nothing without --cluster.
func needsCluster(flags *pflag.FlagSet) (name string) {
	flags.Visit(func(f *pflag.Flag) {
		if name == "" && strings.HasPrefix(f.Name, "cluster-") {
			name = f.Name
		}
	})
	return name
}

// checkPasted refuses the characters that a web page or a word processor puts in a
// command line. The shell takes them for letters, so they would end up in a name.
func checkPasted(args []string) error {
	for _, arg := range args {
		if c, found := pastedIn(arg); found {
			return usagef("The argument %q holds %v: type it again in plain characters", hideCredentials(arg), c)
		}
	}
	return nil
}

func pastedIn(arg string) (lookalike.Char, bool) {
	if c := lookalike.First(arg); lookalike.Plain(c.Rune) == "-" && !exists(arg) {
		return c, true
	}
	if strings.Contains(arg, "://") {
		arg = hideCredentials(arg) // A password may hold anything.
	}
	for field := range strings.FieldsFuncSeq(arg, func(r rune) bool { return r == ',' || r == '=' }) {
		field = missingPart(field)
		if strings.HasSuffix(field, "\r") { // from a script with Windows line ends
			return lookalike.First("\r"), true
		}
		for _, find := range []func(string) (lookalike.Char, bool){lookalike.Invisible, lookalike.Punctuation, lookalike.Quote} {
			if c, found := find(field); found && c.Rune >= utf8.RuneSelf {
				return c, true
			}
		}
	}
	return lookalike.Char{}, false
}

// missingPart drops the start of a path as far as it exists: a file that is there
// is meant, however it is spelled.
func missingPart(path string) string {
	for end := len(path); end > 0; end = strings.LastIndexByte(path[:end], '/') {
		if exists(path[:end]) {
			return path[end:]
		}
	}
	return path
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}
