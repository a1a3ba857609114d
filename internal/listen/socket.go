package listen

import (
	"cmp"
	"net"
)

// Socket returns the connection beneath TLS, or nil if the request came over none.
func (p *Peer) Socket() net.Conn { return cmp.Or(p.socket, p.Conn) }
