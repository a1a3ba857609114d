package server

import (
	"io"
	"net"
	"time"

	"cached/internal/listen"
)

// relay copies between a TLS client and the process that has taken over, until that ends the connection.
func (c *http1Conn) relay(successor *net.UnixConn) {
	// The successor's end cannot tell a cut body from a whole one, so TLS must not announce either.
	defer c.raw.Close()
	c.relaying.Store(true)
	c.idle.Store(false)
	c.afterWake()
	_ = c.raw.SetReadDeadline(time.Time{}) // The successor keeps the time. A dead connection fails the read too.
	clientDone := make(chan struct{})
	go func() {
		defer close(clientDone)
		_, _ = io.Copy(successor, struct{ io.Reader }{c.Conn})
		_ = successor.CloseWrite()
		_, _ = io.Copy(io.Discard, c.raw) // Unread bytes would reset the connection, and destroy the last response.
	}()
	_, _ = io.Copy(patientWriter{c}, successor)
	listen.CloseWrite(c.raw)
	_ = successor.SetWriteDeadline(time.Now())
	_ = c.raw.SetReadDeadline(time.Now().Add(lingerTime))
	<-clientDone
}

// patientWriter gives up on a client that takes nothing for idle_send_timeout.
type patientWriter struct{ conn *http1Conn }

func (w patientWriter) Write(p []byte) (int, error) {
	c := w.conn
	if deadline, changed := c.writeDeadline.Renew(time.Now(), c.server.env.Params.Values().IdleSendTimeout); changed {
		_ = c.Conn.SetWriteDeadline(deadline) // A dead connection fails the write too.
	}
	c.activity.awaitClient()
	defer c.activity.resume()
	return c.Conn.Write(p)
}
