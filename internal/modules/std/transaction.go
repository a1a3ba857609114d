package std

import (
	"cmp"
	"crypto/tls"
	"syscall"

	"cached/internal/base/arena"
	"cached/internal/base/regex"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/vmod"
	"cached/internal/wire/endpoint"
)

const defaultSeparator = ", "

func collect(ctx *txn.Context, h vmod.HeaderRef, separator string) {
	message := h.Message(ctx)
	if message == nil {
		ctx.Fail("std.collect(): header argument can not be used here")
		return
	}
	separator = cmp.Or(separator, defaultSeparator)
	if message.Header.Count(h.Name)*len(separator) > vmod.MaxStringBytes {
		ctx.Fail("std.collect(): the result would pass %d bytes", vmod.MaxStringBytes)
		return
	}
	home := ctx.Arena
	if h.Owner == vmod.OwnerReqTop {
		home = new(arena.Arena) // An include's own arena is reused before the top request ends.
	}
	message.Collect(home, h.Name, separator)
}

func unsetHeaders(ctx *txn.Context, m *txn.Message, names *regex.Regexp) {
	// A removal takes every line of that name, so the list can shrink by more than one.
	for i := len(m.Header) - 1; i >= 0; i = min(i, len(m.Header)) - 1 {
		unwanted, err := names.Match(m.Header[i].Name)
		if err != nil {
			ctx.Fail("Regexp matching failed: %v", err)
			return
		}
		if unwanted {
			m.UnsetHeader(m.Header[i].Name)
		}
	}
}

func cacheRequestBody(ctx *txn.Context, limit int64) bool {
	if ctx.Sub != txn.SubRecv {
		ctx.Log.Text(txlog.VCLError, "req.body can only be cached in vcl_recv{}")
		return false
	}
	return ctx.Host.CacheRequestBody(ctx, max(limit, 0)) >= 0
}

func lateContinue(ctx *txn.Context, late bool) {
	if ctx.Sub != txn.SubRecv {
		ctx.Log.Text(txlog.VCLError, "std.late_100_continue() only valid in vcl_recv{}")
		return
	}
	ctx.Req.LateContinue = late
}

func rollback(ctx *txn.Context, m *txn.Message) {
	switch {
	case ctx.Sub == txn.SubPipe:
		ctx.Fail("Cannot rollback in vcl_pipe {}")
	case ctx.Req != nil && m == &ctx.Req.Message, ctx.Fetch != nil && m == &ctx.Fetch.Bereq:
		ctx.Host.Rollback(ctx)
	default:
		ctx.Fail("std.rollback(): the argument must be req or bereq")
	}
}

func setTOS(ctx *txn.Context, tos int64) {
	if ctx.Req == nil {
		ctx.Fail("std.set_ip_tos() is only valid on the client side")
		return
	}
	local := ctx.Session.Local
	if local.Port() == 0 {
		return // a Unix socket
	}
	level, option := syscall.IPPROTO_IP, syscall.IP_TOS
	if !local.Addr().Unmap().Is4() {
		level, option = syscall.IPPROTO_IPV6, syscall.IPV6_TCLASS
	}
	conn := ctx.Session.Conn
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	endpoint.Control(conn, func(fd int) {
		if err := syscall.SetsockoptInt(fd, level, option, int(tos)); err != nil {
			ctx.Log.Printf(txlog.VCLError, "std.set_ip_tos(%d): %v", tos, err)
		}
	})
}
