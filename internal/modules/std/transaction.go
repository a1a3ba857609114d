package std

import (
	"cmp"
	"log/syslog"
	"strings"
	"syscall"

	"cached/internal/base/arena"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/wire/endpoint"
	"cached/vmod"
)

const defaultSeparator = ", "

func collect(ctx vmod.Context, h txn.HeaderRef, separator string) {
	tx := txn.Of(ctx)
	message := h.Message(tx)
	if message == nil {
		ctx.Fail("std.collect(): header argument can not be used here")
		return
	}
	separator = cmp.Or(separator, defaultSeparator)
	if message.Header.Count(h.Name)*len(separator) > vmod.MaxStringBytes {
		ctx.Fail("std.collect(): the result would pass %d bytes", vmod.MaxStringBytes)
		return
	}
	owner := tx.Arena
	if h.Owner == txn.OwnerReqTop {
		owner = new(arena.Arena) // An include's own arena is reused before the top request ends.
	}
	message.Collect(owner, h.Name, separator)
}

func unsetHeaders(ctx vmod.Context, m *txn.Message, names vmod.Regexp) {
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

func cacheRequestBody(ctx vmod.Context, limit int64) bool {
	tx := txn.Of(ctx)
	if !ctx.In(vmod.SubRecv) {
		ctx.WriteLog(vmod.TagError, "req.body can only be cached in vcl_recv{}")
		return false
	}
	return tx.Host.CacheRequestBody(tx, max(limit, 0)) >= 0
}

func lateContinue(ctx vmod.Context, late bool) {
	if !ctx.In(vmod.SubRecv) {
		ctx.WriteLog(vmod.TagError, "std.late_100_continue() only valid in vcl_recv{}")
		return
	}
	txn.Of(ctx).Req.LateContinue = late
}

func rollback(ctx vmod.Context, m *txn.Message) {
	tx := txn.Of(ctx)
	switch {
	case ctx.In(vmod.SubPipe):
		ctx.Fail("Cannot rollback in vcl_pipe {}")
	case tx.Req != nil && m == &tx.Req.Message, tx.Fetch != nil && m == &tx.Fetch.Bereq:
		tx.Host.Rollback(tx)
	default:
		ctx.Fail("std.rollback(): the argument must be req or bereq")
	}
}

func setTOS(ctx vmod.Context, tos int64) {
	tx := txn.Of(ctx)
	if tx.Req == nil {
		ctx.Fail("std.set_ip_tos() is only valid on the client side")
		return
	}
	local := tx.Session.Local
	if local.Port() == 0 {
		return // a Unix socket
	}
	level, option := syscall.IPPROTO_IP, syscall.IP_TOS
	if !local.Addr().Unmap().Is4() {
		level, option = syscall.IPPROTO_IPV6, syscall.IPV6_TCLASS
	}
	endpoint.Control(tx.Session.Socket(), func(fd int) {
		if err := syscall.SetsockoptInt(fd, level, option, int(tos)); err != nil {
			tx.Log.Printf(txlog.VCLError, "std.set_ip_tos(%d): %v", tos, err)
		}
	})
}

func log(ctx vmod.Context, text string) { ctx.WriteLog(vmod.TagLog, text) }

func timestamp(ctx vmod.Context, label string) {
	tx := txn.Of(ctx)
	if label != "" && (tx.Req != nil || tx.Fetch != nil) {
		tx.Host.Timestamp(tx, label)
	}
}

// syslogSocket is where messages go. The zero value is the system's logger.
type syslogSocket struct {
	network, address string
}

// send connects for each message, so that a VCL holds no descriptor and a
// restarted logger loses nothing. Like syslog(3), it reports no failure.
func (s syslogSocket) send(_ vmod.Context, priority int64, text string) {
	const severityBits = 7
	severity := syslog.Priority(priority & severityBits)
	facility := syslog.Priority(priority &^ severityBits)
	if facility <= syslog.LOG_KERN || facility > syslog.LOG_LOCAL7 {
		facility = syslog.LOG_LOCAL0
	}
	w, err := syslog.Dial(s.network, s.address, facility|severity, "cached")
	if err != nil {
		return
	}
	defer w.Close()
	// A line break would let a client's text pose as a message of its own.
	_, _ = w.Write([]byte(strings.NewReplacer("\r", " ", "\n", " ").Replace(text)))
}
