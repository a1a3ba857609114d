package listen

import (
	"errors"
	"net"
	"sync"
)

// maxHeld bounds the records that wait to be taken, which a client can add to by asking for new keys.
const maxHeld = 4 << 20

var errHeldRecords = errors.New("too many TLS records wait to be sent")

// recordConn lies below TLS, which writes each record by itself. It can hold them back,
// so that they leave in one write.
type recordConn struct {
	net.Conn
	mu      sync.Mutex
	holding bool
	held    []byte
}

func (c *recordConn) Write(p []byte) (int, error) {
	c.mu.Lock()
	if !c.holding {
		c.mu.Unlock()
		return c.Conn.Write(p)
	}
	defer c.mu.Unlock()
	if len(c.held) > maxHeld {
		return 0, errHeldRecords
	}
	c.held = append(c.held, p...)
	return len(p), nil
}

// Seal appends to dst the TLS records that carry plain, which the caller must write to
// the socket. Until Unseal, the records that TLS sends by itself wait for the next call.
func (p *Peer) Seal(dst, plain []byte) ([]byte, error) {
	c := p.records
	c.mu.Lock()
	c.holding, c.held = true, append(dst, c.held...)
	c.mu.Unlock()
	_, err := p.Conn.Write(plain)
	c.mu.Lock()
	defer c.mu.Unlock()
	dst, c.held = c.held, nil
	return dst, err
}

// Unseal has Conn write to the socket again, and returns the records that must go first.
func (p *Peer) Unseal() (held []byte) {
	c := p.records
	c.mu.Lock()
	defer c.mu.Unlock()
	held, c.held, c.holding = c.held, nil, false
	return held
}

// CanSeal reports whether this process speaks TLS on the connection.
func (p *Peer) CanSeal() bool { return p.records != nil }
