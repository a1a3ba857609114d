package listen

import "net"

// Socket returns the connection beneath TLS, or nil if the request came over none.
func (p *Peer) Socket() net.Conn { return p.socket }
