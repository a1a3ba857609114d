// Command cacheadm sends admin commands to cached or to Varnish. It takes
// varnishadm's flags and prints what varnishadm prints, and calls itself
// varnishadm when it is run under that name.
//
// It runs the command in its arguments, a script on its standard input, an
// interactive shell, or a live view of the counters. In every mode a request is
// sent at most once to each daemon, and every reply is awaited before the next
// request is sent.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"cached/internal/base/escape"
	"cached/internal/base/lookalike"
	"cached/internal/base/manual"
	"cached/internal/base/version"
	"cached/internal/varnish/shm"
	"cached/internal/wire/endpoint"
	"cached/proto"
)

// Exit codes.
const (
	exitOK          = 0
	exitFailed      = 1 // a command failed, or the command line is wrong
	exitUnreachable = 2 // no connection, no login, or no reply
	exitInterrupted = 130
)

const (
	// forever stands for no time limit.
	forever time.Duration = math.MaxInt64
	// minInterval keeps --watch from becoming a load of its own.
	minInterval = 10 * time.Millisecond
)

type options struct {
	program       string // the name we were run under
	addresses     []string
	all           bool
	resolver      endpoint.Resolver // nil for the system's
	secretFile    string
	tls           tlsOptions
	instance      string
	timeout       string
	interval      time.Duration
	pass          bool
	literal       bool
	stopAtFailure bool
	watch         bool
	help          bool
	version       bool
	listFlags     bool
}

func main() {
	o := options{program: "cacheadm"}
	if filepath.Base(os.Args[0]) == "varnishadm" {
		o.program = "varnishadm"
	}
	os.Exit(run(&o, os.Args[1:]))
}

func run(o *options, args []string) int {
	flags := o.flags()
	err := flags.Parse(args)
	switch {
	case err != nil:
	case o.help:
		o.usage(flags)
		return exitOK
	case o.version:
		fmt.Println("cacheadm", version.String())
		return exitOK
	case o.listFlags:
		fmt.Print(manual.FlagsJSON(flags))
		return exitOK
	default:
		err = o.check(flags)
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %s\n", o.program, escape.Line(err.Error()))
		o.usage(flags)
		return exitFailed
	}

	r, err := o.connect()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		hintAtPasted(args[:len(args)-flags.NArg()])
		return exitUnreachable
	}
	defer r.disconnect()

	switch {
	case o.watch:
		return watch(r.servers[0], o.interval)
	case flags.NArg() > 0 && o.literal:
		return r.runArguments(proto.Join(flags.Args()...))
	case flags.NArg() > 0:
		return r.runArguments(strings.Join(flags.Args(), " "))
	case isTerminal(os.Stdin) && r.stdoutIsTerminal && !o.pass:
		return runShell(r, o.prompt())
	case isTerminal(os.Stdin):
		return r.runScript(&terminalLines{in: os.Stdin})
	}
	return r.runScript(os.Stdin)
}

func (o *options) flags() *pflag.FlagSet {
	flags := pflag.NewFlagSet(o.program, pflag.ContinueOnError)
	flags.SetInterspersed(false) // what follows the command's name belongs to the command
	flags.SetOutput(io.Discard)
	flags.SortFlags = false
	flags.StringVarP(&o.instance, "name", "n", "", "find a local daemon by the `name` or work directory given to its -n (default $"+shm.NameVariable+")")
	flags.StringArrayVarP(&o.addresses, "address", "T", nil, "connect to this admin `[address]:port` instead; if repeated, run each command on all")
	flags.BoolVar(&o.all, "all", false, "run each command on every address that the names of -T have")
	flags.StringVarP(&o.secretFile, "secret-file", "S", "", "log in at -T with the secret in this `file`")
	flags.BoolVar(&o.tls.on, "tls", false, "connect to -T with TLS, and verify its certificate")
	flags.StringVar(&o.tls.caFile, "tls-ca", "", "trust only the authorities in this PEM `file`; implies --tls")
	flags.StringVar(&o.tls.server, "tls-name", "", "the `name` that the certificate must have, if not the host of -T; implies --tls")
	flags.StringVarP(&o.timeout, "timeout", "t", "5", "wait this many `seconds` for the daemon and for each reply, or \"off\"")
	flags.BoolVarP(&o.pass, "pass", "p", false, "print replies as framed on the wire, and never start the shell")
	flags.BoolVarP(&o.stopAtFailure, "exit-on-error", "e", false, "stop a script at the first command that fails")
	flags.BoolVar(&o.literal, "literal", false, "quote each argument, so that it arrives exactly as typed")
	flags.BoolVar(&o.watch, "watch", false, "show hits, passes, errors, memory and bans, live")
	flags.DurationVar(&o.interval, "interval", time.Second, "time between the updates of --watch")
	flags.BoolVarP(&o.version, "version", "V", false, "show the version")
	flags.BoolVarP(&o.help, "help", "h", false, "show this text")
	flags.BoolVar(&o.listFlags, "list-flags", false, "print this table as JSON, for the man page and the completions")
	flags.Lookup("list-flags").Hidden = true
	return flags
}

