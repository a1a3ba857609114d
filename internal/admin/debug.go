package admin

import (
	"context"
	"fmt"
	"net"
	"strconv"

	"cached/cli"
	"cached/internal/engine"
	"cached/internal/wire/endpoint"
)

// debugCommands are the ones that varnishtest depends on.
func (h *handlers) debugCommands() []cli.Command {
	return []cli.Command{{
		Name: "debug.listen_address", Scope: cli.ScopeRead, Syntax: "debug.listen_address", Hidden: true, NeedsEngine: true,
		Summary: "List the name, address and port of each listener.",
		Run:     h.listenAddresses,
	}, {
		Name: "debug.xid", Scope: cli.ScopeAdmin, Syntax: "debug.xid <xid> [<chunk>]", MinArgs: 1, MaxArgs: 2, Hidden: true, NeedsEngine: true,
		Summary: "Number transactions in order from now on, starting after xid, or at it as Varnish 8.0 and later.",
		Run:     h.onEngine(debugXID),
	}, {
		Name: "debug.srandom", Scope: cli.ScopeAdmin, Syntax: "debug.srandom [<seed>]", MaxArgs: 1, Hidden: true, NeedsEngine: true,
		Summary: "Make std.random and the random director repeatable.",
		Run: func(_ context.Context, call *cli.Call) error {
			seed, err := optionalNumber(call.Args, 1)
			if err == nil {
				h.Server.Random.Seed(seed)
			}
			return err
		},
	}}
}

func optionalNumber(args []string, fallback uint32) (uint32, error) {
	if len(args) == 0 {
		return fallback, nil
	}
	n, err := strconv.ParseUint(args[0], 0, 32)
	if err != nil {
		return 0, badArgument("Not a number (%s)", args[0])
	}
	return uint32(n), nil
}

func (h *handlers) listenAddresses(_ context.Context, call *cli.Call) error {
	for _, l := range h.Listeners {
		call.Printf("%s %s\n", l.Name, spacedAddress(l.Addr()))
	}
	return nil
}

func debugXID(_ context.Context, e *engine.Engine, call *cli.Call) error {
	xid, err := optionalNumber(call.Args, 0)
	if err != nil {
		return err
	}
	next := xid + 1
	if e.Env.Params.Values().Profile.DebugXIDIsNext {
		next = xid
	}
	e.Env.XIDs.SetNext(next)
	call.Printf("XID is %d chunk 1", xid)
	return nil
}

// spacedAddress writes an address as "host port", or a socket's as "path -".
func spacedAddress(address net.Addr) string {
	if _, isUnix := address.(*net.UnixAddr); isUnix {
		return address.String() + " -"
	}
	both := endpoint.AddrPort(address)
	return fmt.Sprintf("%s %d", both.Addr(), both.Port())
}
