package cluster

import (
	"context"
	"fmt"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"cached/internal/test/rig"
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
	target string

	mu    sync.Mutex
	moved sync.Cond
	state linkState
	conns []net.Conn
}

func newLink(t *testing.T, target string) *link {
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
	if l.state != cut {
		if out, err := net.Dial("tcp", l.target); err == nil {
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

// broker is a NATS server that is reached only through links.
type broker struct {
	*rig.NATS
	t      *testing.T
	front  *link
	routes []*link // to and from the other servers
}

func newBroker(t *testing.T, name string, settings ...string) *broker {
	const limits = "jetstream { max_file_store: 4GB, max_memory_store: 1GB }"
	s := rig.TestNATS(t, name, append([]string{limits}, settings...)...)
	return &broker{NATS: s, t: t, front: newLink(t, s.Address)}
}

// startBroker starts a single server, with more lines in its configuration.
func startBroker(t *testing.T, settings ...string) *broker {
	b := newBroker(t, "alone", settings...)
	b.start()
	return b
}

// startBrokers starts a JetStream cluster.
func startBrokers(t *testing.T, count int) (brokers []*broker) {
	// Servers also dial what their peers advertise, which must not bypass the links.
	nowhere := newLink(t, "")
	nowhere.set(cut)
	for i := range count {
		brokers = append(brokers, newBroker(t, fmt.Sprint("nats", i)))
	}
	for _, from := range brokers {
		var addresses []string
		for _, to := range brokers {
			if from != to {
				route := newLink(t, to.RouteAddress)
				addresses = append(addresses, route.Addr().String())
				from.routes, to.routes = append(from.routes, route), append(to.routes, route)
			}
		}
		from.Join(nowhere.Addr().String(), addresses...)
	}
	for _, b := range brokers {
		b.start()
	}
	js := brokers[0].client()
	watch.Until(t, "the servers have a leader that can place a stream on them all", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second) // Without a leader, nobody answers.
		defer cancel()
		_, err := js.CreateStream(ctx, jetstream.StreamConfig{Name: "probe", Replicas: count})
		return err == nil
	})
	return brokers
}

func (b *broker) start() { must(b.t, b.Start(b.t.Context())) }

func (b *broker) stop() { must(b.t, b.Stop()) }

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
