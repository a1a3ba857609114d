//go:build !linux || !(amd64 || arm64)

package direct

import (
	"errors"
	"io"
	"net"
	"syscall"
)

// Socket returns the cheapest way to read and write conn.
func Socket(conn net.Conn) io.ReadWriter { return conn }

// IsSilent reports that a read of a socket would wait.
func IsSilent(fd int) bool {
	_, _, err := syscall.Recvfrom(fd, make([]byte, 1), syscall.MSG_PEEK|syscall.MSG_DONTWAIT)
	return errors.Is(err, syscall.EAGAIN)
}
