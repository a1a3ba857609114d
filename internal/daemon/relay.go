package daemon

import (
	"context"
	"io"
	"net"
	"sync"
	"syscall"
	"time"

	"cached/cli"
	"cached/internal/base/fdpass"
	"cached/internal/handover"
)

// passAdmin gives an admin connection to the new process. If that fails, the connection
// shares the fate of those before it.
func (u *upgrade) passAdmin(conn net.Conn, session cli.Session) {
	if socket, ok := conn.(syscall.Conn); ok {
		_ = u.next.Send(handover.Message{Admin: &session}, socket)
		return
	}
	// The keys of TLS cannot be passed on, so this process stays in between for as long as it lingers.
	ours, theirs, err := fdpass.Pair()
	if err != nil {
		return
	}
	err = u.next.Send(handover.Message{Admin: &session}, theirs)
	_ = theirs.Close() // It lives on in the other process.
	if err != nil {
		_ = ours.Close() // It never carried data.
		return
	}
	relay(u.life, conn, ours)
}

// relay copies both ways until the server hangs up or ctx ends. It closes server.
func relay(ctx context.Context, client net.Conn, server *net.UnixConn) {
	// Every error here is one of the two leaving.
	_ = client.SetDeadline(time.Time{})
	interrupt := func() {
		_ = client.SetDeadline(time.Now())
		_ = server.Close()
	}
	defer context.AfterFunc(ctx, interrupt)()
	var requests sync.WaitGroup
	requests.Go(func() {
		_, _ = io.Copy(server, client)
		_ = server.CloseWrite()
	})
	_, _ = io.Copy(client, server)
	interrupt()
	requests.Wait()
}
