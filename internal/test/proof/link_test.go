package proof

import (
	"io"
	"net"
	"sync"
	"testing"

	"cached/internal/test/rig"
)

// link is a loopback proxy that can be cut. A cut link swallows what is sent and
// tells neither end, as a broken network does. Healing resets the connections
// that lost bytes.
type link struct {
	address, target string

	mu    sync.Mutex
	isCut bool
	conns map[net.Conn]struct{}
}

func newLink(t *testing.T, target string) *link {
	t.Helper()
	l := &link{target: target, conns: map[net.Conn]struct{}{}}
	check(t, rig.FreeAddresses(&l.address))
	listener, err := net.Listen("tcp", l.address)
	check(t, err)
	var accepting, carrying sync.WaitGroup
	accepting.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			l.mu.Lock()
			l.conns[conn] = struct{}{}
			l.mu.Unlock()
			carrying.Go(func() { l.carry(conn) })
		}
	})
	t.Cleanup(func() {
		listener.Close()
		accepting.Wait()
		l.heal()
		carrying.Wait()
	})
	return l
}

func (l *link) carry(near net.Conn) {
	defer func() {
		near.Close()
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.conns, near)
	}()
	if !l.open() {
		_, _ = io.Copy(io.Discard, near) // until either end gives up
		return
	}
	far, err := net.Dial("tcp", l.target)
	if err != nil {
		return
	}
	var back sync.WaitGroup
	back.Go(func() {
		l.copy(near, far)
		if l.open() {
			near.Close()
		}
	})
	l.copy(far, near)
	far.Close()
	back.Wait()
}

func (l *link) copy(to, from net.Conn) {
	buf := make([]byte, 32<<10)
	for {
		n, err := from.Read(buf)
		if err == nil && l.open() {
			_, err = to.Write(buf[:n])
		}
		if err != nil {
			return
		}
	}
}

func (l *link) open() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return !l.isCut
}

func (l *link) cut() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.isCut = true
}

func (l *link) heal() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.isCut = false
	for conn := range l.conns {
		conn.Close()
	}
}