func (o *options) check(flags *pflag.FlagSet) error {
	switch {
	case slices.Contains(o.addresses, ""):
		return errors.New("-T needs an address")
	case flags.Changed("address") && flags.Changed("name"):
		return errors.New("-n and -T cannot be combined")
	case flags.Changed("secret-file") && !flags.Changed("address"):
		return errors.New("-S needs -T")
	case flags.Changed("tls-ca") && o.tls.caFile == "", flags.Changed("tls-name") && o.tls.server == "": // probably an unset variable, and would mean no TLS
		return errors.New("--tls-ca and --tls-name need a value")
	case o.tls.wanted() && !flags.Changed("address"):
		return errors.New("--tls needs -T")
	case o.all && !flags.Changed("address"):
		return errors.New("--all needs -T")
	case o.watch && o.all:
		return errors.New("--watch shows one daemon: leave out --all")
	case o.watch && flags.NArg() > 0:
		return errors.New("--watch takes no command")
	case o.watch && slices.ContainsFunc(o.addresses, func(a string) bool { return a != o.addresses[0] }):
		return errors.New("--watch shows one daemon: give one -T")
	case o.literal && flags.NArg() == 0:
		return errors.New("--literal needs a command in the arguments")
	case flags.Changed("interval") && !o.watch:
		return errors.New("--interval needs --watch")
	case o.interval < minInterval:
		return fmt.Errorf("--interval must be at least %v", minInterval)
	}
	o.literal = o.literal || takesFlags(flags.Arg(0)) && !slices.ContainsFunc(flags.Args(), isQuoted)
	return o.checkPasted(flags.Args())
}

// isQuoted reports whether an argument is one word in the protocol's quotes, as varnishadm needs it.
func isQuoted(arg string) bool {
	words, err := proto.Split(arg)
	return strings.HasPrefix(arg, `"`) && err == nil && len(words) == 1
}

func (o *options) usage(flags *pflag.FlagSet) {
	fmt.Fprintf(os.Stderr, `Usage: %[1]s [-e] [-h] [-n ident] [-p] [-S secretfile] [-T [address]:port] [-t timeout] [command [...]]

With no command, %[1]s is a shell on a terminal and runs a script otherwise.
'%[1]s help' lists the daemon's commands.

%s`, o.program, manual.FlagUsage(flags, 0))
}

func (o *options) prompt() string {
	if o.program == "varnishadm" {
		return "varnish> "
	}
	return "cached> "
}

// connect finds the daemon and logs in. If there are several, each is left to
// log in at its first request, so that none waits for another.
func (o *options) connect() (*runner, error) {
	wait, ok := parseTimeout(o.timeout)
	if !ok {
		return nil, fmt.Errorf("-t: Invalid argument: %s", o.timeout)
	}
	// As in varnishadm, 0 means no wait for the daemon, and no limit on replies.
	timeout := cmp.Or(wait, forever)

	secure, err := o.tls.config()
	if err != nil {
		return nil, err
	}
	r := &runner{pass: o.pass, stopAtFailure: o.stopAtFailure, stdoutIsTerminal: isTerminal(os.Stdout), stderrIsTerminal: isTerminal(os.Stderr)}
	r.targets = targets{addresses: o.addresses, all: o.all, secret: openSecret(o.secretFile), tls: secure, timeout: timeout, resolver: o.resolver}
	r.servers = r.targets.servers()
	if r.several() {
		return r, nil
	}
	if len(r.servers) == 0 {
		r.servers = []*server{{timeout: timeout,
			locate: func(wait time.Duration) (location, error) {
				return locateInstance(cmp.Or(o.instance, os.Getenv(shm.NameVariable)), wait)
			}}}
	}
	r.servers[0].loginTimeout = max(timeout, minLoginTimeout)
	err = r.servers[0].connect(context.Background(), wait)
	if err == nil && len(o.addresses) > 0 && o.program != "varnishadm" {
		fmt.Fprint(os.Stderr, r.targets.otherNodesHint())
	}
	return r, err
}

// parseTimeout reads seconds, a duration with a unit, or "off".
func parseTimeout(text string) (time.Duration, bool) {
	if strings.EqualFold(text, "off") {
		return forever, true
	}
	seconds, err := strconv.ParseFloat(text, 64)
	if err != nil {
		d, err := time.ParseDuration(text)
		return d, err == nil && d >= 0
	}
	if seconds >= forever.Seconds() {
		return forever, !math.IsInf(seconds, 0)
	}
	return time.Duration(seconds * float64(time.Second)), seconds >= 0
}

// checkPasted refuses pasted look-alikes of ASCII where the daemon cannot do so:
// a flag with the wrong dash may be the one that names the daemon, and --literal
// escapes a character so that the daemon takes it as meant.
func (o *options) checkPasted(command []string) error {
	if len(command) > 0 {
		if c := lookalike.First(command[0]); lookalike.Plain(c.Rune) == "-" {
			return fmt.Errorf("%s starts with %v. Type - in its place", command[0], c)
		}
	}
	if !o.literal {
		return nil
	}
	for _, word := range command {
		if c, found := pastedIn(word); found && command[0] != "vcl.inline" {
			if takesFlags(command[0]) {
				return fmt.Errorf("%.80s holds %v. Type it again in plain characters", word, c)
			}
			return fmt.Errorf("%.80s holds %v. If it is meant, leave out --literal and write %s", word, c, c.Escaped())
		}
	}
	return nil
}

// pastedIn finds a character that looks like a quote, a space or the dash of a
// flag, but is not ASCII. An ASCII quote that got past the user's shell is meant.
func pastedIn(word string) (lookalike.Char, bool) {
	if c, found := lookalike.Invisible(word); found {
		return c, true
	}
	if c, found := lookalike.Quote(word); found && lookalike.Plain(c.Rune) != "" {
		return c, true
	}
	c := lookalike.First(word)
	return c, lookalike.Plain(c.Rune) != ""
}

// hintAtPasted names pasted characters in the flags, after a failure to connect. They are
// not refused, since the name of a file may hold any character.
func hintAtPasted(flags []string) {
	for _, word := range flags {
		if c, found := pastedIn(word); found {
			fmt.Fprintf(os.Stderr, "Hint: %q holds %v.\n", word, c)
		}
	}
}
