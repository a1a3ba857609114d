package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// hostsDir is a resolver with a file of addresses for each name.
type hostsDir string

func (dir hostsDir) LookupNetIP(_ context.Context, _, host string) (ips []netip.Addr, _ error) {
	text, err := os.ReadFile(filepath.Join(string(dir), host))
	if err != nil {
		return nil, errors.New("no such host")
	}
	for address := range strings.FieldsSeq(string(text)) {
		ips = append(ips, netip.MustParseAddr(address))
	}
	return ips, nil
}

func (dir hostsDir) set(t *testing.T, host, addresses string) {
	if err := os.WriteFile(filepath.Join(string(dir), host), []byte(addresses), 0o600); err != nil {
		t.Fatal(err)
	}
}

// mainWithHosts is the program, with a hostsDir as its first argument.
func mainWithHosts() {
	os.Exit(run(&options{program: "cacheadm", resolver: hostsDir(os.Args[1])}, os.Args[2:]))
}

// startPods starts two daemons on one port, of 127.0.0.1 and of 127.0.0.2.
func startPods(t *testing.T) (secretFile, port string) {
	first := startDaemon(t)
	_, port, _ = net.SplitHostPort(first.address)
	second := &daemon{address: "127.0.0.2:" + port, secretFile: first.secretFile}
	probe, err := net.Listen("tcp", "127.0.0.2:0")
	if err != nil {
		t.Skip("loopback has only one IPv4 address:", err)
	}
	probe.Close()
	second.start(t)
	return first.secretFile, port
}

func TestEveryAddressOfAName(t *testing.T) {
	t.Parallel()
	secret, port := startPods(t)
	hosts := hostsDir(t.TempDir())
	hosts.set(t, "pods.test", "127.0.0.2 127.0.0.1")
	hosts.set(t, "one.test", "127.0.0.2")
	const first, second = "== 127.0.0.1:P: 200\n<x>\n", "== 127.0.0.2:P: 200\n<x>\n"
	for names, want := range map[string]string{
		"pods.test":                    first + second + "0",
		"one.test":                     second + "0",
		"localhost":                    first + "0",
		"one.test pods.test localhost": second + first + "0",
		"gone.test one.test": "== gone.test:P: no reply\nConnection failed (gone.test:P): no such host\n" + second +
			"Command failed on 1 of 2 nodes: gone.test:P\n2",
	} {
		args := []string{string(hosts), "--all", "-S", secret, "-t", "60"}
		for name := range strings.FieldsSeq(names) {
			args = append(args, "-T", name+":"+port)
		}
		stdout, stderr, code := execute(t, "", "cacheadm-hosts", append(args, "echo", "x")...)
		if got := strings.ReplaceAll(fmt.Sprint(stdout, stderr, code), port, "P"); got != want {
			t.Errorf("%s: got\n%s\nwant\n%s", names, got, want)
		}
	}
}

func TestAddressesOfOneDaemon(t *testing.T) {
	hosts := hostsDir(t.TempDir())
	for addresses, want := range map[string]string{
		"2001:db8::2 2001:db8::1":                     "[[[2001:db8::1]:1] [[2001:db8::2]:1]]",
		"2001:db8::1 192.0.2.1":                       "[[192.0.2.1:1 [2001:db8::1]:1]]",
		"2001:db8::1 192.0.2.1 2001:db8::2 192.0.2.2": "[[192.0.2.1:1] [192.0.2.2:1]]",
		"2001:db8::1 192.0.2.1 2001:db8::2":           "[[192.0.2.1:1] [[2001:db8::1]:1] [[2001:db8::2]:1]]",
	} {
		hosts.set(t, "name.test", addresses)
		nodes, err := targets{resolver: hosts}.lookUp("name.test:1", forever)
		if got := fmt.Sprint(nodes); got != want || err != nil {
			t.Errorf("%s: got %s, %v", addresses, got, err)
		}
		hint := targets{addresses: []string{"name.test:1"}, resolver: hosts}.otherNodesHint()
		if strings.Contains(hint, "--all") != (len(nodes) > 1) {
			t.Errorf("%s: the hint is %q", addresses, hint)
		}
	}
}

func TestShellFollowsAName(t *testing.T) {
	t.Parallel()
	secret, port := startPods(t)
	hosts := hostsDir(t.TempDir())
	hosts.set(t, "pods.test", "127.0.0.1")
	s := openTerminal(t, "", "cacheadm-hosts", string(hosts), "--all", "-S", secret, "-t", "60", "-T", "pods.test:"+port)
	s.expect(`127.0.0.1:\d+: 200\r\nPONG.*cached> `)
	hosts.set(t, "pods.test", "127.0.0.1 127.0.0.2")
	s.enter("echo y", `127.0.0.1:\d+: 200\r\n<y>.*127.0.0.2:\d+: 200\r\n<y>`)
	s.press("quit\r")
	s.expectExit(exitOK)
}

func TestSecretFromAPipe(t *testing.T) {
	t.Parallel()
	a, b := startDaemon(t), startDaemon(t)
	stdout, stderr, code := execute(t, "s3cret\n", "cacheadm", "-S", "/dev/stdin", "-t", "60", "-T", a.address, "-T", b.address, "ping")
	if code != exitOK || strings.Count(stdout, "PONG") != 2 {
		t.Errorf("got %q, %q, %d", stdout, stderr, code)
	}
	_, stderr, code = execute(t, strings.Repeat("x", maxSecret+1), "cacheadm", "-S", "/dev/stdin", "-t", "60", "-T", a.address, "ping")
	if code != exitUnreachable || !strings.Contains(stderr, "larger than 1 MiB") {
		t.Errorf("got %q, %d", stderr, code)
	}
}

func TestSecretAtTheNextLogin(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	pipe := filepath.Join(t.TempDir(), "pipe")
	if err := syscall.Mkfifo(pipe, 0o600); err != nil {
		t.Fatal(err)
	}
	writer := exec.CommandContext(t.Context(), "cp", d.secretFile, pipe)
	if err := writer.Start(); err != nil {
		t.Fatal(err)
	}
	defer writer.Wait() //nolint:errcheck // The login shows what it wrote.
	for _, c := range []struct{ file, next string }{{pipe, "s3cret\n"}, {d.secretFile, "replaced"}} {
		r, err := (&options{addresses: []string{d.address}, secretFile: c.file, timeout: "60"}).connect()
		if err != nil {
			t.Fatal(err)
		}
		r.disconnect()
		d.setSecret(t, c.next)
		if _, err := r.servers[0].send(t.Context(), "ping", forever); err != nil {
			t.Errorf("%s: %v", c.file, err)
		}
		r.disconnect()
	}
}
