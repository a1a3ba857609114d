package proof

import (
	"errors"
	"fmt"
	"math"
	"testing"

	"cached/internal/cluster"
	"cached/internal/test/rig"
)

// network is the links that one process depends on.
type network []*link

func (n network) cut() {
	for _, l := range n {
		l.cut()
	}
}

func (n network) heal() {
	for _, l := range n {
		l.heal()
	}
}

// server is a nats-server whose routes to the others can be cut.
type server struct {
	*rig.NATS
	routes network
}

// node is a daemon whose connections to NATS can be cut.
type node struct {
	*rig.Daemon
	name    string
	hasDisk bool
	uplinks network
	// ledger holds what is due on this node.
	ledger *ledger
}

// fleet is three servers and four nodes, of which the first two have a disk store.
type fleet struct {
	t       *testing.T
	site    *site
	servers []*server
	nodes   []*node
}

func startFleet(t *testing.T) *fleet {
	t.Helper()
	f := &fleet{t: t, site: newSite(t, math.MaxInt)}
	f.startServers()
	for i := range 4 {
		n := &node{name: fmt.Sprint("node", i), hasDisk: i < 2, ledger: newLedger(f.site)}
		var addresses []string
		for _, s := range f.servers {
			l := newLink(t, s.Address)
			n.uplinks, addresses = append(n.uplinks, l), append(addresses, l.address)
		}
		flags := []string{"--cluster", rig.ClusterFlag(addresses...), "--cluster-replicas", "3", "-s", "malloc,64m"}
		if n.hasDisk {
			flags = append(flags, "-s", diskStore(t, "256m"))
		}
		n.Daemon = newDaemon(t, f.site, n.name, flags...)
		check(t, n.Start())
		f.nodes = append(f.nodes, n)
	}
	for _, n := range f.nodes {
		check(t, n.AwaitReady(t.Context()))
	}
	return f
}

func (f *fleet) startServers() {
	t := f.t
	for i := range 3 {
		f.servers = append(f.servers, &server{NATS: rig.TestNATS(t, fmt.Sprint("nats", i))})
	}
	// Servers tell each other where to find the rest, which would lead around the links.
	nowhere := newLink(t, "")
	nowhere.cut()
	for _, from := range f.servers {
		var routes []string
		for _, to := range f.servers {
			if to != from {
				l := newLink(t, to.RouteAddress)
				from.routes, to.routes, routes = append(from.routes, l), append(to.routes, l), append(routes, l.address)
			}
		}
		from.Join(nowhere.address, routes...)
	}
	for _, s := range f.servers {
		check(t, s.Start(t.Context()))
	}
	for _, s := range f.servers {
		check(t, s.AwaitHealthy(t.Context()))
	}
}

// leader waits for a server other than except to lead the stream.
func (f *fleet) leader(except *server) (leader *server) {
	check(f.t, rig.Await(f.t.Context(), func() error {
		for _, s := range f.servers {
			if s == except {
				continue
			}
			if leads, err := s.LeadsStream("cached-" + cluster.DefaultName); leads || err != nil {
				leader = s
				return err
			}
		}
		return errors.New("the stream has no leader")
	}))
	return leader
}

func (f *fleet) client(n *node, l *ledger) *client {
	c := newClient(f.t.Context(), n.Daemon, l)
	f.t.Cleanup(c.close)
	return c
}

// sync waits until the live nodes have applied what n has accepted.
func (f *fleet) sync(n *node) {
	check(f.t, n.Await(f.t.Context(), func() error {
		_, err := n.Run(f.t.Context(), "cluster.sync")
		return err
	}))
}
