package cli

import (
	"log/slog"
	"regexp"

	"cached/proto"
)

// A web page or a forged server-side request can aim HTTP or TLS at the admin
// port, with commands in the lines that follow the first.
var (
	// foreignLine matches a request line with any method, a Host header, and the
	// start of a TLS handshake.
	foreignLine = regexp.MustCompile(`^(?:\S+\s+\S+\s+HTTP/\d|[A-Z-]+ .* HTTP/\d|(?i:host):|\x16\x03)`)
	// brokenRequestLine matches one that a line ending in its URL has cut short.
	brokenRequestLine = regexp.MustCompile(`^[\w-]+\s+(?:/|\*|[\w+.-]+://)`)
)

// isForeign reports whether a request gives away a peer that speaks another
// protocol. Each is examined until one names a command, because something else
// may precede the request line, such as a PROXY header.
func (s *Server) isForeign(request proto.Request) bool {
	return foreignLine.MatchString(request.Line) || s.lookUp(request.Name()) == nil && brokenRequestLine.MatchString(request.Line)
}

func (s *session) refuseForeign() proto.Reply {
	s.closing = true
	s.server.logs.foreign.write(slog.String("peer", s.peer))
	return proto.Reply{Status: proto.StatusUnknown, Body: unknownRequest + "This is the admin port, not an HTTP server.\n"}
}
