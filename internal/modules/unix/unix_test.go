package unix_test

import (
	"net"
	"net/netip"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"cached/internal/listen"
	"cached/internal/observe/txlog"
	"cached/internal/test/vmodtest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestCredentials(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	var sockets listen.Table
	defer sockets.Close()
	if err := sockets.OpenClients(must(listen.ParseSpec(path))); err != nil {
		t.Fatal(err)
	}
	listener := sockets.Listeners(listen.Clients)[0]
	defer must(net.Dial("unix", path)).Close()
	conn := must(listener.Accept())
	defer conn.Close()

	x := vmodtest.New(t, "unix")
	x.Session.Peer = must(listener.Handshake(conn, time.Time{}))
	uid, gid := strconv.Itoa(os.Geteuid()), strconv.Itoa(os.Getegid())
	want := map[string]string{`unix.uid()`: uid, `unix.gid()`: gid, `unix.user()`: "", `unix.group()`: ""}
	if u, err := user.LookupId(uid); err == nil {
		want[`unix.user()`] = u.Username
	}
	if g, err := user.LookupGroupId(gid); err == nil {
		want[`unix.group()`] = g.Name
	}
	x.Expect("", want)
}

func TestWithoutAUnixSocket(t *testing.T) {
	x := vmodtest.New(t, "unix")
	x.Session.Local = netip.MustParseAddrPort("127.0.0.1:80")
	x.Expect("", map[string]string{`unix.uid()`: "-1", `unix.gid()`: "-1", `!unix.user()`: "true", `!unix.group()`: "true"})
	if got := x.Logged(txlog.VCLError); !slices.Equal(got, slices.Repeat([]string{"vmod unix error: not listening on a Unix domain socket"}, 4)) {
		t.Errorf("logged %q", got)
	}
	x.Init = `if (unix.uid()) {}`
	x.Expect("", map[string]string{`""`: "fail: vmod unix failure: may not be called in vcl_init or vcl_fini"})
}
