package main

import (
	"fmt"
	"path/filepath"

	"cached/internal/test/rig"
)

func (d demo) cluster() error {
	nats, err := rig.NewNATS(filepath.Join(d.bin, "nats-server"), filepath.Join(d.dir, "nats"))
	if err != nil {
		return err
	}
	fmt.Printf("$ nats-server  # with JetStream, on %s\n", nats.Address)
	defer nats.Kill()
	if err := nats.Start(d.ctx); err != nil {
		return err
	}
	var nodes []*rig.Daemon
	for _, name := range []string{"ash", "birch", "cedar"} {
		node, err := d.start(name, "-i", name, "--cluster", rig.ClusterFlag(nats.Address))
		if err != nil {
			return err
		}
		defer node.Kill()
		nodes = append(nodes, node)
	}
	return d.banEverywhere(nodes)
}

func (d demo) banEverywhere(nodes []*rig.Daemon) error {
	first, last := nodes[0], nodes[len(nodes)-1]
	getAll := func(want string) error {
		for _, node := range nodes {
			if err := get(node, want); err != nil {
				return err
			}
		}
		return nil
	}
	for _, step := range []struct {
		title string
		show  func() error
	}{
		{"Each node fetches the page", func() error { return getAll("miss") }},
		{"and then has it", func() error { return getAll("hit") }},
		{"One ban goes to the first node", func() error { return d.admin(first, "ban", "req.url ~ ^/products") }},
		{"This waits until the others have applied it", func() error { return d.admin(first, "cluster.sync") }},
		{"The page is gone from all three", func() error { return getAll("miss") }},
		{"The last node knows where the ban came from", func() error { return d.admin(last, "ban.log", "1") }},
		{"No node lags", func() error { return d.admin(first, "cluster.status") }},
	} {
		fmt.Printf("\n# %s\n", step.title)
		if err := step.show(); err != nil {
			return err
		}
	}
	return d.shell(last, "tag.purge products", "cluster.sync", "cluster.status")
}
