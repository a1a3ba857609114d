package e2e

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// defaultHost is the Host header of a request that names none.
const defaultHost = "example.test"

// A request is what a script wants to send.
type request struct {
	method, url string
	headers     []string // whole lines
	body        string
}

func (r request) String() string {
	head := message{head: fmt.Sprintf("%s %s HTTP/1.1\r\n", r.method, r.url)}
	for _, line := range r.headers {
		head.head += line + "\r\n"
	}
	if _, ok := head.field("Host"); !ok {
		head.head += "Host: " + defaultHost + "\r\n"
	}
	if r.body != "" {
		head.head += fmt.Sprintf("Content-Length: %d\r\n", len(r.body))
	}
	return head.head + "\r\n" + r.body
}

// dial connects to a TCP address or a socket's path, with TLS if config is not nil.
func dial(address string, config *tls.Config) (net.Conn, error) {
	network, dialer := "tcp", &net.Dialer{Timeout: Patience}
	if filepath.IsAbs(address) {
		network = "unix"
	}
	if config != nil {
		return tls.DialWithDialer(dialer, network, address, config)
	}
	return dialer.Dial(network, address)
}

// A client is one HTTP/1 connection. Sending and receiving are separate steps,
// so a script can leave requests under way without a goroutine for each.
type client struct {
	net.Conn
	in      *bufio.Reader
	methods []string // of the requests that await a response, where known
}

func newClient(address string, config *tls.Config) (*client, error) {
	conn, err := dial(address, config)
	if err != nil {
		return nil, err
	}
	return &client{Conn: conn, in: bufio.NewReaderSize(conn, maxHead)}, nil
}

func (c *client) renewDeadline() {
	_ = c.SetDeadline(time.Now().Add(Patience)) // The next read or write reports a closed connection.
}

func (c *client) send(text string) error {
	c.renewDeadline()
	_, err := io.WriteString(c, text)
	return err
}

func (c *client) request(r request) error {
	c.methods = append(c.methods, r.method)
	return c.send(r.String())
}

func (c *client) receive() (*message, error) {
	c.renewDeadline()
	head, err := peek(c.in, "\r\n\r\n")
	if err != nil {
		return nil, fmt.Errorf("no response: %w", err)
	}
	asked := new(http.Request)
	if len(c.methods) > 0 {
		asked.Method, c.methods = c.methods[0], c.methods[1:]
	}
	response, err := http.ReadResponse(c.in, asked)
	if err != nil {
		return nil, fmt.Errorf("%w in %q", err, head)
	}
	defer response.Body.Close()
	m := &message{status: response.StatusCode, head: head}
	m.readBody(response.Body)
	return m, nil
}

// await waits until text has arrived, and leaves it unread.
func (c *client) await(text string) error {
	c.renewDeadline()
	_, err := peek(c.in, text)
	return err
}

// rest returns everything up to the end of the connection.
func (c *client) rest() (*message, error) {
	c.renewDeadline()
	data, err := io.ReadAll(c.in)
	if err != nil && !isReset(err) {
		return nil, fmt.Errorf("%w after %.2000q", err, data)
	}
	return &message{body: string(data)}, nil
}

func isReset(err error) bool { return errors.Is(err, syscall.ECONNRESET) }

// exchangeHTTP2 sends one request with Go's client, in the clear if config is nil.
func exchangeHTTP2(address string, config *tls.Config, r request) (*message, error) {
	transport := &http.Transport{
		Protocols: new(http.Protocols), TLSClientConfig: config, DisableCompression: true,
		DialContext: func(context.Context, string, string) (net.Conn, error) { return dial(address, nil) },
	}
	defer transport.CloseIdleConnections()
	transport.Protocols.SetHTTP2(config != nil)
	transport.Protocols.SetUnencryptedHTTP2(config == nil)
	scheme := "https://"
	if config == nil {
		scheme = "http://"
	}
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	outgoing, err := http.NewRequestWithContext(ctx, r.method, scheme+defaultHost+r.url, strings.NewReader(r.body))
	if err != nil {
		return nil, err
	}
	for _, line := range r.headers {
		name, value, _ := strings.Cut(line, ": ")
		outgoing.Header.Add(name, value)
	}
	response, err := transport.RoundTrip(outgoing)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	head, err := httputil.DumpResponse(response, false)
	if err != nil {
		return nil, err
	}
	m := &message{status: response.StatusCode, head: string(head)}
	m.readBody(response.Body)
	return m, nil
}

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
