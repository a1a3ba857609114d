package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"cached/internal/test/rig"
)

const (
	clusterNodes = 10
	// sendersPerNode lets a node that syncs each ban keep up the rate.
	sendersPerNode = 8
)

// cluster measures how invalidations spread among ten nodes: while they are quiet,
// and then under steady flows of bans.
func (b *bench) cluster() {
	table("From the reply on one node to applied on all 10",
		"Nodes", "Other invalidations a second", "Median", "p99", "Bans sent", "Fewest applied on a node", "Last reply to all applied")
	length := time.Duration(b.rounds) * b.duration
	for _, kind := range []struct{ name, disk string }{{"Memory only", ""}, {"With a disk store", "256m"}} {
		urls, stopNATS := b.startNATS()
		var nodes []*server
		for i := range clusterNodes {
			nodes = append(nodes, b.start(cached, setup{
				vcl: "peek.vcl", size: "1g", disk: kind.disk, cores: bothCores,
				flags: []string{"-i", fmt.Sprint("node", i), "-l", "4m", "--cluster", urls, "--cluster-replicas", "3"},
			}))
		}
		quiet := timeSpread(nodes, length)
		row(kind.name, "0", duration(median(quiet)), duration(percentile(quiet, 99)), "", "", "")
		spreadUnderLoad(kind.name, nodes, 500, length)
		spreadUnderLoad(kind.name, nodes, 2000, 3*length)
		stop(nodes...)
		stopNATS()
	}
	fmt.Println("\nAll processes are on one machine's loopback, so this excludes network distance.")
}

// startNATS starts a cluster of three servers, and returns their URLs.
func (b *bench) startNATS() (urls string, stop func()) {
	dir := must(os.MkdirTemp(scratch, ""))
	var servers []*rig.NATS
	var addresses, routes []string
	for i := range 3 {
		s := must(rig.NewNATS(b.nats, filepath.Join(dir, fmt.Sprint("nats", i))))
		s.Command = pinned(bothCores, s.Command)
		servers, addresses, routes = append(servers, s), append(addresses, s.Address), append(routes, s.RouteAddress)
	}
	for _, s := range servers {
		s.Join(s.RouteAddress, routes...)
		check(s.Start(context.Background()))
	}
	for _, s := range servers {
		check(s.AwaitHealthy(context.Background()))
	}
	return rig.ClusterFlag(addresses...), func() {
		for _, s := range servers {
			s.Kill()
		}
	}
}

func spreadUnderLoad(name string, nodes []*server, rate int, length time.Duration) {
	before := make([]float64, len(nodes))
	for i, s := range nodes {
		before[i] = s.counter("bans_added")
	}
	bans := rate * int(length/time.Second)
	spread := make(chan []time.Duration)
	go func() { spread <- timeSpread(nodes, length) }()
	sending := timed(func() { sendBans(nodes, bans, rate) })
	applied := make([]int, len(nodes))
	lag := timed(func() {
		poll("every node to apply every ban", time.Millisecond, func() bool {
			for i, s := range nodes {
				applied[i] = int(s.counter("bans_added") - before[i])
			}
			return slices.Min(applied) >= bans
		})
	})
	busy := <-spread
	if slices.Max(applied) > bans {
		fail(fmt.Errorf("of %d bans, some were applied twice: %v", bans, applied))
	}
	row(name, figure(float64(bans)/sending.Seconds()), duration(median(busy)), duration(percentile(busy, 99)),
		count(bans), count(slices.Min(applied)), duration(lag))
}

// sendBans deals bans out to all nodes at that rate, or as fast as they reply.
func sendBans(nodes []*server, bans, rate int) {
	senders := moreAdmins(slices.Repeat(nodes, sendersPerNode))
	defer closeAdmins(senders)
	began := time.Now()
	parallel(len(senders), func(i int) {
		for n := i; n < bans; n += len(senders) {
			time.Sleep(time.Until(began.Add(time.Duration(n) * time.Second / time.Duration(rate))))
			senders[i].addBans(magento, n, 1)
		}
	})
}

// timeSpread has the nodes take turns to purge a tag of an object that all of them hold.
// It times from the reply until every node, asked one after another, has answered
// that the object is gone, which is an upper bound.
func timeSpread(nodes []*server, length time.Duration) (took []time.Duration) {
	nodes = moreAdmins(nodes)
	defer closeAdmins(nodes)
	var clients []*client
	for _, s := range nodes {
		c := s.dial()
		defer c.Close()
		clients = append(clients, c)
	}

	url := objectURL("xkey", 64, 0)
	repeat(1, length, func(_, n int) {
		time.Sleep(10 * time.Millisecond)
		for _, c := range clients {
			c.do("GET", url)
			if stored := c.do("PEEK", url); !stored {
				fail(errors.New("the object to purge was not stored"))
			}
		}
		nodes[n%len(nodes)].command("tag.purge", "page_0")
		took = append(took, timed(func() {
			for _, c := range clients {
				// The pause leaves the cores to the processes that are being waited for.
				poll("a purge to arrive", 200*time.Microsecond, func() bool { return !c.do("PEEK", url) })
			}
		}))
	})
	return took
}
