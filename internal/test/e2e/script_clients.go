package e2e

import (
	"crypto/tls"
	"flag"
	"strings"
)

// requestFlags says how a request travels.
type requestFlags struct {
	address, connection, serverName string
	http2                           bool
}

func (s *script) request(c *call) error {
	var flags requestFlags
	r := request{method: c.name}
	if err := c.parseFlags(func(f *flag.FlagSet) {
		f.StringVar(&flags.address, "at", s.Getenv("http"), "")
		f.StringVar(&flags.connection, "on", "", "")
		f.StringVar(&flags.serverName, "tls", "", "")
		f.BoolVar(&flags.http2, "h2", false, "")
		f.StringVar(&r.body, "body", "", "")
	}); err != nil {
		return err
	}
	name, background := strings.CutPrefix(c.args[len(c.args)-1], "&")
	if background {
		flags.connection, c.args = name, c.args[:len(c.args)-1]
		if len(c.args) == 0 || c.expectations != nil || flags.http2 {
			return misuse("a request with & needs a URL, and takes neither expectations nor -h2")
		}
	}
	r.url, r.body = unescape(c.args[0]), unescape(r.body)
	for _, line := range c.args[1:] {
		r.headers = append(r.headers, unescape(line))
	}
	response, err := s.exchange(flags, r, background)
	if err != nil || background {
		return err
	}
	return response.check(c.expectations)
}

func (s *script) exchange(flags requestFlags, r request, background bool) (*message, error) {
	var config *tls.Config
	if flags.serverName != "" {
		config = &tls.Config{ServerName: flags.serverName, RootCAs: s.roots}
	}
	if flags.http2 {
		return exchangeHTTP2(flags.address, config, r)
	}
	c, err := s.connect(flags.connection, flags.address, config)
	if err != nil {
		return nil, err
	}
	if flags.connection == "" {
		defer c.Close()
	}
	if err := c.request(r); err != nil || background {
		return nil, err
	}
	return c.receive()
}

// connect returns the connection with a name, making it if it is new. The caller
// closes one that has no name.
func (s *script) connect(name, address string, config *tls.Config) (*client, error) {
	if c := s.clients[name]; c != nil {
		return c, nil
	}
	c, err := newClient(address, config)
	if err == nil && name != "" {
		s.clients[name] = c
	}
	return c, err
}

func (s *script) connection(name string) *client {
	if s.clients[name] == nil {
		s.Fatalf("there is no connection %s", name)
	}
	return s.clients[name]
}

func (s *script) dial(c *call) error {
	if s.clients[c.args[0]] != nil {
		return misuse("%s is open already", c.args[0])
	}
	_, err := s.connect(c.args[0], c.args[1], nil)
	return err
}

func (s *script) send(c *call) error {
	conn, err := s.connect(c.args[0], s.Getenv("http"), nil)
	if err != nil {
		return err
	}
	return conn.send(unescape(strings.Join(c.args[1:], "")))
}

func (s *script) await(c *call) error {
	return s.connection(c.args[0]).await(unescape(c.args[1]))
}

func (s *script) receive(c *call) error {
	response, err := s.connection(c.args[0]).receive()
	if err != nil {
		return err
	}
	return response.check(c.expectations)
}

func (s *script) closed(c *call) error {
	rest, err := s.connection(c.args[0]).rest()
	if err != nil {
		return err
	}
	if c.expectations == nil {
		c.expectations = []string{"="}
	}
	if err := rest.check(c.expectations); err != nil {
		return err
	}
	return s.hangUp(c)
}

func (s *script) hangUp(c *call) error {
	defer delete(s.clients, c.args[0])
	return s.connection(c.args[0]).Close()
}
