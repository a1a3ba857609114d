// Package e2e tests the built programs from outside, as their users meet them.
//
// It runs cached and cacheadm as child processes, and surrounds them
// with scripted origins and clients. Those speak HTTP through net/http, not
// through our own parser, so that one mistake cannot cancel itself out.
// testdata/README.md describes the script language.
//
// Every socket is on loopback or in a temporary directory, and on a port that the
// kernel chose, so any number of tests can run side by side. Each script owns
// what it starts, and ends it when it ends.
package e2e

import (
	"crypto/x509"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
)

// RunScripts runs the scripts in dir against the programs in bin. They find the
// directory examples under $examples.
func RunScripts(t *testing.T, dir, bin, examples string) {
	t.Helper()
	// A script's state is made in Setup, but gets its TestScript only with a command.
	type stateKey struct{}
	bound := make(map[string]func(*testscript.TestScript, bool, []string))
	for name := range commands() {
		bound[name] = func(ts *testscript.TestScript, negated bool, args []string) {
			s := ts.Value(stateKey{}).(*script)
			s.TestScript = ts
			switch err := s.run(name, args); {
			case negated && err == nil:
				ts.Fatalf("unexpected success")
			case !negated || errors.As(err, new(finalError)):
				ts.Check(err)
			}
		}
	}
	testscript.Run(t, testscript.Params{Dir: dir, Cmds: bound, RequireUniqueNames: true, Setup: func(env *testscript.Env) error {
		// The work directory's name is too long for the path of a socket.
		sockets, err := os.MkdirTemp("", "e2e")
		if err != nil {
			return err
		}
		s := &script{
			t: env.T().(testing.TB), bin: bin, dir: env.WorkDir, sockets: sockets, roots: x509.NewCertPool(),
			origins: map[string]*origin{}, clients: map[string]*client{}, gates: gates{open: map[string]chan struct{}{}},
		}
		env.Values[stateKey{}] = s
		env.Defer(s.close)
		env.Setenv("PATH", bin)
		env.Setenv("GORACE", raceOptions)
		env.Setenv("sockets", sockets)
		env.Setenv("examples", examples)
		return nil
	}, Condition: condition})
}

func condition(name string) (bool, error) {
	if name != "ipv6" {
		return false, fmt.Errorf("unknown condition %q", name)
	}
	listener, err := net.Listen("tcp", "[::1]:0")
	if err == nil {
		listener.Close()
	}
	return err == nil, nil
}

// A script is the state of one running script.
type script struct {
	*testscript.TestScript
	t                 testing.TB
	bin, dir, sockets string

	daemon  *Daemon
	origins map[string]*origin
	clients map[string]*client
	gates   gates
	roots   *x509.CertPool // every certificate that the script has made
}

func (s *script) close() {
	for _, c := range s.clients {
		c.Close()
	}
	for _, o := range s.origins {
		o.stop()
	}
	if s.daemon != nil {
		if err := s.daemon.Stop(); err != nil {
			s.t.Error(err)
		}
		if s.t.Failed() {
			s.t.Logf("cached.log:\n%s", s.daemon.Log())
		}
	}
	if err := os.RemoveAll(s.sockets); err != nil {
		s.t.Error(err)
	}
}

// A command is one word of the script language.
type command struct {
	usage   string
	minArgs int
	checks  bool // whether it takes expectations
	run     func(*script, *call) error
}

// A call is the words of one line.
type call struct {
	name         string
	args         []string // before "=>"
	expectations []string // after it
}

