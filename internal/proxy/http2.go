package proxy

import (
	"context"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"cached/internal/header"
	"cached/internal/txn"
)

// serveHTTP2 hands the connection to net/http until it closes, and runs its
// streams through the request state machine. Each connection gets its own
// server, so that it starts with the parameters of the moment.
func (c *http1Conn) serveHTTP2() closeReason {
	params := c.proxy.config.Params.Values()
	conn := &http2Conn{Conn: c.Conn, source: c, closed: make(chan struct{})}
	var streams streamGroup
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			if streams.enter() {
				defer streams.leave()
				serveStream(c.session, w, req)
			}
		}),
		// TLS has ended below us, so to net/http every connection is cleartext.
		Protocols:                    new(http.Protocols),
		DisableGeneralOptionsHandler: true,
		ReadHeaderTimeout:            params.TimeoutIdle,
		IdleTimeout:                  params.TimeoutIdle,
		MaxHeaderBytes:               params.HTTPReqSize,
		ErrorLog:                     slog.NewLogLogger(c.proxy.config.Logger.Handler(), slog.LevelDebug),
		HTTP2: &http.HTTP2Config{
			MaxConcurrentStreams:      params.H2MaxConcurrentStreams,
			MaxDecoderHeaderTableSize: params.H2HeaderTableSize,
			MaxReadFrameSize:          params.H2MaxFrameSize,
			MaxReceiveBufferPerStream: params.H2InitialWindowSize,
			WriteByteTimeout:          params.IdleSendTimeout,
		},
	}
	server.Protocols.SetUnencryptedHTTP2(true)
	_ = c.Conn.SetDeadline(time.Time{})

	// Shutdown tells the client to start no more streams, and closes when they are done.
	stop := context.AfterFunc(c.proxy.accepting, func() { _ = server.Shutdown(c.proxy.alive) })
	defer stop()
	listener := &singleListener{conn: conn}
	_ = server.Serve(listener) // it ends with the listener's one connection taken
	if listener.conn == nil {
		<-conn.closed
	}
	streams.close()
	return closeRemote
}

// streamGroup is a wait group that turns away streams that start too late.
type streamGroup struct {
	mu      sync.Mutex
	closed  bool
	running sync.WaitGroup
}

func (g *streamGroup) enter() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.closed {
		g.running.Add(1)
	}
	return !g.closed
}

func (g *streamGroup) leave() { g.running.Done() }

func (g *streamGroup) close() {
	g.mu.Lock()
	g.closed = true
	g.mu.Unlock()
	g.running.Wait()
}

// http2Conn replays what was read while the connection was taken for HTTP/1.
type http2Conn struct {
	net.Conn
	source *http1Conn
	once   sync.Once
	closed chan struct{}
}

func (c *http2Conn) Read(p []byte) (int, error) { return c.source.reader.Read(p) }

func (c *http2Conn) Close() error {
	defer c.once.Do(func() { close(c.closed) })
	return c.Conn.Close()
}

// singleListener yields one connection.
type singleListener struct {
	conn net.Conn
}

func (l *singleListener) Accept() (net.Conn, error) {
	conn := l.conn
	if l.conn = nil; conn == nil {
		return nil, net.ErrClosed
	}
	return conn, nil
}

func (*singleListener) Close() error   { return nil }
func (*singleListener) Addr() net.Addr { return &net.TCPAddr{} }

// http2Stream is the transport of one HTTP/2 request.
type http2Stream struct {
	writer   http.ResponseWriter
	control  *http.ResponseController
	incoming *http.Request
	request  *request
	timeouts txn.SessionTimeouts
	whole    bool
}

func serveStream(s *session, w http.ResponseWriter, incoming *http.Request) {
	stream := &http2Stream{writer: w, control: http.NewResponseController(w), incoming: incoming}
	stream.serve(s)
	if !stream.whole {
		panic(http.ErrAbortHandler) // net/http's way to reset a stream
	}
}

func (s *http2Stream) serve(session *session) {
	defer session.proxy.contain()
	r := session.proxy.newRequest(session, time.Now())
	defer r.release()
	s.request = r
	r.transport, r.Transport, r.Timeouts = s, "HTTP/2", &s.timeouts

	in := s.incoming
	r.Method, r.URL, r.Proto = in.Method, in.RequestURI, "HTTP/2.0"
	if in.Host != "" {
		r.Header.Add("host", in.Host)
	}
	for _, name := range slices.Sorted(maps.Keys(in.Header)) {
		if name == "Host" {
			continue
		}
		for _, value := range in.Header[name] {
			r.Header.Add(strings.ToLower(name), value)
		}
	}
	r.received.header = int64(len(r.Method)+len(r.URL)) + headerSize(r.Header)
	if in.ContentLength != 0 {
		r.body.expect(s, in.ContentLength)
	}
	r.announce(r.start)
	switch {
	case len(r.Header) > r.ctx.Params.HTTPMaxHdr || longestLine(r.Header) > r.ctx.Params.HTTPReqHdrLen:
		r.refuse(http.StatusRequestHeaderFieldsTooLarge)
	case strings.ContainsAny(r.URL, " \t") || !header.IsToken(r.Method):
		// These would change the meaning of the request line sent to the backend.
		r.refuse(http.StatusBadRequest)
	default:
		r.run()
	}
}

// Read reads the request body.
func (s *http2Stream) Read(p []byte) (int, error) {
	_ = s.control.SetReadDeadline(time.Now().Add(s.timeouts.Idle.Or(s.request.ctx.Params.TimeoutIdle)))
	return s.incoming.Body.Read(p)
}

func (s *http2Stream) sendStatus(_ *request, code int) {
	// net/http sends "100 Continue" itself when the body is first read.
	if code != http.StatusContinue {
		s.writer.WriteHeader(code)
		s.whole = true
	}
}

func (s *http2Stream) sendHead(r *request, _ bool) bodySink {
	if timeout := s.timeouts.Send.Or(r.ctx.Params.SendTimeout); timeout > 0 {
		_ = s.control.SetWriteDeadline(r.ctx.Now.Add(timeout))
	}
	// A nil entry keeps net/http from inventing the field.
	fields := s.writer.Header()
	fields["Content-Type"], fields["Date"] = nil, nil
	for _, f := range r.Resp.Header {
		if dropRulesFor(f.Name)&hopByHop == 0 {
			// net/http encodes the fields after this request's arena is gone.
			fields.Add(strings.Clone(f.Name), strings.Clone(f.Value))
		}
	}
	status := r.Resp.Status % 1000
	r.sent.header += int64(len(strconv.Itoa(status))) + headerSize(r.Resp.Header)
	s.writer.WriteHeader(status)
	return s
}

func (s *http2Stream) Write(p []byte) (int, error) {
	n, err := s.writer.Write(p)
	s.request.sent.body += int64(n)
	return n, err
}

func (s *http2Stream) flush() error { return s.control.Flush() }

func (s *http2Stream) finish(whole bool) error {
	s.whole = whole
	return nil
}

// headerSize is the size of the fields before compression.
func headerSize(fields header.List) int64 {
	n := 0
	for _, f := range fields {
		n += len(f.Name) + len(f.Value)
	}
	return int64(n)
}

func longestLine(fields header.List) int {
	longest := 0
	for _, f := range fields {
		longest = max(longest, len(f.Name)+len(": ")+len(f.Value))
	}
	return longest
}
