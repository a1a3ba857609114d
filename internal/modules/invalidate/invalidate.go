// Package invalidate is the VCL module with the counterparts of the admin
// commands ban.now, ban.soft, ban.test and tag.purge. Each function returns a
// count, so that a purge request can be told what it did. hold and refill stand
// for the options of those commands.
//
// The only state is each transaction's outcome of its latest call.
package invalidate

import (
	"strings"

	"cached/internal/invalidate"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/vmod"
)

// failed is the count of a call that did not complete.
const failed = -1

// Module declares invalidate.
func Module() *vmod.Module {
	var m module
	expr := vmod.Text.Param("expr")
	return &vmod.Module{Name: "invalidate", Functions: []vmod.Function{
		vmod.Func1("ban_now", vmod.Int, expr, m.ban(invalidate.BanNow)),
		vmod.Func1("ban_soft", vmod.Int, expr, m.ban(invalidate.BanSoft)),
		vmod.Func1("ban_test", vmod.Int, expr, m.test),
		vmod.Func2("tag_purge", vmod.Int, vmod.Text.Param("tags"), vmod.Bool.Param("soft").Default(false), m.purgeTags),
		vmod.Proc1("hold", vmod.Duration.Param("duration"), hold),
		vmod.Proc1("refill", vmod.Bool.Param("enable").Default(true), func(ctx vmod.Context, enable bool) { txn.Of(ctx).Host.FollowUp().Refill = enable }),
		vmod.Func0("error", vmod.Text, func(ctx vmod.Context) string { return m.latest.Get(ctx).failure }),
		vmod.Func0("warning", vmod.Text, func(ctx vmod.Context) string { return m.latest.Get(ctx).warning }),
	}}
}

type module struct {
	latest vmod.Slot[outcome]
}

// outcome is what a call has to say besides its count.
type outcome struct {
	failure, warning string
}

// ban makes a function that waits until its ban has met every stored object.
// Only a stop cuts that short: a client that hangs up changes nothing.
func (m *module) ban(kind invalidate.Kind) func(vmod.Context, string) int64 {
	return func(ctx vmod.Context, text string) int64 {
		if ctx.Failed() {
			return failed
		}
		count, err := txn.Of(ctx).Host.Invalidate(invalidate.Op{Kind: kind, Text: text})
		if err != nil {
			return m.fail(ctx, string(kind), err)
		}
		*m.latest.Get(ctx) = outcome{warning: count.Note()}
		return count.Objects
	}
}

func (m *module) test(ctx vmod.Context, text string) int64 {
	const command = "ban.test"
	preview, err := txn.Of(ctx).Host.TestBan(text)
	if err != nil {
		return m.fail(ctx, command, err)
	}
	warnings := preview.Warnings
	if note := preview.Note(); note != "" {
		warnings = append(warnings, note)
	}
	*m.latest.Get(ctx) = outcome{warning: strings.Join(warnings, "; ")}
	return preview.Objects
}

func (m *module) purgeTags(ctx vmod.Context, tags string, soft bool) int64 {
	*m.latest.Get(ctx) = outcome{}
	return ctx.PurgeTags(tags, soft)
}

// hold fails the transaction for a bad duration, since most ways to invalidate could not report it later.
func hold(ctx vmod.Context, seconds float64) {
	length := txn.Duration(seconds)
	if err := invalidate.CheckHold(length); err != nil {
		ctx.Fail("invalidate.hold(): %v", err)
		return
	}
	txn.Of(ctx).Host.FollowUp().Hold = length
}

// fail leaves the transaction running, as ban() does, so that VCL can answer
// with the reason.
func (m *module) fail(ctx vmod.Context, command string, err error) int64 {
	*m.latest.Get(ctx) = outcome{failure: err.Error()}
	txn.Of(ctx).Log.Printf(txlog.VCLError, "invalidate.%s(): %v", strings.Replace(command, ".", "_", 1), err)
	return failed
}
