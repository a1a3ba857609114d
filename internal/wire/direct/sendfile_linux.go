//go:build amd64 || arm64

package direct

import (
	"errors"
	"os"
	"syscall"
)

func (s *rawSocket) TryWriteFile(head []byte, fd int, offset int64, length int) (ofHead, ofFile int, err error) {
	var failure error
	err = s.raw.Control(func(socket uintptr) {
		if len(head) > 0 {
			// The head waits for the file, and shares its first packet.
			more := transfer{name: "write", call: syscall.SYS_SENDTO, flags: syscall.MSG_NOSIGNAL | syscall.MSG_MORE, buf: head}
			more.try(socket)
			if ofHead, failure = more.n, more.err; ofHead < len(head) {
				return
			}
		}
		ofFile, failure = trySendfile(int(socket), fd, offset, length)
	})
	if err == nil {
		err = failure
	}
	return ofHead, ofFile, err
}

// trySendfile tells the scheduler of its call, since a file can block. It leaves every failure
// but the socket's to the ordinary read that follows when nothing was sent.
func trySendfile(socket, fd int, offset int64, length int) (int, error) {
	n, err := syscall.Sendfile(socket, fd, &offset, length)
	if errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET) {
		return 0, os.NewSyscallError("sendfile", err)
	}
	return max(n, 0), nil
}
