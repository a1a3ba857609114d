package cluster

import (
	"context"
	"fmt"
	"net"
	"net/url"
	"sync"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"cached/internal/test/watch"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type linkState int

const (
	open    linkState = iota
	stalled           // connections stay, and nothing moves
	cut               // connections are closed
)

// link is a TCP proxy on loopback. Its address outlasts restarts of its target.
type link struct {
	net.Listener
	target func() string

	mu    sync.Mutex
	moved sync.Cond
	state linkState
	conns []net.Conn
}

func newLink(t *testing.T, target func() string) *link {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	l := &link{Listener: listener, target: target}
	l.moved.L = &l.mu
	var work sync.WaitGroup
	work.Go(func() {
		for {
			in, err := l.Accept()
			if err != nil {
				return
			}
			if out := l.pair(in); out != nil {
				work.Go(func() { l.carry(out, in) })
				work.Go(func() { l.carry(in, out) })
			}
		}
	})
	t.Cleanup(func() {
		l.Close()
		l.set(cut)
		work.Wait()
	})
	return l
}

func (l *link) pair(in net.Conn) net.Conn {
	l.mu.Lock()
	defer l.mu.Unlock()
	if target := l.target(); l.state != cut && target != "" {
		if out, err := net.Dial("tcp", target); err == nil {
			l.conns = append(l.conns, in, out)
			return out
		}
	}
	in.Close()
	return nil
}

func (l *link) carry(to, from net.Conn) {
	defer to.Close()
	for buffer := make([]byte, 32<<10); ; {
		n, err := from.Read(buffer)
		l.mu.Lock()
		for l.state == stalled {
			l.moved.Wait()
		}
		l.mu.Unlock()
		if _, failed := to.Write(buffer[:n]); failed != nil || err != nil {
			return
		}
	}
}

func (l *link) set(state linkState) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.state = state; state == cut {
		for _, conn := range l.conns {
			conn.Close()
		}
		l.conns = nil
	}
	l.moved.Broadcast()
}

// broker is an embedded NATS server that is reached only through links.
type broker struct {
	t       *testing.T
	options server.Options
	front   *link
	routes  []*link // to and from the other servers

	mu              sync.Mutex
	server          *server.Server
	clients, others string // its addresses while it runs
}

func (b *broker) address(field *string) func() string {
	return func() string {
		b.mu.Lock()
		defer b.mu.Unlock()
		return *field
	}
}

func newBroker(t *testing.T, name string) *broker {
	b := &broker{t: t, options: server.Options{
		ServerName: name, Host: "127.0.0.1", Port: server.RANDOM_PORT, NoLog: true, NoSigs: true,
		JetStream: true, StoreDir: t.TempDir(), JetStreamMaxStore: 4 << 30, JetStreamMaxMemory: 1 << 30,
	}}
	b.front = newLink(t, b.address(&b.clients))
	t.Cleanup(b.stop)
	return b
}

func startBroker(t *testing.T, changes ...func(*server.Options)) *broker {
	b := newBroker(t, "alone")
	for _, change := range changes {
		change(&b.options)
	}
	b.start()
	return b
}

// startBrokers starts a JetStream cluster.
func startBrokers(t *testing.T, count int) (brokers []*broker) {
	// Servers also dial what their peers advertise, which must not bypass the links.
	nowhere := newLink(t, func() string { return "" })
	for i := range count {
		b := newBroker(t, fmt.Sprint("nats", i))
		b.options.Cluster = server.ClusterOpts{Name: "test", Host: "127.0.0.1", Port: server.RANDOM_PORT, Advertise: nowhere.Addr().String()}
		brokers = append(brokers, b)
	}
	for _, from := range brokers {
		for _, to := range brokers {
			if from != to {
				route := newLink(t, to.address(&to.others))
				from.options.Routes = append(from.options.Routes, &url.URL{Scheme: "nats", Host: route.Addr().String()})
				from.routes, to.routes = append(from.routes, route), append(to.routes, route)
			}
		}
	}
	for _, b := range brokers {
		b.start()
	}
	watch.Until(t, "the servers have a leader that knows them all", func() bool {
		for _, b := range brokers {
			if len(b.server.JetStreamClusterPeers()) == count {
				return true
			}
		}
		return false
	})
	return brokers
}

func (b *broker) start() {
	s, err := server.NewServer(b.options.Clone())
	must(b.t, err)
	s.Start()
	if !s.ReadyForConnections(watch.Patience) {
		b.t.Fatal("the NATS server did not start")
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.server, b.clients = s, s.Addr().String()
	if address := s.ClusterAddr(); address != nil {
		b.others = address.String()
	}
}

func (b *broker) stop() {
	b.mu.Lock()
	s := b.server
	b.clients, b.others = "", ""
	b.mu.Unlock()
	if s != nil {
		s.Shutdown()
		s.WaitForShutdown()
	}
}

func (b *broker) setRoutes(state linkState) {
	for _, route := range b.routes {
		route.set(state)
	}
}

// The names of the default cluster.
var named = namesOf(DefaultName)

// client connects as an operator would.
func (b *broker) client() jetstream.JetStream {
	conn, err := nats.Connect(b.front.Addr().String(), nats.Timeout(watch.Patience), nats.NoReconnect())
	must(b.t, err)
	b.t.Cleanup(conn.Close)
	js, err := jetstream.New(conn, jetstream.WithDefaultTimeout(watch.Patience))
	must(b.t, err)
	return js
}

func (b *broker) stream() jetstream.Stream {
	stream, err := b.client().Stream(context.Background(), named.stream)
	must(b.t, err)
	return stream
}

// makeStream makes the stream by hand.
func (b *broker) makeStream(config jetstream.StreamConfig) {
	config.Name, config.Subjects = named.stream, []string{named.subject}
	_, err := b.client().CreateOrUpdateStream(context.Background(), config)
	must(b.t, err)
}

// inject stores messages in the stream.
func (b *broker) inject(messages ...[]byte) {
	js := b.client()
	for _, data := range messages {
		_, err := js.Publish(context.Background(), named.subject, data)
		must(b.t, err)
	}
}

// acknowledge answers for the stream, and stores nothing.
func (b *broker) acknowledge() *nats.Subscription {
	conn := b.client().Conn()
	sub, err := conn.Subscribe(named.subject, func(msg *nats.Msg) {
		_ = msg.Respond(fmt.Appendf(nil, `{"stream":%q,"seq":1}`, named.stream))
	})
	must(b.t, err)
	must(b.t, conn.FlushTimeout(watch.Patience))
	return sub
}
