package limits

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"cached/internal/varnish/shm"
	"cached/proto"
)

// A conn is a connection to the daemon, closed when the test ends at the latest.
type conn struct {
	net.Conn
	site *site
	in   *bufio.Reader
}

func (s *site) dial(address string) *conn {
	c, err := net.DialTimeout("tcp", address, patience)
	s.must(err)
	s.Cleanup(func() { c.Close() })
	s.must(c.SetDeadline(time.Now().Add(patience)))
	return &conn{c, s, bufio.NewReader(c)}
}

// send does not wait, since the daemon may answer and close before it has read all.
func (c *conn) send(data io.Reader) {
	go func() { _, _ = io.Copy(c.Conn, data) }()
}

// A response is what came back for a request.
type response struct {
	status int // 0 if the connection closed instead
	header http.Header
	body   string // no more than its first MiB
	size   int
	cut    bool
}

// refusal is "" for a whole and successful response.
func (r response) refusal() string {
	switch {
	case r.status == 0:
		return "Closed"
	case r.cut:
		return "cut off"
	case r.status >= http.StatusBadRequest:
		return fmt.Sprint(r.status)
	}
	return ""
}

func (c *conn) exchange(request string) response {
	c.send(strings.NewReader(request))
	return c.receive()
}

func (c *conn) receive() response {
	got, err := http.ReadResponse(c.in, nil)
	if os.IsTimeout(err) {
		c.site.Fatal(err)
	} else if err != nil {
		return response{}
	}
	defer got.Body.Close()
	start, startErr := io.ReadAll(io.LimitReader(got.Body, mib))
	rest, err := io.Copy(io.Discard, got.Body)
	if os.IsTimeout(err) || os.IsTimeout(startErr) {
		c.site.Fatal("the body did not end")
	}
	return response{got.StatusCode, got.Header, string(start), len(start) + int(rest), err != nil || startErr != nil}
}

func (s *site) connect() *conn { return s.dial(s.daemon.Listeners["http"]) }

// exchange sends one request on a connection of its own.
func (s *site) exchange(request string) response {
	c := s.connect()
	defer c.Close()
	return c.exchange(request)
}

// request returns a GET. Each of the lines has its own line end.
func request(url string, lines ...string) string {
	return "GET " + url + " HTTP/1.1\r\nHost: a\r\n" + strings.Join(lines, "") + "\r\n"
}

func (s *site) get(url string, lines ...string) response { return s.exchange(request(url, lines...)) }

// An adminConn is a connection to the admin port, on which anything can be sent.
type adminConn struct{ *conn }

type reply struct{ proto.Reply }

// refusal is "" for status 200.
func (r reply) refusal() string {
	if r.Status == proto.StatusOK {
		return ""
	}
	return fmt.Sprintf("%d %s", r.Status, r.Body)
}

func (s *site) connectAdmin() (c *adminConn, greeting reply) {
	c = &adminConn{s.dial(s.daemon.AdminAddress)}
	return c, c.receive()
}

func (s *site) logIn() *adminConn {
	c, greeting := s.connectAdmin()
	if greeting.Status == proto.StatusAuth {
		args, err := shm.ReadArgs(s.daemon.WorkDir)
		s.must(err)
		secret, err := os.ReadFile(args.Secret)
		s.must(err)
		greeting = c.ask("auth " + proto.Digest(greeting.Body[:proto.ChallengeSize], secret))
	}
	s.accepted(greeting.refusal())
	return c
}

func (c *adminConn) ask(command string) reply {
	c.send(strings.NewReader(command + "\n"))
	return c.receive()
}

func (c *adminConn) receive() reply {
	c.site.must(c.SetDeadline(time.Now().Add(patience)))
	r, err := proto.ReadReply(c.in)
	c.site.must(err)
	return reply{r}
}

// run sends lines of commands that must succeed, without waiting between them.
func (c *adminConn) run(script string) {
	c.send(strings.NewReader(script))
	for range strings.Count(script, "\n") {
		c.site.accepted(c.receive().refusal())
	}
}

// An origin answers each path with the bytes that it was given for it, and any
// other with an empty page.
type origin struct {
	net.Listener
	answers  sync.Map // path to func() io.Reader
	paths    atomic.Int64
	uploaded atomic.Int64
}

func newOrigin(s *site) *origin {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	s.must(err)
	o := &origin{Listener: listener}
	s.Cleanup(func() { o.Close() })
	go func() {
		for c, err := o.Accept(); err == nil; c, err = o.Accept() {
			go o.serve(c)
		}
	}()
	return o
}

// serve ends when the daemon closes the connection, or itself ends.
func (o *origin) serve(c net.Conn) {
	defer c.Close()
	for in := bufio.NewReader(c); ; {
		r, err := http.ReadRequest(in)
		if err != nil {
			return
		}
		n, err := io.Copy(io.Discard, r.Body)
		if err != nil {
			return
		}
		o.uploaded.Add(n)
		answer := io.Reader(strings.NewReader(page("")))
		if open, ok := o.answers.Load(r.URL.Path); ok {
			answer = open.(func() io.Reader)()
		}
		if _, err := io.Copy(c, answer); err != nil {
			return
		}
	}
}

// add returns a new path that is answered with response.
func (o *origin) add(response string) string {
	return o.addStream(func() io.Reader { return strings.NewReader(response) })
}

func (o *origin) addStream(open func() io.Reader) string {
	path := fmt.Sprint("/p", o.paths.Add(1))
	o.answers.Store(path, open)
	return path
}

// head returns the head of a response. Each of the lines has its own line end.
func head(size int, lines ...string) string {
	return fmt.Sprintf("HTTP/1.1 200 OK\r\nContent-Length: %d\r\n%s\r\n", size, strings.Join(lines, ""))
}

func page(body string, lines ...string) string { return head(len(body), lines...) + body }

// withBody returns head followed by size bytes that are never all in memory.
func withBody(head string, size int) io.Reader {
	return io.MultiReader(strings.NewReader(head), io.LimitReader(zeros{}, int64(size)))
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}
