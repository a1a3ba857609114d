package handover

import (
	"errors"
	"fmt"
	"net"
	"os"
	"sync"

	"cached/cache"
	"cached/cli"
	"cached/internal/base/fdpass"
	"cached/internal/engine"
	"cached/internal/invalidate"
	"cached/internal/listen"
)

// Predecessor is the new process's view of the old.
type Predecessor struct {
	Offer *Offer
	// Files has those that nobody has taken yet.
	Files   fdpass.Files
	channel *Channel
}

// Accept returns the offer of the process that has started this one, or nil if this is no upgrade.
func Accept() (*Predecessor, error) {
	if os.Getenv(Variable) == "" {
		return nil, nil
	}
	socket, err := fdpass.Socket(os.NewFile(Descriptor, "predecessor"))
	if err = errors.Join(err, os.Unsetenv(Variable)); err != nil {
		return nil, fmt.Errorf("%s is set, but this is no upgrade: %w", Variable, err)
	}
	p := &Predecessor{channel: fdpass.NewChannel[Message](socket, patience)}
	for p.Offer == nil {
		m, file, err := p.channel.Receive()
		if err != nil {
			return nil, fmt.Errorf("reading the offer of the old process: %w", err)
		}
		p.Files.Put(m.File, file)
		p.Offer = m.Offer
	}
	return p, nil
}

// Send sends a step. If the old process is gone, nobody needs to know of it.
func (p *Predecessor) Send(m Message) { _ = p.channel.Send(m, nil) }

// AwaitLegacy reports this process as prepared, and waits for the old one to make way. It
// returns the socket for the objects too.
func (p *Predecessor) AwaitLegacy(prepared Prepared) (*engine.Legacy, net.Conn, error) {
	p.Send(Message{Prepared: &prepared})
	m, file, err := p.channel.Receive()
	if err != nil {
		return nil, nil, fmt.Errorf("waiting for the old process: %w", err)
	}
	if m.Legacy == nil || file == nil {
		return nil, nil, errors.New("the old process has not made way")
	}
	objects, err := fdpass.Socket(file)
	return m.Legacy, objects, err
}

// Heirs take what reaches the old process after this one has begun to serve. Client must not
// block. The others get a goroutine each, as they had in the old process.
type Heirs struct {
	Client     func(net.Conn, *listen.Connection)
	Admin      func(net.Conn, cli.Session)
	Invalidate func(who string, op invalidate.Op) (cache.Count, error)
	// Go starts the goroutine of an admin connection, which may outlast Serve.
	Go func(func())
}

// Serve returns when the old process has ended, or after Close.
func (p *Predecessor) Serve(heirs Heirs) {
	var requests sync.WaitGroup
	defer requests.Wait()
	for {
		m, file, err := p.channel.Receive()
		if err != nil {
			return
		}
		switch conn := connOf(file); {
		case m.Request != nil:
			requests.Go(func() { p.answer(m.Request, heirs) })
		case conn == nil:
		case m.Client != nil:
			heirs.Client(conn, m.Client)
		case m.Admin != nil:
			heirs.Go(func() { heirs.Admin(conn, *m.Admin) })
		default:
			conn.Close()
		}
	}
}

// connOf returns nil if there is no file, or its client has left.
func connOf(file *os.File) net.Conn {
	if file == nil {
		return nil
	}
	defer file.Close()
	conn, err := net.FileConn(file)
	if err != nil {
		return nil
	}
	if conn.RemoteAddr() == nil {
		conn.Close()
		return nil
	}
	return conn
}

func (p *Predecessor) answer(request *Request, heirs Heirs) {
	count, err := heirs.Invalidate(request.Who, request.Op)
	reply := &Reply{ID: request.ID, Count: count, Uncounted: errors.Is(err, invalidate.ErrUncounted)}
	if err != nil {
		reply.Error = err.Error()
	}
	p.Send(Message{Reply: reply})
}

// Hurry has an old process that is still finishing requests stop, as this one does.
func (p *Predecessor) Hurry() { p.Send(Message{Hurry: true}) }

// Close closes the channel.
func (p *Predecessor) Close() { _ = p.channel.Close() }
