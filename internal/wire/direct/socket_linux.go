//go:build linux && (amd64 || arm64)

package direct

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"
)

// rawSocket reads and writes with recvfrom and sendto, which skip the
// kernel's file layer, and without telling the scheduler, since they cannot
// block. Waiting and deadlines are still the runtime's.
type rawSocket struct {
	raw     syscall.RawConn
	in, out transfer
}

// transfer is one direction. Its step is bound once, so that using it does not allocate.
type transfer struct {
	name        string
	call, flags uintptr
	step        func(fd uintptr) (done bool)
	buf         []byte
	n           int
	err         error
}

// Socket returns the cheapest way to read and write conn.
func Socket(conn net.Conn) io.ReadWriter {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return conn
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return conn
	}
	s := &rawSocket{raw: raw}
	s.in = transfer{name: "read", call: syscall.SYS_RECVFROM, step: s.in.try}
	s.out = transfer{name: "write", call: syscall.SYS_SENDTO, flags: syscall.MSG_NOSIGNAL, step: s.out.try}
	return s
}

func (t *transfer) try(fd uintptr) (done bool) {
	for {
		n, _, errno := syscall.RawSyscall6(t.call, fd,
			uintptr(unsafe.Pointer(unsafe.SliceData(t.buf))), uintptr(len(t.buf)), t.flags, 0, 0)
		switch errno {
		case 0:
			t.n = int(n)
			return true
		case syscall.EAGAIN:
			return false
		case syscall.EINTR:
		default:
			t.err = os.NewSyscallError(t.name, errno)
			return true
		}
	}
}

// result takes the error of the wait.
func (t *transfer) result(err error) (int, error) {
	n := t.n
	if err == nil {
		err = t.err
	}
	t.buf, t.n, t.err = nil, 0, nil
	return n, err
}

func (s *rawSocket) Read(p []byte) (int, error) {
	s.in.buf = p
	n, err := s.in.result(s.raw.Read(s.in.step))
	if n == 0 && err == nil && len(p) > 0 {
		return 0, io.EOF
	}
	return n, err
}

func (s *rawSocket) Write(p []byte) (written int, err error) {
	for n := 0; written < len(p) && err == nil; written += n {
		s.out.buf = p[written:]
		n, err = s.out.result(s.raw.Write(s.out.step))
	}
	return written, err
}

// IsSilent reports that a read of a socket would wait.
func IsSilent(fd int) bool {
	var next byte
	_, _, errno := syscall.RawSyscall6(syscall.SYS_RECVFROM, uintptr(fd), uintptr(unsafe.Pointer(&next)), 1, syscall.MSG_PEEK|syscall.MSG_DONTWAIT, 0, 0)
	return errno == syscall.EAGAIN
}
