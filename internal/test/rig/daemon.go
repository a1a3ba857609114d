package rig

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"cached/proto"
)

// Daemon is a cached process.
type Daemon struct {
	Process
	WorkDir string
	// The addresses of -a, -T and --metrics.
	Address, AdminAddress, MetricsAddress string
}

// NewDaemon prepares a daemon whose files are in dir. It adds flags for the work
// directory and the addresses, and --metrics comes last. The daemon keeps its user,
// because a change would cancel the signal that ends it with its owner.
func NewDaemon(program, dir string, flags ...string) (*Daemon, error) {
	d := &Daemon{WorkDir: filepath.Join(dir, "work")}
	if err := FreeAddresses(&d.Address, &d.AdminAddress, &d.MetricsAddress); err != nil {
		return nil, err
	}
	d.LogPath = filepath.Join(dir, "output.log")
	d.Command = slices.Concat([]string{program}, flags,
		[]string{"-j", "none", "-n", d.WorkDir, "-a", d.Address, "-T", d.AdminAddress, "-S", "none", "--metrics", d.MetricsAddress})
	return d, os.MkdirAll(dir, 0o700)
}

// Ready returns an error, with the reason, unless the readiness route says yes.
func (d *Daemon) Ready() error {
	_, err := d.Monitor("/readyz")
	return err
}

// AwaitReady waits until the readiness route says yes.
func (d *Daemon) AwaitReady(ctx context.Context) error { return d.Await(ctx, d.Ready) }

// Serve starts the daemon and waits until it is ready. If that fails, it leaves no process.
func (d *Daemon) Serve(ctx context.Context) error {
	err := d.Start()
	if err == nil {
		err = d.AwaitReady(ctx)
	}
	if err != nil {
		d.Kill()
	}
	return err
}

// Monitor returns a page from the address of --metrics.
func (d *Daemon) Monitor(route string) ([]byte, error) {
	return Get(nil, "http://"+d.MetricsAddress+route)
}

// Get returns the body at a URL. A status other than 200 is an error. The
// config is for an https URL.
func Get(config *tls.Config, url string) ([]byte, error) {
	client := http.Client{Timeout: Patience, Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}}
	resp, err := client.Get(url)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s: %s", url, resp.Status, body)
	}
	return body, err
}

// Admin is a connection to an admin port.
type Admin struct{ *proto.Client }

// DialAdmin connects to the daemon's admin port.
func (d *Daemon) DialAdmin(ctx context.Context) (Admin, error) {
	client, err := proto.Dial(ctx, d.AdminAddress, nil)
	return Admin{client}, err
}

// Run runs a command that must succeed, and returns its reply.
func (a Admin) Run(ctx context.Context, words ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	reply, err := a.Do(ctx, words...)
	if err == nil && reply.Status != proto.StatusOK {
		err = fmt.Errorf("%s: status %d: %s", proto.Join(words...), reply.Status, reply.Body)
	}
	return reply.Body, err
}

// Run runs one command that must succeed, on a connection of its own.
func (d *Daemon) Run(ctx context.Context, words ...string) (string, error) {
	admin, err := d.DialAdmin(ctx)
	if err != nil {
		return "", err
	}
	defer admin.Close()
	return admin.Run(ctx, words...)
}

// Counter reads a counter. A name without a dot is one of MAIN.
func (a Admin) Counter(ctx context.Context, name string) (float64, error) {
	if !strings.Contains(name, ".") {
		name = "MAIN." + name
	}
	body, err := a.Run(ctx, "stats", "-j", name)
	if err != nil {
		return 0, err
	}
	// The envelope is a version, the command and a time, followed by the counters.
	var counters map[string]struct{ Value float64 }
	envelope := []any{new(int), new([]string), new(float64), &counters}
	if err := json.Unmarshal([]byte(body), &envelope); err != nil {
		return 0, err
	}
	counter, ok := counters[name]
	if !ok {
		return 0, fmt.Errorf("there is no counter %s", name)
	}
	return counter.Value, nil
}

// Upgradable has the daemon run its program through a link in dir, and returns a function
// that points the link at another.
func (d *Daemon) Upgradable(dir string) (install func(program string) error, err error) {
	link := filepath.Join(dir, "cached")
	install = func(program string) error {
		return errors.Join(os.Symlink(program, link+".new"), os.Rename(link+".new", link))
	}
	err = install(d.Command[0])
	d.Command[0] = link
	return install, err
}

// Worker returns the id of the process that serves, which is not the first after an upgrade.
func (d *Daemon) Worker(ctx context.Context) (pid int, err error) {
	reply, err := d.Run(ctx, "pid")
	if err == nil {
		_, err = fmt.Sscanf(reply, "Master: %d\nWorker: %d", new(int), &pid)
	}
	return pid, err
}
