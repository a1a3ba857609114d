package listen

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"os/user"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"cached/internal/observe/stats"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("error = %v, want %q", err, text)
	}
}

func openArgs(t *testing.T, o Options, args ...string) ([]*Listener, error) {
	t.Helper()
	var specs []Spec
	for _, arg := range args {
		specs = append(specs, must(ParseSpec(arg)))
	}
	table := &Table{Options: o}
	t.Cleanup(func() { check(t, table.Close()) })
	if err := table.OpenClients(specs...); err != nil {
		return nil, errors.Join(err, table.Close())
	}
	return table.Listeners(Clients), nil
}

func open(t *testing.T, o Options, arg string) *Listener {
	t.Helper()
	return must(openArgs(t, o, arg))[0]
}

// connect returns both ends of a new connection.
func connect(t *testing.T, l *Listener) (client, server net.Conn) {
	t.Helper()
	client = must(net.Dial(l.Addr().Network(), l.Addr().String()))
	server = must(l.Accept())
	t.Cleanup(func() { _, _ = client.Close(), server.Close() })
	return client, server
}

func later() time.Time { return time.Now().Add(time.Minute) }

// socketPath is short enough for a socket, which t.TempDir may not be.
func socketPath(t *testing.T) string {
	dir := must(os.MkdirTemp("", "sock"))
	t.Cleanup(func() { check(t, os.RemoveAll(dir)) })
	return filepath.Join(dir, "s")
}

func TestParseSpec(t *testing.T) {
	for arg, want := range map[string]Spec{
		":80":                   {Endpoint: ":80"},
		"web=[::1]:0,proxy":     {Name: "web", Endpoint: "[::1]:0", Proxy: true},
		"127.0.0.1,HTTP":        {Endpoint: "127.0.0.1"},
		":443,https":            {Endpoint: ":443", TLS: true},
		":443, PROXY, HTTPS":    {Endpoint: ":443", Proxy: true, TLS: true},
		"/run/s,mode=660,PROXY": {Endpoint: "/run/s", Proxy: true, Mode: 0o660},
		"in-1=/run/s,user=root": {Name: "in-1", Endpoint: "/run/s", User: "root"},
	} {
		if got, err := ParseSpec(arg); !reflect.DeepEqual(got, want) || err != nil {
			t.Errorf("ParseSpec(%q) = %+v, %v; want %+v", arg, got, err, want)
		}
	}
	for arg, want := range map[string]string{
		"":                              "needs an address",
		"1x=:80":                        "invalid -a name",
		"x=":                            "Empty named",
		"run/s":                         "must be absolute paths",
		"/" + strings.Repeat("x", 200):  "Path too long",
		":99999":                        "port",
		":80,FTP":                       "Unknown protocol 'FTP'",
		":80,HTTP,PROXY":                "Too many protocol sub-args",
		":80,mode=600":                  "for IP addresses",
		"/s,colour=red":                 "Invalid sub-arg colour=red",
		"/s,mode=":                      "Empty mode sub-arg",
		"/s,mode=8":                     "Invalid mode sub-arg",
		"/s,mode=1000":                  "out of range",
		"/s,mode=600,mode=600":          "Too many mode sub-args",
		"/s,user=no-such-user-anywhere": "Unknown user",
		"/s,group=no-such-group-at-all": "Unknown group",
	} {
		_, err := ParseSpec(arg)
		wantError(t, err, want)
	}
}

type twoAddresses struct{}

func (twoAddresses) LookupNetIP(context.Context, string, string) ([]netip.Addr, error) {
	return []netip.Addr{netip.MustParseAddr("127.0.0.1"), netip.IPv6Loopback()}, nil
}

func TestOpenClients(t *testing.T) {
	listeners := must(openArgs(t, Options{Resolver: twoAddresses{}}, "127.0.0.1:0", "web=both.test:0", "127.0.0.1:0"))
	var names []string
	for _, l := range listeners {
		names = append(names, l.Name)
		if l.Endpoint != l.Addr().String() || strings.HasSuffix(l.Endpoint, ":0") {
			t.Errorf("endpoint %s on %s", l.Endpoint, l.Addr())
		}
		client, server := connect(t, l)
		peer := must(l.Handshake(server, later()))
		if peer.Conn != server || peer.Client.String() != client.LocalAddr().String() || peer.Server.String() != l.Endpoint || peer.FD < 0 {
			t.Errorf("peer = %+v", peer)
		}
		if _, _, ok := peer.Credentials(); ok {
			t.Error("a TCP peer has credentials")
		}
	}
	// "web" appears twice where the machine has IPv6.
	if names = slices.Compact(names); !slices.Equal(names, []string{"a0", "web", "a1"}) {
		t.Errorf("names = %v", names)
	}

	_, err := openArgs(t, Options{}, listeners[0].Endpoint)
	wantError(t, err, "Could not get socket "+listeners[0].Endpoint+": Address already in use")
	_, err = openArgs(t, Options{}, "127.0.0.1:0,https")
	wantError(t, err, "needs a certificate")
	path := socketPath(t)
	_, err = openArgs(t, Options{}, path, path)
	wantError(t, err, "have same address")
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a failed OpenAll left its socket: %v", err)
	}
}

