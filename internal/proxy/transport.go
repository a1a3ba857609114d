package proxy

import "io"

// transport is how a request's response leaves: over HTTP/1, over HTTP/2, or
// into the page that included it.
type transport interface {
	// sendStatus sends a status and nothing else: "100 Continue", or a refusal
	// that no policy is asked about.
	sendStatus(r *request, code int)
	// sendHead starts the response r.Resp, and returns where its body goes.
	sendHead(r *request, hasBody bool) bodySink
}

// bodySink takes the body of a response.
type bodySink interface {
	io.Writer
	// flush sends what is buffered. It is called before any wait for more.
	flush() error
	// finish ends the response. If the body is not whole, the client must be
	// able to tell.
	finish(whole bool) error
}
