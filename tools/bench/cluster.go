package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"cached/internal/test/rig"
)

const (
	clusterNodes = 10
	// sendersPerNode lets a node that syncs each ban keep up the rate.
	sendersPerNode = 8
)

// cluster measures how invalidations spread among ten nodes.
func (b *bench) cluster() error {
	table("From the reply on one node to applied on all 10",
		"Nodes", "Other invalidations a second", "Median", "p99", "Bans sent", "Fewest applied on a node", "Last reply to all applied")
	for _, nodes := range []struct{ name, disk string }{{"Memory only", ""}, {"With a disk tier", "256m"}} {
		err := b.withNATS(func(urls string) error {
			return b.withNodes(urls, nodes.disk, func(servers []*server) error { return b.spread(nodes.name, servers) })
		})
		if err != nil {
			return err
		}
	}
	fmt.Println("\nAll processes are on one machine's loopback, so this excludes network distance.")
	return nil
}

// withNATS runs do with the URLs of a cluster of three servers.
func (b *bench) withNATS(do func(urls string) error) error {
	dir, err := os.MkdirTemp(b.dir, "")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	var servers []*rig.NATS
	var addresses, routes []string
	for i := range 3 {
		s, err := rig.NewNATS(b.nats, filepath.Join(dir, fmt.Sprint("nats", i)))
		if err != nil {
			return err
		}
		defer s.Kill()
		s.Command = pinned(bothCores, s.Command)
		servers, addresses, routes = append(servers, s), append(addresses, s.Address), append(routes, s.RouteAddress)
	}
	for _, s := range servers {
		s.Join(s.RouteAddress, routes...)
		if err := s.Start(b.ctx); err != nil {
			return err
		}
	}
	for _, s := range servers {
		if err := s.AwaitHealthy(b.ctx); err != nil {
			return err
		}
	}
	return do(rig.ClusterFlag(addresses...))
}

func (b *bench) withNodes(urls, disk string, do func([]*server) error) error {
	var nodes []*server
	for i := range clusterNodes {
		s, err := b.start(cached, setup{
			vcl: "peek.vcl", size: "1g", disk: disk, cores: bothCores,
			flags: []string{"-i", fmt.Sprint("node", i), "-l", "4m", "--cluster", urls, "--cluster-replicas", "3"},
		})
		if err != nil {
			return err
		}
		defer s.stop()
		nodes = append(nodes, s)
	}
	return do(nodes)
}

// dialAdmins opens a further admin connection to each server.
func dialAdmins(servers []*server) (admins []rig.Admin, hangUp func(), err error) {
	hangUp = func() {
		for _, admin := range admins {
			admin.Close()
		}
	}
	for _, s := range servers {
		admin, err := s.DialAdmin(s.ctx)
		if err != nil {
			hangUp()
			return nil, nil, err
		}
		admins = append(admins, admin)
	}
	return admins, hangUp, nil
}

// spread probes a quiet cluster, and then one under steady flows of bans.
func (b *bench) spread(name string, nodes []*server) error {
	length := time.Duration(b.rounds) * b.duration
	quiet, err := b.probe(nodes, length)
	if err != nil {
		return err
	}
	row(name, "0", span(median(quiet)), span(percentile(quiet, 99)), "", "", "")
	if err := b.spreadUnderLoad(name, nodes, 500, length); err != nil {
		return err
	}
	return b.spreadUnderLoad(name, nodes, 2000, 3*length)
}

func (b *bench) spreadUnderLoad(name string, nodes []*server, rate int, length time.Duration) error {
	before, err := bansAdded(nodes)
	if err != nil {
		return err
	}
	bans := rate * int(length/time.Second)
	var busy []time.Duration
	var probeErr error
	var probing sync.WaitGroup
	probing.Go(func() { busy, probeErr = b.probe(nodes, length) })
	defer probing.Wait()
	began := time.Now()
	if err := b.sendBans(nodes, bans, rate); err != nil {
		return err
	}
	sent := time.Now()
	var applied []float64
	err = rig.Await(b.ctx, func() (err error) {
		if applied, err = bansAdded(nodes); err != nil {
			return err
		}
		for i := range applied {
			applied[i] -= before[i]
		}
		if int(slices.Min(applied)) < bans {
			return fmt.Errorf("of %d bans, the nodes applied %v", bans, applied)
		}
		return nil
	})
	lag := time.Since(sent)
	probing.Wait()
	if err := errors.Join(err, probeErr); err != nil {
		return err
	}
	if int(slices.Max(applied)) > bans {
		return fmt.Errorf("of %d bans, some were applied twice: %v", bans, applied)
	}
	row(name, figure(float64(bans)/sent.Sub(began).Seconds()), span(median(busy)), span(percentile(busy, 99)),
		count(bans), count(int(slices.Min(applied))), span(lag))
	return nil
}

func bansAdded(nodes []*server) (added []float64, err error) {
	for _, s := range nodes {
		n, err := s.counter("bans_added")
		if err != nil {
			return nil, err
		}
		added = append(added, n)
	}
	return added, nil
}

// sendBans deals bans out to all nodes at that rate, or as fast as they reply.
func (b *bench) sendBans(nodes []*server, bans, rate int) error {
	admins, hangUp, err := dialAdmins(slices.Repeat(nodes, sendersPerNode))
	if err != nil {
		return err
	}
	defer hangUp()
	failures := make([]error, len(admins))
	var senders sync.WaitGroup
	began := time.Now()
	for i, admin := range admins {
		senders.Go(func() {
			for n := i; n < bans && failures[i] == nil; n += len(admins) {
				time.Sleep(time.Until(began.Add(time.Duration(n) * time.Second / time.Duration(rate))))
				_, failures[i] = admin.Run(b.ctx, strings.Fields("ban "+magento.ban(n))...)
			}
		})
	}
	senders.Wait()
	return errors.Join(failures...)
}

// probe has the nodes take turns to purge a tag of an object that all of them hold.
// It times from the reply until every node, asked one after another, has answered
// that the object is gone, which is an upper bound.
func (b *bench) probe(nodes []*server, length time.Duration) ([]time.Duration, error) {
	admins, hangUp, err := dialAdmins(nodes)
	if err != nil {
		return nil, err
	}
	defer hangUp()
	var clients []*client
	for _, s := range nodes {
		c, err := s.dial()
		if err != nil {
			return nil, err
		}
		defer c.conn.Close()
		clients = append(clients, c)
	}

	url := objectURL("xkey", 64, 0)
	var took []time.Duration
	_, err = b.repeat(1, length, func(_, n int) error {
		time.Sleep(10 * time.Millisecond)
		for _, c := range clients {
			if err := errors.Join(c.do("GET", url), c.do("PEEK", url)); err != nil {
				return fmt.Errorf("storing the probe: %w", err)
			}
		}
		if _, err := admins[n%len(admins)].Run(b.ctx, "tag.purge", "page_0"); err != nil {
			return err
		}
		replied := time.Now()
		for _, c := range clients {
			if err := c.awaitAbsent(url); err != nil {
				return err
			}
		}
		took = append(took, time.Since(replied))
		return nil
	})
	return took, err
}

func (c *client) awaitAbsent(url string) error {
	// The pause leaves the cores to the processes that are being waited for.
	for began := time.Now(); time.Since(began) < rig.Patience; time.Sleep(200 * time.Microsecond) {
		if err := c.do("PEEK", url); errors.Is(err, errAbsent) {
			return nil
		} else if err != nil {
			return err
		}
	}
	return errors.New("a purge never arrived")
}