func commands() map[string]command {
	table := map[string]command{
		"origin":      {"[-unix|-ipv6|-tls CERTIFICATE|-dead] [NAME]", 0, false, (*script).startOrigin},
		"halt":        {"ORIGIN", 1, false, (*script).halt},
		"release":     {"GATE", 1, false, (*script).release},
		"fetched":     {"[-from ORIGIN] URL COUNT", 2, true, (*script).fetched},
		"certificate": {"NAME HOST...", 2, false, (*script).certificate},

		"cached":  {"[FLAG...]", 0, false, (*script).startDaemon},
		"example": {"FILE [FLAG...]", 1, false, (*script).example},
		"admin":   {"WORD...", 1, true, (*script).admin},
		"counter": {"NAME=VALUE|NAME>VALUE|NAME<VALUE...", 1, false, (*script).counter},
		"signal":  {"HUP|TERM|KILL", 1, false, (*script).signal},
		"exited":  {"", 0, false, (*script).exited},

		"dial":    {"CONNECTION ADDRESS", 2, false, (*script).dial},
		"send":    {"CONNECTION TEXT...", 2, false, (*script).send},
		"await":   {"CONNECTION TEXT", 2, false, (*script).await},
		"receive": {"CONNECTION", 1, true, (*script).receive},
		"closed":  {"CONNECTION", 1, true, (*script).closed},
		"hangup":  {"CONNECTION", 1, false, (*script).hangUp},

		"eventually": {"COMMAND...", 1, true, (*script).eventually},
		"file":       {"FILE", 1, true, (*script).file},
		"capture":    {"VARIABLE FILE PATTERN", 3, false, (*script).capture},
		"repeat":     {"VARIABLE COUNT TEXT", 3, false, (*script).repeat},
		"write":      {"FILE TEXT...", 2, false, (*script).write},
		"sleep":      {"DURATION", 1, false, (*script).sleep},
	}
	for _, method := range []string{"GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "TRACE", "PURGE", "PURGEKEYS", "BAN", "URIBAN", "REFRESH"} {
		table[method] = command{"[FLAG...] URL [HEADER...] [&CONNECTION]", 1, true, (*script).request}
	}
	return table
}

func (s *script) run(name string, words []string) error {
	c := &call{name: name, args: words}
	if i := slices.Index(words, "=>"); i >= 0 {
		c.args, c.expectations = words[:i], words[i+1:]
	}
	command, known := commands()[name]
	switch {
	case !known:
		return misuse("unknown command %q", name)
	case len(c.args) < command.minArgs || c.expectations != nil && !command.checks:
		return misuse("usage: %s %s", name, command.usage)
	}
	return command.run(s, c)
}

// misuse is a mistake in a script, which neither "!" nor "eventually" excuses.
func misuse(format string, args ...any) error { return finalError{fmt.Errorf(format, args...)} }

// parseFlags removes the flags that declare defines from the call's arguments.
func (c *call) parseFlags(declare func(*flag.FlagSet)) error {
	flags := flag.NewFlagSet(c.name, flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	declare(flags)
	if err := flags.Parse(c.args); err != nil {
		return finalError{err}
	}
	c.args = flags.Args()
	if len(c.args) < commands()[c.name].minArgs {
		return misuse("usage: %s %s", c.name, commands()[c.name].usage)
	}
	return nil
}

func (s *script) eventually(c *call) error {
	name, words := c.args[0], slices.Clone(c.args[1:])
	if c.expectations != nil {
		words = append(append(words, "=>"), c.expectations...)
	}
	return Eventually(func() error { return s.run(name, words) })
}

func (s *script) file(c *call) error {
	text, err := os.ReadFile(s.MkAbs(c.args[0]))
	if err != nil {
		return err
	}
	return (&message{body: string(text)}).check(c.expectations)
}

func (s *script) capture(c *call) error {
	pattern, err := regexp.Compile(c.args[2])
	if err != nil {
		return finalError{err}
	}
	text := s.ReadFile(c.args[1])
	match := pattern.FindStringSubmatch(text)
	if len(match) != 2 {
		return fmt.Errorf("want a match with one group in:\n%s", text)
	}
	s.Setenv(c.args[0], match[1])
	return nil
}

func (s *script) repeat(c *call) error {
	count, err := strconv.Atoi(c.args[1])
	s.Setenv(c.args[0], strings.Repeat(c.args[2], max(count, 0)))
	return err
}

func (s *script) write(c *call) error {
	return os.WriteFile(s.MkAbs(c.args[0]), []byte(unescape(strings.Join(c.args[1:], ""))), 0o600)
}

func (s *script) sleep(c *call) error {
	duration, err := time.ParseDuration(c.args[0])
	time.Sleep(duration)
	return err
}
