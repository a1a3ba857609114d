package server

import (
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"cached/internal/observe/stats"
)

// abort ends the connection of a client who stalls on memory that others need.
func (s *session) abort() {
	s.server.noteCutOff()
	s.resetOnClose(true)
	s.raw.Close()
}

// abortIfStalled spares a client that is still reading, or that only waits for a busy process.
func (s *session) abortIfStalled(patience time.Duration) bool {
	if backedUp, idle := sendState(s.raw); !backedUp || idle < patience {
		return false
	}
	s.abort()
	return true
}

func (srv *Server) noteCutOff() {
	srv.env.Stats.Shard().Inc(stats.ClientCutOff)
	srv.crowded.Do(func() { srv.env.Logger.Warn("cut off a stalled client for want of memory", "parameter", "-s") })
}

// unknownIdle stands for a time that the system does not tell.
const unknownIdle = time.Hour

// sendState reports whether a write to conn would wait, and for how long its peer has
// taken nothing. The first alone says little: a socket holds megabytes, and accepts
// more only when much of that has gone.
func sendState(conn net.Conn) (backedUp bool, idle time.Duration) {
	backedUp, idle = true, unknownIdle
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return backedUp, idle
	}
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // It fails if the socket is closed.
			n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLOUT}}, 0)
			backedUp, idle = n == 0 && err == nil, sinceLastSend(int(fd))
		})
	}
	return backedUp, idle
}
