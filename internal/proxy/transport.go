package proxy

import (
	"io"
	"net"
)

// Transport is how the response to one request leaves: over HTTP/1, over HTTP/2,
// into the page that included it, or nowhere.
type Transport interface {
	// SendStatus sends a status and nothing else: "100 Continue", or a refusal
	// that VCL is not asked about.
	SendStatus(code int)
	// SendHead starts the response in the request's Resp, and returns where its body goes.
	SendHead(hasBody bool) BodySink
	// Hijack returns the client's connection for a pipe, or an error that names what
	// the request is instead. The transport goes on working until the connection is used.
	Hijack() (net.Conn, error)
	// WhileWaiting is called before a wait for a fetch or the disk, and its result after it. It must not block.
	WhileWaiting() (done func())
}

// BodySink takes the body of a response.
type BodySink interface {
	io.Writer
	// Flush sends what is buffered. It is called before any wait for more.
	Flush() error
	// Finish ends the response. If the body is not whole, the client must be
	// able to tell.
	Finish(whole bool) error
}
