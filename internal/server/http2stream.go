package server

import (
	"errors"
	"maps"
	"net"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"cached/internal/param"
	"cached/internal/proxy"
	"cached/internal/txn"
	"cached/internal/wire/header"
	"cached/internal/wire/http1"
)

// http2Stream is the transport of one HTTP/2 request.
type http2Stream struct {
	session  *session
	writer   http.ResponseWriter
	control  *http.ResponseController
	incoming *http.Request
	request  *proxy.Request
	timeouts txn.SessionTimeouts
	whole    bool
	// blockedSince is when the write under way began, as time since the session opened, or zero.
	blockedSince atomic.Int64

	mu    sync.Mutex
	ended bool // control may no longer be used
}

func serveStream(s *session, w http.ResponseWriter, incoming *http.Request) {
	stream := &http2Stream{session: s, writer: w, control: http.NewResponseController(w), incoming: incoming}
	s.activity.addTask()
	defer s.activity.removeTask()
	stream.serve()
	if !stream.whole {
		panic(http.ErrAbortHandler) // net/http's way to reset a stream
	}
}

func (s *http2Stream) serve() {
	session := s.session
	defer session.server.env.OnPanic.Contain("an HTTP/2 stream")
	r := session.server.proxy.NewRequest(&session.Session, s, time.Now())
	defer r.Release()
	defer s.end()
	s.request = r
	r.CutOff, r.Wanted = s.abortIfStalled, s.incoming.Context()
	r.Transport, r.Timeouts = "HTTP/2", &s.timeouts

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
			r.Header.Add(strings.ToLower(name), header.Trim(value))
		}
	}
	r.Received.Header = int64(len(r.Method)+len(r.URL)) + headerSize(r.Header)
	if in.ContentLength != 0 && r.Method != http.MethodHead {
		r.ExpectBody(s, in.ContentLength)
	}
	r.Announce(r.Started)
	switch kind := oversized(r.Received.Header, r.Header, r.Params); {
	case kind != 0:
		r.NoteOversized(kind, txn.RequestLimits)
		r.Refuse(http.StatusRequestHeaderFieldsTooLarge)
	case !fitsHTTP1(&r.Message, in.ContentLength) || http1.ToOriginForm(&r.Head) != nil:
		r.Refuse(http.StatusBadRequest)
	default:
		r.Run()
	}
}

func (s *http2Stream) end() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ended = true
}

// abortIfStalled spares a stream that is still being read, or that only waits for its
// turn on a connection that is.
func (s *http2Stream) abortIfStalled(patience time.Duration) bool {
	since := time.Duration(s.blockedSince.Load())
	if since == 0 || time.Since(s.session.Opened)-since < patience {
		return false
	}
	if backedUp, idle := sendState(s.session.raw); backedUp && idle < patience {
		return false
	}
	s.session.server.noteCutOff()
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.ended {
		_ = s.control.SetWriteDeadline(time.Unix(1, 0)) // It resets the stream.
	}
	return true
}

// oversized returns the limit that a head of that size exceeds, or zero.
func oversized(size int64, fields header.List, params *param.Values) http1.ErrorKind {
	switch {
	case size > int64(params.HTTPReqSize):
		return http1.HeadTooLarge
	case longestLine(fields) > params.HTTPReqHdrLen:
		return http1.LineTooLong
	case len(fields) > params.HTTPMaxHdr:
		return http1.TooManyFields
	}
	return 0
}

// fitsHTTP1 reports whether a backend will read the request as VCL does, once it
// is HTTP/1. net/http lets a whole URL through as the path, and takes a
// Content-Length that is malformed, or has no body after it, for a length of zero.
func fitsHTTP1(m *txn.Message, length int64) bool {
	switch {
	case !header.IsToken(m.Method) || strings.ContainsAny(m.URL, " \t"):
		return false
	case !strings.HasPrefix(m.URL, "/") && m.URL != "*" && m.Method != http.MethodConnect:
		return false
	case m.Header.Has("Content-Length") && m.ContentLength() != length:
		return false
	}
	return length <= 0 || m.Method != http.MethodHead
}

// Read reads the request body. A stream's deadline ends the body even while
// nothing reads it, so it must not run while we wait for a slow backend.
func (s *http2Stream) Read(p []byte) (int, error) {
	now := time.Now()
	if s.request.BodyOverdue(now) {
		return 0, os.ErrDeadlineExceeded
	}
	_ = s.control.SetReadDeadline(now.Add(s.timeouts.Idle.Or(s.request.Params.TimeoutIdle)))
	s.session.activity.awaitClient()
	n, err := s.incoming.Body.Read(p)
	s.session.activity.resume()
	_ = s.control.SetReadDeadline(time.Time{})
	return n, err
}

func (s *http2Stream) SendStatus(code int) {
	// net/http sends "100 Continue" itself when the body is first read.
	if code != http.StatusContinue {
		s.writer.WriteHeader(code)
		s.whole = true
	}
}

func (*http2Stream) Hijack() (net.Conn, error) { return nil, errors.New("HTTP/2 request") }

func (*http2Stream) WhileWaiting() (done func()) { return func() {} }

func (s *http2Stream) SendHead(bool) proxy.BodySink {
	r := s.request
	if timeout := s.timeouts.Send.Or(r.Params.SendTimeout); timeout > 0 {
		_ = s.control.SetWriteDeadline(r.Now.Add(timeout))
	}
	// A nil entry keeps net/http from inventing the field.
	fields := s.writer.Header()
	fields["Content-Type"], fields["Date"] = nil, nil
	for _, f := range r.Resp.Header {
		if txn.DropRulesFor(f.Name)&txn.HopByHop == 0 {
			// net/http encodes the fields after this request's arena is gone.
			fields.Add(strings.Clone(f.Name), strings.Clone(header.Trim(f.Value)))
		}
	}
	if s.session.server.retiring.Load() {
		fields.Set("Connection", "close") // net/http sends GOAWAY in its place.
	}
	status := r.Resp.Status % 1000
	r.Sent.Header += int64(len(strconv.Itoa(status))) + headerSize(r.Resp.Header)
	s.writer.WriteHeader(status)
	return s
}

// progressStep is how much is written at a time, so that a slow reader's progress shows.
const progressStep = 64 << 10

func (s *http2Stream) Write(p []byte) (written int, err error) {
	s.session.activity.awaitClient()
	defer s.session.activity.resume()
	defer s.blockedSince.Store(0)
	for piece := range slices.Chunk(p, progressStep) {
		s.noteWrite()
		n, err := s.writer.Write(piece)
		written += n
		s.request.Sent.Body += int64(n)
		if err != nil {
			return written, err
		}
	}
	return written, nil
}

func (s *http2Stream) Flush() error {
	s.session.activity.awaitClient()
	defer s.session.activity.resume()
	defer s.blockedSince.Store(0)
	s.noteWrite()
	return s.control.Flush()
}

func (s *http2Stream) noteWrite() { s.blockedSince.Store(int64(max(time.Since(s.session.Opened), 1))) }

func (s *http2Stream) Finish(whole bool) error {
	// net/http would follow an informational status with a 200 of its own.
	s.whole = whole && s.request.Resp.Status%1000 >= http.StatusOK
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
