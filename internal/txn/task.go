package txn

import (
	"errors"
	"time"

	"cached/cache"
	"cached/internal/base/arena"
	"cached/internal/invalidate"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/wire/http1"
)

// NotDurable is the reason given when the disk tier can record neither an
// invalidation nor its own failure.
const NotDurable = "Invalidated, but a restart may undo it"

// Task is what requests and fetches have in common: a context for VCL, a log, and
// a chain of timestamps. By itself it serves vcl_init and vcl_fini. It can be
// used again after End.
type Task struct {
	Context
	Env     *Env
	Stats   *stats.Shard
	Started time.Time
	// Fill is the right to fetch that a lookup gave. The task's own invalidations spare it.
	Fill *cache.Fill
	// Unsynced says that an invalidation could not be made durable.
	Unsynced bool
	// VCLFailure is why a subroutine has failed, if one has.
	VCLFailure string

	arena    arena.Arena
	log      txlog.Buffer
	xids     xidReserve
	batch    invalidate.Batch // of the subroutine under way
	followUp cache.FollowUp
}

// Begin readies the task for a transaction that started at the given time. The
// session is nil for vcl_init and vcl_fini.
func (t *Task) Begin(env *Env, host Host, session *Session, start time.Time) {
	t.Env, t.Host, t.Session, t.Started, t.Now = env, host, session, start, start
	t.batch, t.Unsynced, t.VCLFailure, t.Fill, t.Condition = invalidate.Batch{}, false, "", nil, nil
	t.Arena, t.Log, t.followUp = &t.arena, &t.log, cache.FollowUp{}
	t.Params, t.Server = env.Params.Values(), env.Server
	t.Trace = t.Params.Feature.Trace || !t.Params.Profile.TracesOnDemand && env.Log.Enabled(txlog.VCLTrace)
	if session != nil {
		t.Stats = session.Stats
	}
}

// End closes the transaction's log and lets go of all that it held.
func (t *Task) End() {
	t.ClearSlots()
	t.TakeFailure()
	t.Log.Text(txlog.End, "")
	t.Log.Flush()
	if t.VCL != nil {
		t.VCL.Release()
	}
	t.VCL, t.Session, t.Body, t.Return, t.RejectedBan, t.Dry = nil, nil, nil, Return{}, nil, nil
	t.Arena.Reset()
}

// NextXID returns a new transaction id.
func (t *Task) NextXID() uint32 {
	return t.xids.take(&t.Env.XIDs)
}

// Call runs one of the VCL's subroutines.
func (t *Task) Call(sub Sub) Action {
	t.Sub, t.Return = sub, Return{}
	t.Log.Text(txlog.VCLCall, sub.LogName())
	action := t.VCL.Call(sub, &t.Context)
	failure := t.TakeFailure()
	// No response may acknowledge an invalidation that a crash could undo.
	if err := t.Commit(); err != nil {
		t.Log.Printf(txlog.VCLError, "%s: %v", NotDurable, err)
		t.Unsynced, action, failure = true, ActionFail, NotDurable
	}
	t.Log.Text(txlog.VCLReturn, action.String())
	if action == ActionFail {
		t.Stats.Inc(stats.VCLFail)
		t.VCLFailure = failure
	}
	if t.Dry != nil {
		t.Dry.Steps = append(t.Dry.Steps, Step{sub, action, t.Return.By, failure})
	}
	return action
}

// ReturnedStatus is the status line that synth() or error() asked for.
func (t *Task) ReturnedStatus() StatusLine {
	ret := &t.Return
	if ret.HasReason {
		return StatusLine{ret.Status, ret.Reason}
	}
	return StandardStatus(ret.Status)
}

// Clock returns the time. Counting from the task's start reads one of the system's
// clocks, where time.Now reads two.
func (t *Task) Clock() time.Time { return t.Started.Add(time.Since(t.Started)) }

// Stamp logs a timestamp and makes it VCL's "now".
func (t *Task) Stamp(label string, now time.Time) {
	t.Log.Timestamp(label, now, t.Started, t.Now)
	t.Now = now
}

// Relation logs a Begin or Link record, which tie transactions into a tree.
func (t *Task) Relation(tag txlog.Tag, kind string, other uint32, why string) {
	t.Log.Record(tag).Word(kind).Int(int64(other)).Word(why).End()
}

// ContinueAs ends the transaction's log and goes on under a new id.
func (t *Task) ContinueAs(id txlog.ID, kind, why string) {
	previous := t.Log.ID().XID()
	t.Relation(txlog.Link, kind, id.XID(), why)
	t.Log.Text(txlog.End, "")
	t.Log.Flush()
	t.Log.Start(t.Env.Log, id)
	t.Relation(txlog.Begin, kind, previous, why)
	t.Stamp("Start", t.Now)
}

// LogTraffic logs the bytes of two messages: header, body and total of each.
func (t *Task) LogTraffic(tag txlog.Tag, first, second Traffic) {
	t.Log.Record(tag).
		Int(first.Header).Int(first.Body).Int(first.Header + first.Body).
		Int(second.Header).Int(second.Body).Int(second.Header + second.Body).End()
}

// LogGarbage logs a head that could not be accepted.
func (t *Task) LogGarbage(bad *http1.Error) {
	if bad.Kind != http1.Junk && bad.Text != "" {
		t.Log.Text(txlog.BogoHeader, bad.Text)
	}
	if bad.Garbage != "" {
		t.Log.Text(txlog.HTTPGarbage, bad.Garbage)
	}
}

