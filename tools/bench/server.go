package main

import (
	"bytes"
	"context"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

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
	product product
	ctx     context.Context
	dir     string
	address string
	process *exec.Cmd
	output  bytes.Buffer
	admin   *proto.Client
}

// setup is how to start a server. The zero value is a large cache with the built-in VCL.
type setup struct {
	vcl    string // a file in vcl/
	size   string
	params []string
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
	ports, err := freeAddresses(2)
	if err != nil {
		return nil, err
	}
	s.address = ports[0]

	var command []string
	switch p {
	case bare:
		var self string
		self, err = os.Executable()
		command = []string{self, bareCommand, s.address, how.bareURL}
	case nginx:
		command, err = b.nginxCommand(s)
	default:
		command, err = b.daemonCommand(s, ports[1], how)
	}
	if err != nil {
		return nil, err
	}
	s.process = exec.Command("taskset", slices.Concat([]string{"-c", serverCore}, command)...)
	s.process.Stdout, s.process.Stderr = &s.output, &s.output
	if err := s.process.Start(); err != nil {
		return nil, err
	}
	if err := s.await(ports[1]); err != nil {
		s.stop()
		return nil, fmt.Errorf("%w\n%s", err, &s.output)
	}
	return s, nil
}

func (b *bench) daemonCommand(s *server, admin string, how setup) ([]string, error) {
	program, size := b.cached, "8g"
	if s.product == varnish {
		program = "varnishd"
	}
	if how.size != "" {
		size = how.size
	}
	path, err := b.writeVCL(s.dir, how.vcl)
	command := []string{
		program, "-F", "-j", "none", "-n", filepath.Join(s.dir, "work"), "-a", s.address, "-T", admin, "-S", "none",
		"-f", path, "-s", "malloc," + size, "-p", "timeout_idle=600",
	}
	for _, param := range how.params {
		command = append(command, "-p", param)
	}
	return command, err
}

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
		os.WriteFile(path, fmt.Appendf(nil, nginxConfig, b.origin.listener.Addr(), s.address), 0o644))
	return []string{"nginx", "-p", s.dir, "-c", path, "-e", "stderr"}, err
}

func freeAddresses(n int) ([]string, error) {
	var addresses []string
	for range n {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		defer l.Close()
		addresses = append(addresses, l.Addr().String())
	}
	return addresses, nil
}

// await returns once the server answers.
func (s *server) await(admin string) error {
	err := s.poll(20*time.Second, func() (bool, error) {
		return s.get(1, 1, func(int) string { return objectURL("plain", 1, 0) }) == nil, nil
	})
	if err == nil && (s.product == cached || s.product == varnish) {
		s.admin, err = proto.Dial(s.ctx, admin, nil)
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
	if s.admin != nil {
		s.admin.Close()
	}
	// Varnish's worker would first let its lurker finish.
	pids := family(s.process.Process.Pid)
	for _, pid := range pids {
		_ = syscall.Kill(pid, syscall.SIGKILL) // it may be gone already
	}
	_ = s.process.Wait() // it was killed
	os.RemoveAll(s.dir)
}

// command runs an admin command that must succeed. Words are sent bare, since
// Varnish 7.1 refuses two quoted words in a row.
func (s *server) command(words ...string) (string, error) {
	reply, err := s.admin.Send(s.ctx, strings.ReplaceAll(strings.Join(words, " "), `\`, `\\`))
	if err != nil {
		return "", err
	}
	if reply.Status != proto.StatusOK {
		return "", fmt.Errorf("%s: %s: %d %s", s.product, words[0], reply.Status, reply.Body)
	}
	return reply.Body, nil
}

func (s *server) set(param, value string) error {
	_, err := s.command("param.set", param, value)
	return err
}

// counter reads one of the MAIN counters.
func (s *server) counter(name string) (float64, error) {
	name = "MAIN." + name
	if s.product == varnish {
		out, err := exec.Command("varnishstat", "-n", filepath.Join(s.dir, "work"), "-1", "-f", name).Output()
		words := strings.Fields(string(out))
		if err != nil || len(words) < 2 {
			return 0, fmt.Errorf("varnishstat has no %s: %w", name, err)
		}
		return strconv.ParseFloat(words[1], 64)
	}
	body, err := s.command("stats", "-j", name)
	if err != nil {
		return 0, err
	}
	var envelope []json.RawMessage
	var counters map[string]struct{ Value float64 }
	if err := json.Unmarshal([]byte(body), &envelope); err != nil {
		return 0, err
	}
	if err := json.Unmarshal(envelope[len(envelope)-1], &counters); err != nil {
		return 0, err
	}
	counter, ok := counters[name]
	if !ok {
		return 0, fmt.Errorf("stats has no %s", name)
	}
	return counter.Value, nil
}
