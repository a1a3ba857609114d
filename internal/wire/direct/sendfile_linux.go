//go:build amd64 || arm64

package direct

import (
	"cmp"
	"errors"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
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
		ofFile, failure = syscall.Sendfile(int(socket), fd, &offset, length)
		ofFile, failure = fileResult("sendfile", ofFile, failure)
	})
	return ofHead, ofFile, cmp.Or(err, failure)
}

func (s *rawSocket) TryWriteMapped(head, mapped []byte) (ofHead, ofFile int, err error) {
	var n int
	var failure error
	err = s.raw.Control(func(socket uintptr) {
		n, failure = unix.Writev(int(socket), [][]byte{head, mapped})
		n, failure = fileResult("writev", n, failure)
	})
	ofHead = min(n, len(head))
	return ofHead, n - ofHead, cmp.Or(err, failure)
}

// fileResult takes that of a call which reads a file, and so is no raw one: a file can block. It leaves
// every failure but the socket's to the ordinary read and write that follow when nothing was sent.
func fileResult(call string, n int, err error) (int, error) {
	if errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET) {
		return 0, os.NewSyscallError(call, err)
	}
	return max(n, 0), nil
}
