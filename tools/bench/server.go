package main

import (
	"cmp"
	"context"
	"embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"cached/internal/test/rig"
	"cached/proto"
)

//go:embed vcl
var vclFiles embed.FS

type product string

const (
	cached  product = "cached"
	varnish product = "Varnish"
	nginx   product = "nginx"
	bare    product = "bare Go"
)

// server is a running product.
type server struct {
	*rig.Daemon
	product product
	ctx     context.Context
	dir     string
	admin   rig.Admin
}

// setup is how to start a server. The zero value is a large cache with the built-in VCL.
type setup struct {
	vcl    string // a file in vcl/
	size   string
	params []string
	// disk is the size of cached's disk tier, if it is to have one.
	disk string
	// flags are further flags of cached.
	flags []string
	cores string
	// bareURL is what the bare server answers with.
	bareURL string
}

// with runs do on a server of each product, and stops them afterwards.
func (b *bench) with(products []product, how setup, do func(servers []*server) error) error {
	var servers []*server
	for _, p := range products {
		s, err := b.start(p, how)
		if err != nil {
			return fmt.Errorf("starting %s: %w", p, err)
		}
		defer s.stop()
		servers = append(servers, s)
	}
	return do(servers)
}

// withOne is with for one product.
func (b *bench) withOne(p product, how setup, do func(s *server) error) error {
	return b.with([]product{p}, how, func(servers []*server) error { return do(servers[0]) })
}

func (b *bench) start(p product, how setup) (*server, error) {
	s := &server{product: p, ctx: b.ctx}
	var err error
	if s.dir, err = os.MkdirTemp(b.dir, ""); err != nil {
		return nil, err
	}
	if s.Daemon, err = b.newDaemon(s, how); err != nil {
		return nil, err
	}
	switch p {
	case bare:
		var self string
		self, err = os.Executable()
		s.Command = []string{self, bareCommand, s.Address, how.bareURL}
	case nginx:
		s.Command, err = b.nginxCommand(s)
	case varnish:
		s.Command = slices.Concat([]string{"varnishd"}, s.Command[1:slices.Index(s.Command, "--metrics")])
	}
	if err != nil {
		return nil, err
	}
	s.Command = pinned(cmp.Or(how.cores, serverCore), s.Command)
	if err := s.Start(); err != nil {
		return nil, err
	}
	if err := errors.Join(s.awaitResponse(), s.connect()); err != nil {
		s.stop()
		return nil, err
	}
	return s, nil
}

func (b *bench) newDaemon(s *server, how setup) (*rig.Daemon, error) {
	path, err := b.writeVCL(s.dir, how.vcl)
	if err != nil {
		return nil, err
	}
	flags := []string{"-F", "-j", "none", "-f", path, "-s", "malloc," + cmp.Or(how.size, "8g"), "-p", "timeout_idle=600"}
	for _, param := range how.params {
		flags = append(flags, "-p", param)
	}
	if how.disk != "" {
		flags = append(flags, "-s", "disk,"+s.storeDir()+","+how.disk)
	}
	return rig.NewDaemon(b.cached, s.dir, append(flags, how.flags...)...)
}

func (s *server) storeDir() string { return filepath.Join(s.dir, "store") }

// writeVCL writes a file from vcl/, or none, behind the origin's declaration.
func (b *bench) writeVCL(dir, name string) (string, error) {
	text := fmt.Appendf(nil, "vcl 4.1;\nbackend default { .host = %q; }\n", b.origin.listener.Addr())
	if name != "" {
		body, err := vclFiles.ReadFile("vcl/" + name)
		if err != nil {
			return "", err
		}
		text = append(text, body...)
	}
	path := filepath.Join(dir, "bench.vcl")
	return path, os.WriteFile(path, text, 0o644)
}

const nginxConfig = `daemon off;
worker_processes 1;
pid nginx.pid;
events { worker_connections 4096; }
http {
	access_log off;
	sendfile on;
	keepalive_requests 100000000;
	open_file_cache max=1000;
	proxy_temp_path temp;
	proxy_cache_path cache levels=1:2 keys_zone=bench:128m inactive=1d use_temp_path=off;
	upstream origin { server %s; keepalive 128; keepalive_requests 100000000; }
	server {
		listen %s;
		proxy_http_version 1.1;
		proxy_set_header Connection "";
		location / { proxy_pass http://origin; proxy_cache bench; }
		location /pass/ { proxy_pass http://origin; }
	}
}
`

func (b *bench) nginxCommand(s *server) ([]string, error) {
	path := filepath.Join(s.dir, "nginx.conf")
	err := errors.Join(os.Chmod(s.dir, 0o755),
		os.WriteFile(path, fmt.Appendf(nil, nginxConfig, b.origin.listener.Addr(), s.Address), 0o644))
	return []string{"nginx", "-p", s.dir, "-c", path, "-e", "stderr"}, err
}

// awaitResponse returns once the server answers a request.
func (s *server) awaitResponse() error {
	return s.Await(s.ctx, func() error { return s.get(1, 1, func(int) string { return objectURL("plain", 1, 0) }) })
}

// connect waits until a daemon is ready, and logs in.
func (s *server) connect() (err error) {
	if s.product == cached {
		err = s.AwaitReady(s.ctx)
	}
	if err == nil && slices.Contains(daemons, s.product) {
		s.admin, err = s.DialAdmin(s.ctx)
	}
	return err
}

func (s *server) poll(limit time.Duration, done func() (bool, error)) error {
	for deadline := time.Now().Add(limit); time.Now().Before(deadline); time.Sleep(2 * time.Millisecond) {
		if ok, err := done(); ok || err != nil || s.ctx.Err() != nil {
			return errors.Join(err, s.ctx.Err())
		}
	}
	return fmt.Errorf("%s: no result in %v", s.product, limit)
}

func (s *server) stop() {
	if s.admin.Client != nil {
		s.admin.Close()
	}
	if s.Alive() == nil {
		// Varnish's worker would first let its lurker finish.
		for _, pid := range family(s.Pid()) {
			_ = syscall.Kill(pid, syscall.SIGKILL) // it may be gone already
		}
	}
	s.Kill()
	os.RemoveAll(s.dir)
}

// command runs an admin command that must succeed. Words are sent bare, since
// Varnish 7.1 refuses two quoted words in a row.
func (s *server) command(words ...string) error {
	reply, err := s.admin.Send(s.ctx, strings.ReplaceAll(strings.Join(words, " "), `\`, `\\`))
	if err != nil {
		return err
	}
	if reply.Status != proto.StatusOK {
		return fmt.Errorf("%s: %s: %d %s", s.product, words[0], reply.Status, reply.Body)
	}
	return nil
}

func (s *server) set(param, value string) error {
	return s.command("param.set", param, value)
}

// counter reads one of the MAIN counters.
func (s *server) counter(name string) (float64, error) {
	name = "MAIN." + name
	if s.product == varnish {
		out, err := exec.Command("varnishstat", "-n", s.WorkDir, "-1", "-f", name).Output()
		words := strings.Fields(string(out))
		if err != nil || len(words) < 2 {
			return 0, fmt.Errorf("varnishstat has no %s: %w", name, err)
		}
		return strconv.ParseFloat(words[1], 64)
	}
	return s.admin.Counter(s.ctx, name)
}
