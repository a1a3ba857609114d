package e2e

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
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
