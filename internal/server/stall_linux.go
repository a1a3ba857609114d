package server

import (
	"time"

	"golang.org/x/sys/unix"
)

// sinceLastSend returns how long ago the peer's window last let data out.
func sinceLastSend(fd int) time.Duration {
	info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
	if err != nil { // It is a Unix socket.
		return unknownIdle
	}
	return time.Duration(info.Last_data_sent) * time.Millisecond
}
