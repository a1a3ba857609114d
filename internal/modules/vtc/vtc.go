// Package vtc is the VCL module for tests. It has those functions of its namesake in Varnish that
// do not concern C's types, workspaces or shared memory, and holds no state.
package vtc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"time"

	"github.com/pires/go-proxyproto"

	"cached/vmod"
)

// maxWait bounds a sleep, and a wait at a barrier.
const maxWait = time.Hour

// Module declares vtc.
func Module() *vmod.Module {
	var offline bool
	module := &vmod.Module{
		Name: "vtc",
		Init: func(ctx vmod.Context) { offline = ctx.Loading().Backends().Offline() },
		Functions: []vmod.Function{
			vmod.Proc1("sleep", vmod.Duration.Param(""), sleep).Effect(),
			vmod.Proc2("barrier_sync", vmod.Text.Param("addr"), vmod.Duration.Param("timeout").Default(0), func(ctx vmod.Context, address string, timeout float64) {
				if offline {
					ctx.Fail("vtc.barrier_sync(): cached test has no network")
				}
				barrierSync(ctx, address, timeout)
			}).Effect(),
			vmod.Proc1("panic", vmod.Text.Param(""), func(_ vmod.Context, text string) { panic("PANIC: " + text) }).Effect(),
			vmod.Func0("no_backend", vmod.Backend, func(vmod.Context) vmod.Director { return nil }),
			vmod.Func0("no_ip", vmod.IP, func(vmod.Context) netip.AddrPort { return netip.AddrPort{} }),
			vmod.Func4("proxy_header", vmod.Blob, vmod.Enum[uint8]("version", "v1", "v2"), vmod.IP.Param("client"), vmod.IP.Param("server"),
				vmod.Text.Param("authority").Default(""), proxyHeader),
		},
	}
	for _, name := range []string{"alloc", "reserve", "free", "snapshot", "reset", "overflowed", "overflow", "dump"} {
		module.Functions = append(module.Functions, vmod.Lacking("workspace_"+name, "There are no workspaces."))
	}
	module.Functions = append(module.Functions,
		vmod.Lacking("typesize", "There are no types of C."),
		vmod.Lacking("no_stevedore", "Name a store, as in storage.Transient."),
		vmod.Lacking("vsl", "Use std.log()."),
		vmod.Lacking("vsl_replay", "Use std.log()."))
	return module
}

func sleep(ctx vmod.Context, seconds float64) {
	if seconds > 0 && !ctx.Failed() {
		select {
		case <-time.After(vmod.ToDuration(seconds, maxWait)):
		case <-ctx.Done():
		}
	}
}

// barrierSync waits at one of varnishtest's socket barriers, which opens by closing the connection.
func barrierSync(ctx vmod.Context, address string, seconds float64) {
	if ctx.Failed() {
		return
	}
	limit := maxWait
	if seconds > 0 {
		limit = vmod.ToDuration(seconds, maxWait)
	}
	waiting, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	stopping := ctx.Done()
	go func() {
		select {
		case <-stopping:
			cancel()
		case <-waiting.Done():
		}
	}()
	ctx.WriteLog(vmod.TagDebug, fmt.Sprintf("barrier_sync(%q)", address))
	if err := awaitClose(waiting, address); err != nil {
		ctx.Fail("vtc.barrier_sync(%q): %v", address, err)
	}
}

func awaitClose(ctx context.Context, address string) error {
	if host, port, ok := strings.Cut(address, " "); ok {
		address = net.JoinHostPort(strings.Trim(host, "[]"), port)
	}
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
	switch _, err := conn.Read(make([]byte, 1)); {
	case errors.Is(err, io.EOF):
		return nil
	case err == nil:
		return errors.New("it sent data, and so is no barrier")
	default:
		return err
	}
}

func proxyHeader(ctx vmod.Context, index uint8, client, server netip.AddrPort, authority string) []byte {
	if !client.IsValid() || !server.IsValid() || client.Addr().Is4() != server.Addr().Is4() {
		ctx.Fail("vtc.proxy_header(): the addresses must be set, and of one family")
		return nil
	}
	header := proxyproto.HeaderProxyFromAddrs(index+1, net.TCPAddrFromAddrPort(client), net.TCPAddrFromAddrPort(server))
	var err error
	if authority != "" && header.Version == 2 {
		err = header.SetTLVs([]proxyproto.TLV{{Type: proxyproto.PP2_TYPE_AUTHORITY, Value: []byte(authority)}})
	}
	text, formatErr := header.Format()
	if err = errors.Join(err, formatErr); err != nil {
		ctx.Fail("vtc.proxy_header(): %v", err)
	}
	return text
}
