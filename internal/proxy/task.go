package proxy

import (
	"time"

	"cached/cache"
	"cached/internal/arena"
	"cached/internal/http1"
	"cached/internal/stats"
	"cached/internal/txlog"
	"cached/internal/txn"
)

// notDurable is the reason given when the disk tier can record neither an
// invalidation nor its own failure.
const notDurable = "Invalidated, but a restart may undo it"

// task is what requests and fetches have in common: a context for the policy,
// a log, and a chain of timestamps.
type task struct {
	host
	ctx   txn.Context
	arena arena.Arena
	log   txlog.Buffer
	stats *stats.Shard
	xids  xidReserve
	start time.Time

	invalidated bool // by the subroutine under way
	unsynced    bool // an invalidation could not be made durable
}

// begin readies a pooled task for a transaction that started at the given time.
func (t *task) begin(p *Proxy, counters *stats.Shard, session *txn.Session, start time.Time) {
	t.proxy, t.stats, t.start = p, counters, start
	t.invalidated, t.unsynced = false, false
	t.ctx.Now = start
	t.ctx.Arena, t.ctx.Log = &t.arena, &t.log
	t.ctx.Params = p.config.Params.Values()
	t.ctx.Server, t.ctx.Session = p.config.Server, session
}

// end closes the transaction's log and lets go of all that it held.
func (t *task) end() {
	t.ctx.ClearSlots()
	t.ctx.TakeFailure()
	t.log.Text(txlog.End, "")
	t.log.Flush()
	if t.ctx.Policy != nil {
		t.ctx.Policy.Release()
	}
	t.ctx.Policy, t.ctx.Session, t.ctx.Body, t.ctx.Return = nil, nil, nil, txn.Return{}
	t.ctx.RejectedBan = nil
	t.arena.Reset()
}

func (t *task) nextXID() uint32 {
	return t.xids.take(t.proxy.config.XIDs)
}

// call runs one of the policy's subroutines.
func (t *task) call(sub txn.Sub) txn.Action {
	t.ctx.Sub, t.ctx.Return = sub, txn.Return{}
	t.log.Text(txlog.VCLCall, sub.LogName())
	action := t.ctx.Policy.Call(sub, &t.ctx)
	t.ctx.TakeFailure()
	if t.invalidated && !t.syncInvalidations() {
		action = txn.ActionFail
	}
	t.log.Text(txlog.VCLReturn, action.String())
	if action == txn.ActionFail {
		t.stats.Inc(stats.VCLFail)
	}
	return action
}

// Source implements txn.Host. Whatever invalidates asks for one first.
func (t *task) Source(ctx *txn.Context) cache.Source {
	t.invalidated = true
	return t.host.Source(ctx)
}

// syncInvalidations makes a subroutine's invalidations durable, all at once,
// before any response can acknowledge them.
func (t *task) syncInvalidations() bool {
	err := t.Cache().Sync()
	if t.invalidated = false; err != nil {
		t.unsynced = true
		t.log.Printf(txlog.VCLError, "%s: %v", notDurable, err)
	}
	return err == nil
}

// returnedStatus is the status line that synth() or error() asked for.
func (t *task) returnedStatus() statusLine {
	ret := &t.ctx.Return
	if ret.HasReason {
		return statusLine{ret.Status, ret.Reason}
	}
	return standardStatus(ret.Status)
}

// stamp logs a timestamp and makes it VCL's "now".
func (t *task) stamp(label string, now time.Time) {
	t.log.Timestamp(label, now, t.start, t.ctx.Now)
	t.ctx.Now = now
}

// Timestamp implements txn.Host.
func (t *task) Timestamp(_ *txn.Context, label string) {
	t.stamp(label, time.Now())
}

// relation logs a Begin or Link record, which tie transactions into a tree.
func (t *task) relation(tag txlog.Tag, kind string, other uint32, why string) {
	t.log.Record(tag).Word(kind).Int(int64(other)).Word(why).End()
}

// continueAs ends the transaction's log and goes on under a new id.
func (t *task) continueAs(id txlog.ID, kind, why string) {
	previous := t.log.ID().XID()
	t.relation(txlog.Link, kind, id.XID(), why)
	t.log.Text(txlog.End, "")
	t.log.Flush()
	t.log.Start(t.proxy.config.Log, id)
	t.relation(txlog.Begin, kind, previous, why)
	t.stamp("Start", t.ctx.Now)
}

// logTraffic logs the bytes of two messages: header, body and total of each.
func (t *task) logTraffic(tag txlog.Tag, first, second traffic) {
	t.log.Record(tag).
		Int(first.header).Int(first.body).Int(first.header + first.body).
		Int(second.header).Int(second.body).Int(second.header + second.body).End()
}

// logGarbage logs a head that could not be accepted.
func (t *task) logGarbage(bad *http1.Error) {
	if bad.Kind != http1.Junk && bad.Text != "" {
		t.log.Text(txlog.BogoHeader, bad.Text)
	}
	if bad.Garbage != "" {
		t.log.Text(txlog.HTTPGarbage, bad.Garbage)
	}
}

// startGenerated starts a response that the proxy makes up itself.
func (t *task) startGenerated(m *txn.Message, family txlog.Family, status statusLine, now time.Time) {
	m.Start(&t.log, family)
	m.SetProto("HTTP/1.1")
	m.SetStatusLine(status.code, status.reason)
	m.AddHeader("Date", t.date(now))
	m.AddHeader("Server", "Varnish")
}

func (t *task) date(now time.Time) string {
	return t.arena.End(http1.AppendDate(t.arena.Begin(), now))
}

// traffic counts the bytes of one message.
type traffic struct {
	header, body int64
}

type statusLine struct {
	code   int
	reason string
}

func standardStatus(code int) statusLine {
	return statusLine{code, http1.StatusText(code % 1000)}
}
