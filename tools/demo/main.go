// Command demo puts cached in front of a small site, and shows a miss, a hit, a
// ban and a fresh page. "demo cluster" shows one ban reaching three nodes instead.
// On a terminal either then leaves you in cacheadm.
//
// It runs the cached, cacheadm and nats-server that are in its own directory.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"

	"golang.org/x/term"

	"cached/internal/test/rig"
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

// site numbers each page that it renders, so that a cached one is easy to tell.
func site() http.Handler {
	var rendered atomic.Int64
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		section, _, _ := strings.Cut(strings.TrimPrefix(r.URL.EscapedPath(), "/"), "/")
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		w.Header().Set("Cache-Control", "max-age=3600")
		w.Header().Set("Cache-Tags", "site,"+section)
		fmt.Fprintf(w, "%s, rendering number %d\n", r.URL.EscapedPath(), rendered.Add(1))
	})
}

// demo is one run: where its programs, its files and its site are.
type demo struct {
	ctx               context.Context
	bin, dir, backend string
}

func run() error {
	show := demo.single
	switch args := os.Args[1:]; {
	case slices.Equal(args, []string{"cluster"}):
		show = demo.cluster
	case len(args) > 0:
		return errors.New("usage: demo [cluster]")
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	if _, err := os.Stat(filepath.Join(filepath.Dir(self), "cached")); err != nil {
		return errors.New("cached is not beside this program: run make demo or make demo-cluster")
	}
	// We outlive an interrupt, a closed terminal and a closed pipe, to clean up.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()
	origin := httptest.NewServer(site())
	defer origin.Close()
	dir, err := os.MkdirTemp("", "cached-demo")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	return show(demo{ctx: ctx, bin: filepath.Dir(self), dir: dir, backend: origin.Listener.Addr().String()})
}

func (d demo) single() error {
	daemon, err := d.start("cached")
	if err != nil {
		return err
	}
	defer daemon.Kill()
	for _, want := range []string{"miss", "hit"} {
		if err := get(daemon, want); err != nil {
			return err
		}
	}
	if err := d.admin(daemon, "ban", "obj.status != 0"); err != nil {
		return err
	}
	if err := get(daemon, "miss"); err != nil {
		return err
	}
	return d.shell(daemon, "ban.test req.url ~ ^/products", "tag.purge products", "ban.log")
}

// start runs a daemon in front of the site, and waits until it is ready.
func (d demo) start(name string, flags ...string) (*rig.Daemon, error) {
	flags = append([]string{"-b", d.backend}, flags...)
	daemon, err := rig.NewDaemon(filepath.Join(d.bin, "cached"), filepath.Join(d.dir, name), flags...)
	if err != nil {
		return nil, err
	}
	fmt.Printf("$ cached -a %s -T %s %s\n", daemon.Address, daemon.AdminAddress, strings.Join(flags, " "))
	return daemon, daemon.Serve(d.ctx)
}

func (d demo) cacheadm(daemon *rig.Daemon, args ...string) *exec.Cmd {
	return exec.Command(filepath.Join(d.bin, "cacheadm"), append([]string{"-T", daemon.AdminAddress}, args...)...)
}

// admin shows a command and its reply.
func (d demo) admin(daemon *rig.Daemon, words ...string) error {
	fmt.Print("\n$ cacheadm -T ", daemon.AdminAddress)
	for _, word := range words {
		if strings.Contains(word, " ") {
			word = `"` + word + `"`
		}
		fmt.Print(" ", word)
	}
	fmt.Println()
	out, err := d.cacheadm(daemon, words...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("%s: %w: %s", words[0], err, out)
	}
	if reply := strings.TrimRight(string(out), "\n"); reply != "" {
		fmt.Println(reply)
	}
	return nil
}

// shell leaves the user in cacheadm, if there is a terminal.
func (d demo) shell(daemon *rig.Daemon, suggestions ...string) error {
	if !term.IsTerminal(int(os.Stdin.Fd())) || !term.IsTerminal(int(os.Stdout.Fd())) {
		return nil
	}
	fmt.Printf("\nThe site is at http://%s. Try:\n  %s\n\n", daemon.Address, strings.Join(suggestions, "\n  "))
	shell := d.cacheadm(daemon)
	shell.Stdin, shell.Stdout, shell.Stderr = os.Stdin, os.Stdout, os.Stderr
	return shell.Run()
}

func get(daemon *rig.Daemon, want string) error {
	url := "http://" + daemon.Address + "/products/1"
	fmt.Printf("\n$ curl %s\n", url)
	resp, err := http.Get(url)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return err
	}
	// A hit names two transactions: this one, and the fetch that stored the page.
	got := "miss"
	if strings.Contains(resp.Header.Get("X-Varnish"), " ") {
		got = "hit"
	}
	fmt.Printf("%-4s  %s", got, body)
	if got != want {
		return fmt.Errorf("that should have been a %s", want)
	}
	return nil
}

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
