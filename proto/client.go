package proto

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
)

// errNoSecret means that the server asked for a secret and none was given.
var errNoSecret = errors.New("the server requires authentication")

// RejectedError is the reply with which a server turned a client away. Its
// status is [StatusComms] if the server sent no readable reply.
type RejectedError struct{ Reply }

func (e *RejectedError) Error() string {
	return strings.TrimSpace(fmt.Sprintf("login rejected with status %d %s", e.Status, e.Body))
}

// Client is a logged-in connection to cached or to Varnish. It is safe for
// concurrent use; requests take turns.
type Client struct {
	conn   net.Conn
	turn   chan struct{} // holds a token while a request awaits its reply
	banner string
}

// Dial connects to a TCP address and logs in. It calls secret only if the
// server sends a challenge; secret may be nil. The context bounds the login,
// not the life of the client.
func Dial(ctx context.Context, address string, secret func() ([]byte, error)) (*Client, error) {
	return DialTLS(ctx, address, nil, secret)
}

// DialTLS is [Dial] for an admin port that has TLS. With a nil config it is the same as Dial.
func DialTLS(ctx context.Context, address string, config *tls.Config, secret func() ([]byte, error)) (*Client, error) {
	dial := new(net.Dialer).DialContext
	if config != nil {
		dial = (&tls.Dialer{Config: config}).DialContext
	}
	conn, err := dial(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	c := &Client{conn: conn, turn: make(chan struct{}, 1)}
	if err := c.login(ctx, secret); err != nil {
		conn.Close()
		return nil, err
	}
	return c, nil
}

func (c *Client) login(ctx context.Context, secret func() ([]byte, error)) error {
	reply, err := c.exchange(ctx, "")
	if err == nil && reply.Status == StatusAuth && len(reply.Body) >= ChallengeSize {
		if secret == nil {
			return errNoSecret
		}
		var key []byte
		if key, err = secret(); err != nil {
			return err
		}
		reply, err = c.exchange(ctx, "auth "+Digest(reply.Body[:ChallengeSize], key)+"\n")
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return err
	case err != nil:
		return &RejectedError{Reply{StatusComms, err.Error()}}
	case !reply.Status.Succeeded():
		return &RejectedError{reply}
	}
	c.banner = reply.Body
	return nil
}

// Banner returns the text with which the server welcomed the client.
func (c *Client) Banner() string { return c.banner }

// Do runs the command made of words, which reach the server exactly as given.
// The protocol cannot carry a NUL, nor "<<" as the last word but one. See
// [Client.Send] for the other errors.
func (c *Client) Do(ctx context.Context, words ...string) (Reply, error) {
	if slices.ContainsFunc(words, func(word string) bool { return strings.Contains(word, "\x00") }) {
		return Reply{}, errors.New("a word cannot hold a NUL byte")
	}
	if opensDocument(words) {
		return Reply{}, errors.New(`"<<" cannot be the last word but one: it would open a here-document`)
	}
	return c.Send(ctx, Join(words...))
}

// Send sends text, which must be exactly one request in wire syntax, and
// returns the reply. A command that fails is a reply, not an error.
//
// If the context ends or the connection fails while the reply is awaited, the
// command may or may not have run, and the client is closed.
func (c *Client) Send(ctx context.Context, text string) (Reply, error) {
	// With no request the reply would never come; with two, every later reply
	// would go to the wrong caller.
	requests := NewReader(strings.NewReader(text + "\n"))
	request, err := requests.Next()
	if errors.Is(err, io.EOF) {
		return Reply{}, errors.New("empty request")
	} else if err != nil {
		return Reply{}, err
	}
	if _, err := requests.Next(); !errors.Is(err, io.EOF) {
		return Reply{}, errors.New("more than one request")
	}
	return c.exchange(ctx, request.String())
}

func (c *Client) exchange(ctx context.Context, wire string) (Reply, error) {
	if ctx.Err() != nil {
		return Reply{}, context.Cause(ctx)
	}
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-ctx.Done():
		return Reply{}, context.Cause(ctx)
	}

	stop := context.AfterFunc(ctx, c.abort)
	var reply Reply
	_, err := io.WriteString(c.conn, wire)
	if err == nil {
		reply, err = ReadReply(c.conn)
	}
	if !stop() {
		return Reply{}, context.Cause(ctx)
	}
	if err != nil {
		c.abort()
	}
	return reply, err
}

// abort resets the connection. That tells the server that nobody awaits the
// reply, which an orderly close does not: it looks like the end of a pipeline.
func (c *Client) abort() {
	conn := c.conn
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0) // fails only if already closed
	}
	conn.Close()
}

// Close ends the connection. Requests under way return an error.
func (c *Client) Close() error { return c.conn.Close() }

// ChallengeSize is the length of the challenge that opens a [StatusAuth]
// greeting.
const ChallengeSize = 32

// Digest returns the argument of the auth command that answers a challenge.
// The secret is every byte of the secret file, a final newline included.
func Digest(challenge string, secret []byte) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%s\n%s%[1]s\n", challenge, secret))
	return hex.EncodeToString(sum[:])
}
