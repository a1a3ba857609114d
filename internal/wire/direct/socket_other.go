//go:build !linux || !(amd64 || arm64)

package direct

import (
	"io"
	"net"
)

// Socket returns the cheapest way to read and write conn.
func Socket(conn net.Conn) io.ReadWriter { return conn }
