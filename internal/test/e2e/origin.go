package e2e

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"sync"
	"syscall"
)

// gates hold responses back until a script releases them. A gate stays open.
type gates struct {
	mu   sync.Mutex
	open map[string]chan struct{}
}

func (g *gates) named(name string) chan struct{} {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.open[name] == nil {
		g.open[name] = make(chan struct{})
	}
	return g.open[name]
}

// An origin is a web server that follows a file of replies and remembers what
// it was asked.
type origin struct {
	name     string
	replies  map[string][]*reply
	gates    *gates
	listener net.Listener
	cancel   context.CancelFunc
	running  sync.WaitGroup

	mu       sync.Mutex
	requests map[string][]*message // by URL
}

func (o *origin) start() {
	ctx, cancel := context.WithCancel(context.Background())
	o.cancel, o.requests = cancel, make(map[string][]*message)
	o.running.Go(func() {
		for number := 1; ; number++ {
			conn, err := o.listener.Accept()
			if err != nil {
				return
			}
			o.running.Go(func() { o.serve(ctx, conn, number) })
		}
	})
}

// stop closes the listener and every connection.
func (o *origin) stop() {
	o.listener.Close()
	o.cancel()
	o.running.Wait()
}

func (o *origin) serve(ctx context.Context, conn net.Conn, number int) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	in := bufio.NewReaderSize(conn, maxHead)
	for {
		head, err := peek(in, "\r\n\r\n")
		if err != nil {
			return
		}
		request, err := http.ReadRequest(in)
		if err != nil {
			return
		}
		received := &message{head: head, conn: number}
		received.readBody(request.Body)
		r, wire := o.answer(request, received)
		sent := o.send(ctx, conn, wire)
		if !sent || r.close || request.Close && !r.echo {
			return
		}
		if r.echo {
			_, _ = io.Copy(conn, in) // It ends with the connection, whichever way.
			return
		}
	}
}

// answer records a request and chooses its reply. A URL's last reply repeats.
func (o *origin) answer(request *http.Request, received *message) (*reply, []piece) {
	url := request.RequestURI
	o.mu.Lock()
	o.requests[url] = append(o.requests[url], received)
	n := len(o.requests[url])
	o.mu.Unlock()

	r := new(reply)
	for _, key := range []string{url, request.URL.Path, "*"} {
		if sequence := o.replies[key]; sequence != nil {
			r = sequence[min(n, len(sequence))-1]
			break
		}
	}
	return r, r.render(o.name, request.Method == http.MethodHead, func(name string) string {
		switch name {
		case "n":
			return strconv.Itoa(n)
		case "url":
			return url
		case "query":
			return request.URL.RawQuery
		case "body":
			return received.body
		}
		value, _ := received.field(name)
		return value
	})
}

// send writes all that lies between two gates at once, so that a short response
// is never seen in parts.
func (o *origin) send(ctx context.Context, conn net.Conn, wire []piece) (ok bool) {
	var pending []byte
	for _, p := range wire {
		pending = append(pending, p.text...)
		if p.gate == "" {
			continue
		}
		if _, err := conn.Write(pending); err != nil {
			return false
		}
		select {
		case <-o.gates.named(p.gate):
			pending = nil
		case <-ctx.Done():
			return false
		}
	}
	_, err := conn.Write(pending)
	return err == nil
}

func (o *origin) requestsFor(url string) []*message {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.requests[url]
}

// reservePort binds a port without listening on it. Connections to it are
// refused, and no other test can be given it meanwhile.
func reservePort() (address string, release func(), err error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	if err != nil {
		return "", nil, err
	}
	syscall.CloseOnExec(fd)
	release = func() { _ = syscall.Close(fd) }
	var bound syscall.Sockaddr
	if err = syscall.Bind(fd, &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}); err == nil {
		bound, err = syscall.Getsockname(fd)
	}
	if err != nil {
		release()
		return "", nil, err
	}
	return fmt.Sprintf("127.0.0.1:%d", bound.(*syscall.SockaddrInet4).Port), release, nil
}
