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

func socketStateOf(fd int) (state socketState) {
	if info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
		state.moved = info.Bytes_acked + info.Bytes_received
		state.unsent = info.Notsent_bytes > 0 || info.Unacked > 0
	} else if queued, err := unix.IoctlGetInt(fd, unix.SIOCOUTQ); err == nil {
		state.moved = uint64(queued)
	}
	n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0)
	state.hungUp = n > 0 && err == nil
	return state
}
