//go:build !linux || !(amd64 || arm64)

package server

import (
	"io"
	"net"
)

// direct returns the cheapest way to read and write conn.
func direct(conn net.Conn) io.ReadWriter { return conn }
