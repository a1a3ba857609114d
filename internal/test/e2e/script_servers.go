package e2e

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"cached/internal/test/certtest"
	"cached/proto"
)

const (
	defaultOrigin = "origin"
	// exampleBackend is the address that every example sends its fetches to.
	exampleBackend = `"127.0.0.1:8080"`
)

func (s *script) startOrigin(c *call) error {
	var unix, ipv6, dead bool
	var certificate string
	if err := c.parseFlags(func(f *flag.FlagSet) {
		f.BoolVar(&unix, "unix", false, "")
		f.BoolVar(&ipv6, "ipv6", false, "")
		f.BoolVar(&dead, "dead", false, "")
		f.StringVar(&certificate, "tls", "", "")
	}); err != nil {
		return err
	}
	name := defaultOrigin
	if len(c.args) > 0 {
		name = c.args[0]
	}
	network, address := "tcp", "127.0.0.1:0"
	switch {
	case s.origins[name] != nil:
		return misuse("%s is running already", name)
	case dead:
		address, release, err := reservePort()
		if err == nil {
			s.Defer(release)
			s.Setenv(name, address)
		}
		return err
	case unix:
		network, address = "unix", filepath.Join(s.sockets, name)
	case ipv6:
		address = "[::1]:0"
	}

	text, err := os.ReadFile(s.MkAbs(name))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	replies, err := parseReplies(string(text))
	if err != nil {
		return err
	}
	listener, err := s.listen(network, address, certificate)
	if err != nil {
		return err
	}
	o := &origin{name: name, gates: &s.gates, replies: replies, listener: listener}
	o.start()
	s.origins[name] = o
	s.Setenv(name, o.listener.Addr().String())
	return nil
}

func (s *script) listen(network, address, certificate string) (net.Listener, error) {
	if certificate == "" {
		return net.Listen(network, address)
	}
	pair, err := tls.LoadX509KeyPair(s.MkAbs(certificate+".pem"), s.MkAbs(certificate+".key"))
	if err != nil {
		return nil, err
	}
	return tls.Listen(network, address, &tls.Config{Certificates: []tls.Certificate{pair}})
}

func (s *script) halt(c *call) error {
	o := s.origins[c.args[0]]
	// A TCP port that we gave up could go to another test, and get our fetches.
	if o == nil || o.listener.Addr().Network() != "unix" {
		return misuse("%s is not an origin on a Unix socket", c.args[0])
	}
	o.stop()
	delete(s.origins, o.name)
	return nil
}

func (s *script) release(c *call) error {
	gate := s.gates.named(c.args[0])
	select {
	case <-gate:
		return misuse("%s is open already", c.args[0])
	default:
		close(gate)
		return nil
	}
}

func (s *script) fetched(c *call) error {
	var name string
	if err := c.parseFlags(func(f *flag.FlagSet) { f.StringVar(&name, "from", defaultOrigin, "") }); err != nil {
		return err
	}
	o, url := s.origins[name], c.args[0]
	want, err := strconv.Atoi(c.args[1])
	if o == nil || err != nil || want < 0 {
		return misuse("want a running origin and a count")
	}
	var requests []*message
	if err := Eventually(func() error {
		if requests = o.requestsFor(url); len(requests) < want {
			return fmt.Errorf("%s was fetched only %d times", url, len(requests))
		}
		return nil
	}); err != nil {
		return err
	}
	switch {
	case len(requests) > want:
		return fmt.Errorf("%s was fetched %d times", url, len(requests))
	case want == 0:
		return nil
	}
	return requests[want-1].check(c.expectations)
}

func (s *script) certificate(c *call) error {
	name, made := c.args[0], certtest.New(s.t, c.args[1:]...)
	s.roots.AddCert(made.TLS.Leaf)
	return errors.Join(os.WriteFile(s.MkAbs(name+".pem"), made.CertPEM, 0o600), os.WriteFile(s.MkAbs(name+".key"), made.KeyPEM, 0o600))
}

func (s *script) startDaemon(c *call) (err error) {
	if s.daemon != nil {
		return misuse("cached is running already")
	}
	if err := s.expandVCL(); err != nil {
		return err
	}
	args := c.args
	if !slices.Contains(args, "-b") && !slices.Contains(args, "-f") {
		args = append([]string{"-b", s.Getenv(defaultOrigin)}, args...)
	}
	env := append(strings.Fields(s.Getenv("daemon_env")), "SSL_CERT_FILE="+s.Getenv("SSL_CERT_FILE"))
	s.daemon, err = StartDaemon(s.t, s.bin, s.dir, env, args...)
	if err != nil {
		return finalError{err}
	}
	for name, address := range s.daemon.Listeners {
		s.Setenv(name, address)
	}
	s.Setenv("admin", s.daemon.AdminAddress)
	s.Setenv("workdir", s.daemon.WorkDir)
	s.Setenv("pid", strconv.Itoa(s.daemon.Pid()))
	return nil
}

// expandVCL fills in the script's VCL files, now that its origins have addresses.
func (s *script) expandVCL() error {
	names, err := fs.Glob(os.DirFS(s.dir), "*.vcl")
	for _, name := range names {
		err = errors.Join(err, os.WriteFile(s.MkAbs(name), []byte(expand(s.ReadFile(name), s.Getenv)), 0o600))
	}
	return err
}

func (s *script) example(c *call) error {
	name := c.args[0]
	before, after, found := strings.Cut(s.ReadFile(filepath.Join(s.Getenv("examples"), name)), exampleBackend)
	if !found {
		return misuse("%s has no backend at %s", name, exampleBackend)
	}
	if err := os.WriteFile(s.MkAbs(name), []byte(before+`"${origin}"`+after), 0o600); err != nil {
		return err
	}
	return s.startDaemon(&call{args: append([]string{"-f"}, c.args...)})
}

func (s *script) running() *Daemon {
	if s.daemon == nil {
		s.Fatalf("cached is not running")
	}
	return s.daemon
}

func (s *script) admin(c *call) error {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	reply, err := s.running().admin.Do(ctx, c.args...)
	if err != nil {
		return finalError{err}
	}
	if len(c.args) > 1 && c.args[1] == "-j" && reply.Status == proto.StatusOK && !json.Valid([]byte(reply.Body)) {
		return fmt.Errorf("the reply is not JSON:\n%s", reply.Body)
	}
	return (&message{status: int(reply.Status), body: reply.Body}).check(c.expectations)
}

var counterTest = regexp.MustCompile(`^([\w.-]+)([<=>])(\d+)$`)

func (s *script) counter(c *call) error {
	for _, test := range c.args {
		parts := counterTest.FindStringSubmatch(test)
		if parts == nil {
			return misuse("malformed comparison %q", test)
		}
		name, order := parts[1], strings.Index("<=>", parts[2])-1
		want, err := strconv.ParseUint(parts[3], 10, 64)
		if err != nil {
			return finalError{err}
		}
		if err := Eventually(func() error {
			value, err := s.running().Counter(name)
			if err == nil && cmp.Compare(value, want) != order {
				err = fmt.Errorf("want %s, have %d", test, value)
			}
			return err
		}); err != nil {
			return err
		}
	}
	return nil
}

func (s *script) signal(c *call) error {
	signal, known := map[string]syscall.Signal{"HUP": syscall.SIGHUP, "TERM": syscall.SIGTERM, "KILL": syscall.SIGKILL}[c.args[0]]
	if !known {
		return misuse("unknown signal %s", c.args[0])
	}
	return s.running().Signal(signal)
}

func (s *script) exited(*call) error {
	d := s.running()
	s.daemon = nil
	return d.Wait()
}