// StartGenerated starts a response that the proxy makes up itself.
func (t *Task) StartGenerated(m *Message, family txlog.Family, status StatusLine, now time.Time) {
	m.Start(t.Log, family)
	m.SetProto("HTTP/1.1")
	m.SetStatusLine(status.Code, status.Reason)
	m.AddHeader("Date", t.Date(now))
	m.AddHeader("Server", "Varnish")
}

// Date returns an HTTP date.
func (t *Task) Date(now time.Time) string {
	return t.Arena.End(http1.AppendDate(t.Arena.Begin(), now))
}

// Traffic counts the bytes of one message.
type Traffic struct {
	Header, Body int64
}

// StatusLine is what vcl_synth or vcl_backend_error starts from.
type StatusLine struct {
	Code   int
	Reason string
}

// StandardStatus returns a code with its usual reason.
func StandardStatus(code int) StatusLine {
	return StatusLine{code, http1.StatusText(code % 1000)}
}

// Host is what a VCL may ask of the proxy that runs it.
type Host interface {
	// Invalidate puts op in force, and returns once a ban that counts has counted.
	// It becomes durable when the subroutine ends.
	Invalidate(op invalidate.Op) (cache.Count, error)
	// FollowUp returns the hold and the refill that the transaction's invalidations get, for VCL to change.
	FollowUp() *cache.FollowUp
	// TestBan works out what a ban would remove.
	TestBan(text string) (cache.Preview, error)
	// FindStore returns the store with that name, or nil.
	FindStore(name string) *cache.Store
	// CacheRequestBody reads the whole request body into memory, so that it
	// can be sent more than once. It returns the length, or -1 on failure.
	CacheRequestBody(ctx *Context, limit int64) int64
	// Rollback restores req, or bereq on the backend side, to how it arrived.
	Rollback(ctx *Context)
	// Timestamp logs a Timestamp record.
	Timestamp(ctx *Context, label string)
	// Filters returns the filters that the body would go through as things
	// stand: resp.filters, or beresp.filters on the backend side.
	Filters(ctx *Context) string
}

// errFailed refuses an invalidation whose argument may be half built, and match far too much.
var errFailed = errors.New("the transaction has failed")

// Invalidate implements Host.
func (t *Task) Invalidate(op invalidate.Op) (cache.Count, error) {
	if t.Failed() {
		return cache.Count{}, errFailed
	}
	op.Hold, op.Refill = t.followUp.Hold, t.followUp.Refill
	who := t.Sub.String()
	if t.VCL != nil {
		who = t.VCL.Name() + " " + who
	}
	if t.Session != nil {
		who += " for " + t.Session.ClientIP
		switch t.Session.Purpose {
		case ForAudit: // which changes nothing
			return cache.Count{}, nil
		case ForRefresh: // Two pages that purge each other would be refilled for ever.
			op.Refill = false
		case ForClient:
		}
	}
	if op.Kind == invalidate.Purge || op.Kind == invalidate.PurgeSoft {
		op.Key, op.Target = t.Req.Hash, t.Req.Header.Value("Host")+t.Req.URL
	}
	if t.Dry != nil {
		return t.rehearse(op)
	}
	t.batch = t.Env.Invalidator.Begin(cache.Source{Who: who, Issuer: t.Fill})
	var count cache.Count
	var err error
	if damage := t.Env.OnDamage.Run("an invalidation", func() { count, err = t.batch.Do(t.Env.Alive, op) }); damage != nil {
		t.batch = invalidate.Batch{} // A commit could wait for ever on the damaged cache.
		t.Fail("%v", damage)
		return count, damage
	}
	if err != nil && !errors.Is(err, invalidate.ErrUncounted) {
		t.RejectedBan = err
	}
	return count, err
}

// FollowUp implements Host.
func (t *Task) FollowUp() *cache.FollowUp { return &t.followUp }

// Commit makes the invalidations of a subroutine durable, all at once.
func (t *Task) Commit() error {
	batch := t.batch
	t.batch = invalidate.Batch{}
	return batch.Commit()
}

// TestBan implements Host.
func (t *Task) TestBan(text string) (cache.Preview, error) {
	return t.Env.Invalidator.Test(t.Env.Alive, invalidate.Op{Text: text})
}

// Ban is VCL's ban(). An expression that is not valid is logged and returned, and
// does not fail the transaction.
func (c *Context) Ban(text string, isSet bool) error {
	_, err := c.Host.Invalidate(invalidate.Op{Kind: invalidate.Ban, Text: text, Unset: !isSet})
	if err != nil && !c.Failed() {
		c.Log.Printf(txlog.VCLError, "ban(): %v", err)
	}
	return err
}

// FindStore implements Host.
func (t *Task) FindStore(name string) *cache.Store {
	for _, store := range t.Env.Stores {
		if store.Name() == name {
			return store
		}
	}
	if t.Env.Transient.Name() == name {
		return t.Env.Transient
	}
	return t.Env.StoreAliases[name]
}

// CacheRequestBody implements Host for a task that has no request.
func (t *Task) CacheRequestBody(*Context, int64) int64 {
	t.Log.Text(txlog.VCLError, "req.body can only be cached in vcl_recv{}")
	return -1
}

// Rollback implements Host for a task that has no request.
func (t *Task) Rollback(*Context) { t.Fail("Cannot rollback in %s {}", t.Sub) }

// Timestamp implements Host.
func (t *Task) Timestamp(_ *Context, label string) {
	if t.Session != nil {
		t.Stamp(label, time.Now())
	}
}

// Filters implements Host for a task that has no body.
func (*Task) Filters(*Context) string { return "" }