func TestUnixSocket(t *testing.T) {
	path := socketPath(t)
	predecessor := open(t, Options{}, path)
	l := open(t, Options{}, path+",mode=660,user="+must(user.Current()).Username)
	check(t, predecessor.close())
	if mode := must(os.Stat(path)).Mode().Perm(); mode != 0o660 {
		t.Errorf("mode = %o", mode)
	}
	_, server := connect(t, l)
	peer := must(l.Handshake(server, later()))
	if uid, _, ok := peer.Credentials(); !ok || uid != os.Getuid() || peer.Client.String() != "0.0.0.0:0" {
		t.Errorf("uid %d, %t, client %s", uid, ok, peer.Client)
	}

	file := socketPath(t)
	check(t, os.WriteFile(file, []byte("precious"), 0o600))
	_, err := openArgs(t, Options{}, file)
	wantError(t, err, "not a socket")
}

func TestPauseAndResume(t *testing.T) {
	for _, keep := range []bool{false, true} {
		free := open(t, Options{}, "127.0.0.1:0")
		check(t, free.close())
		for _, arg := range []string{free.Endpoint, "127.0.0.1:0", socketPath(t)} {
			l := open(t, Options{KeepSocket: keep}, arg)
			connect(t, l)
			accepted := make(chan error)
			go func() {
				_, err := l.Accept()
				accepted <- err
			}()
			check(t, l.Pause())
			if err := <-accepted; !errors.Is(err, net.ErrClosed) {
				t.Errorf("Accept = %v", err)
			}
			if !keep || !l.spec.Unix() && runtime.GOOS == "linux" {
				if _, err := net.Dial(l.Addr().Network(), l.Addr().String()); !errors.Is(err, syscall.ECONNREFUSED) {
					t.Errorf("dialling paused %s: %v", arg, err)
				}
			}
			check(t, l.Resume())
			connect(t, l)
		}
	}
}

// exhausted is a socket that runs out of descriptors a number of times.
type exhausted struct {
	socket
	failures int
}

func (e *exhausted) Accept() (net.Conn, error) {
	if e.failures--; e.failures >= 0 {
		return nil, &net.OpError{Op: "accept", Err: syscall.EMFILE}
	}
	return new(net.TCPConn), nil
}

func TestAcceptBacksOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		registry := stats.NewRegistry()
		l := &Listener{options: Options{Stats: registry}, socket: &exhausted{failures: 10}, accepting: t.Context()}
		start := time.Now()
		must(l.Accept())
		if waited := time.Since(start); waited != 255*minAcceptPause+2*maxAcceptPause {
			t.Errorf("waited %v", waited)
		}
		if n := registry.Value(stats.SessFailEmfile); n != 10 {
			t.Errorf("sess_fail_emfile = %d", n)
		}
	})
}

// FuzzSpec holds that an accepted -a argument means the same once written out in full.
func FuzzSpec(f *testing.F) {
	for _, arg := range []string{":80", "web=[::1]:http, PROXY ,https", "localhost 81,HTTP/1", "a=/run/s,mode=660,proxy"} {
		f.Add(arg)
	}
	f.Fuzz(func(t *testing.T, arg string) {
		spec, err := ParseSpec(arg)
		if err != nil {
			return
		}
		full := cmp.Or(spec.Name, "unnamed") + "=" + spec.Endpoint
		for option, given := range map[string]bool{
			"PROXY": spec.Proxy, "HTTP": !spec.Proxy, "https": spec.TLS, "user=" + spec.User: spec.User != "",
			"group=" + spec.Group: spec.Group != "", fmt.Sprintf("mode=%o", uint32(spec.Mode)): spec.Mode != 0,
		} {
			if given {
				full += "," + option
			}
		}
		spec.Name = cmp.Or(spec.Name, "unnamed")
		if again, err := ParseSpec(full); err != nil || !reflect.DeepEqual(again, spec) {
			t.Fatalf("%q is %+v, but %q is %+v, %v", arg, spec, full, again, err)
		}
		if spec.Unix() {
			return
		}
		address, _, err := spec.address()
		if err != nil {
			t.Fatal(err)
		}
		if ip, err := netip.ParseAddrPort(spec.Endpoint); err == nil && ip.Addr().Zone() == "" &&
			(address.IsName() || netip.MustParseAddr(address.Host) != ip.Addr() || address.Port != ip.Port()) {
			t.Fatalf("%q is %+v; netip reads %v", spec.Endpoint, address, ip)
		}
	})
}

func TestClientsQueueUpWhileSuspended(t *testing.T) {
	l := open(t, Options{}, "127.0.0.1:0")
	lent := must(l.Lend())
	check(t, lent.Close())
	for _, accept := range []func() (net.Conn, error){l.Accept, lent.Accept} {
		if _, err := accept(); !errors.Is(err, net.ErrClosed) {
			t.Errorf("Accept while suspended: %v", err)
		}
	}
	client := must(net.Dial("tcp", l.Addr().String()))
	defer client.Close()
	check(t, l.Resume())
	server := must(l.Accept())
	defer server.Close()
	if server.RemoteAddr().String() != client.LocalAddr().String() {
		t.Errorf("accepted %v", server.RemoteAddr())
	}
}
