// Command cacheadm sends admin commands to cached or to Varnish. It takes
// varnishadm's flags and prints what varnishadm prints, and calls itself
// varnishadm when it is run under that name.
//
// It runs the command in its arguments, a script on its standard input, an
// interactive shell, or a live view of the counters. In every mode a request is
// sent at most once, and its reply is awaited before the next is sent.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"
	"golang.org/x/term"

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
	program    string // the name we were run under
	address    string
	secretFile string
	instance   string
	timeout    string
	interval   time.Duration
	pass       bool
	literal    bool
	watch      bool
	help       bool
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
	if err == nil && o.help {
		o.usage(flags)
		return exitOK
	}
	if err == nil {
		err = o.check(flags)
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", o.program, err)
		o.usage(flags)
		return exitFailed
	}

	server, err := o.connect()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return exitUnreachable
	}
	defer server.disconnect()

	r := &runner{server: server, pass: o.pass, stdoutIsTerminal: isTerminal(os.Stdout), stderrIsTerminal: isTerminal(os.Stderr)}
	switch {
	case o.watch:
		return watch(server, o.interval)
	case flags.NArg() > 0 && o.literal:
		return r.runArguments(proto.Join(flags.Args()...))
	case flags.NArg() > 0:
		return r.runArguments(strings.Join(flags.Args(), " "))
	case isTerminal(os.Stdin) && r.stdoutIsTerminal && !o.pass:
		return runShell(r, o.prompt())
	}
	return r.runScript(os.Stdin)
}

func (o *options) flags() *pflag.FlagSet {
	flags := pflag.NewFlagSet(o.program, pflag.ContinueOnError)
	flags.SetInterspersed(false) // what follows the command's name belongs to the command
	flags.SetOutput(io.Discard)
	flags.SortFlags = false
	flags.StringVarP(&o.instance, "name", "n", "", "find a local daemon by the `name` or work directory given to its -n")
	flags.StringVarP(&o.address, "address", "T", "", "connect to this admin `[address]:port` instead")
	flags.StringVarP(&o.secretFile, "secret-file", "S", "", "log in at -T with the secret in this `file`")
	flags.StringVarP(&o.timeout, "timeout", "t", "5", "wait this many `seconds` for the daemon and for each reply, or \"off\"")
	flags.BoolVarP(&o.pass, "pass", "p", false, "print replies as framed on the wire, and never start the shell")
	flags.BoolVar(&o.literal, "literal", false, "quote each argument, so that it arrives exactly as typed")
	flags.BoolVar(&o.watch, "watch", false, "show hit rate, requests, memory and bans, live")
	flags.DurationVar(&o.interval, "interval", time.Second, "time between the updates of --watch")
	flags.BoolVarP(&o.help, "help", "h", false, "show this text")
	return flags
}

func (o *options) check(flags *pflag.FlagSet) error {
	switch {
	case flags.Changed("address") && o.address == "":
		return errors.New("-T needs an address")
	case flags.Changed("address") && flags.Changed("name"):
		return errors.New("-n and -T cannot be combined")
	case flags.Changed("secret-file") && !flags.Changed("address"):
		return errors.New("-S needs -T")
	case o.watch && flags.NArg() > 0:
		return errors.New("--watch takes no command")
	case o.literal && flags.NArg() == 0:
		return errors.New("--literal needs a command in the arguments")
	case flags.Changed("interval") && !o.watch:
		return errors.New("--interval needs --watch")
	case o.interval < minInterval:
		return fmt.Errorf("--interval must be at least %v", minInterval)
	}
	return nil
}

func (o *options) usage(flags *pflag.FlagSet) {
	fmt.Fprintf(os.Stderr, `Usage: %[1]s [-h] [-n ident] [-p] [-S secretfile] [-T [address]:port] [-t timeout] [command [...]]

With no command, %[1]s is a shell on a terminal and runs a script otherwise.
'%[1]s help' lists the daemon's commands.

%s`, o.program, flags.FlagUsages())
}

func (o *options) prompt() string {
	if o.program == "varnishadm" {
		return "varnish> "
	}
	return "cached> "
}

// connect finds the daemon and logs in.
func (o *options) connect() (*server, error) {
	patience, ok := parseTimeout(o.timeout)
	if !ok {
		return nil, fmt.Errorf("-t: Invalid argument: %s", o.timeout)
	}
	s := &server{timeout: patience}
	if patience == 0 {
		// As in varnishadm: no wait for the daemon, and no limit on replies.
		s.timeout = forever
	}
	if o.address != "" {
		s.locate = func(time.Duration) (location, error) { return location{[]string{o.address}, o.secretFile}, nil }
	} else {
		s.locate = func(wait time.Duration) (location, error) { return locateInstance(o.instance, wait) }
	}
	return s, s.connect(context.Background(), patience)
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

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }
