package txn

import (
	"slices"

	"cached/cache"
	"cached/internal/invalidate"
	"cached/internal/observe/txlog"
	"cached/vmod"
)

// Of returns the whole state behind the Context that a module is given. It is for
// the built-in modules that need more than package vmod offers.
func Of(ctx vmod.Context) *Context { return ctx.(*Context) }

// A LifetimeHost is the Host of a fetch.
type LifetimeHost interface {
	// RecomputeLifetime takes the TTL, grace and keep afresh from beresp as it stands.
	RecomputeLifetime()
}

// The types that only built-in modules can take.
const (
	HeaderType  vmod.Type[HeaderRef] = "HEADER"
	MessageType vmod.Type[*Message]  = "HTTP"
	JoinedType  vmod.Type[Joined]    = "STRING"
)

// Joined is a STRING that may have been written a + b + ...
type Joined struct {
	Text string
	// First computes a alone. Some of Varnish's error messages quote only that much.
	First func(vmod.Context) string
}

// In implements vmod.Context.
func (c *Context) In(subs vmod.Subs) bool { return c.Sub.In(subs) }

var moduleTags = [...]txlog.Tag{vmod.TagLog: txlog.VCLLog, vmod.TagError: txlog.VCLError, vmod.TagDebug: txlog.Debug}

// WriteLog implements vmod.Context.
func (c *Context) WriteLog(tag vmod.Tag, text string) { c.Log.Text(moduleTags[tag], text) }

// Logs implements vmod.Context.
func (c *Context) Logs(tag vmod.Tag) bool { return c.Log.Enabled(moduleTags[tag]) }

// Buffer implements vmod.Context.
func (c *Context) Buffer() []byte { return c.Arena.Begin() }

// Text implements vmod.Context.
func (c *Context) Text(buffer []byte) string { return c.Arena.End(buffer) }

// PurgeTags implements vmod.Context.
func (c *Context) PurgeTags(tags string, soft bool) int64 {
	if tags == "" {
		return 0 // VCL often calls both forms, each with a header that may be missing.
	}
	op := invalidate.Op{Kind: invalidate.TagPurge, Words: []string{tags}}
	if soft {
		op.Kind = invalidate.TagPurgeSoft
	}
	count, _ := c.Host.Invalidate(op) // A rejection is on record, and fails a synthetic 200.
	return count.Objects
}

// slot is one piece of a module's state.
type slot struct {
	key, value any
}

// State implements vmod.Context.
func (c *Context) State(key any) any {
	for _, s := range slices.Backward(c.slots) {
		if s.key == key {
			return s.value
		}
	}
	if c.lender != nil {
		return c.lender.State(key)
	}
	return nil
}

// BorrowState lets modules find what they have left in another context, which must
// outlast this one and wait for it.
func (c *Context) BorrowState(lender *Context) { c.lender = lender }

// SetState implements vmod.Context.
func (c *Context) SetState(key, value any) { c.slots = append(c.slots, slot{key, value}) }

// ClearSlots drops the state of every module, at a rollback and at the end.
func (c *Context) ClearSlots() {
	for _, s := range c.slots {
		if state, ok := s.value.(vmod.Finisher); ok {
			state.Finish(c)
		}
	}
	clear(c.slots)
	c.slots, c.lender = c.slots[:0], nil
}

// Owner says whose header a HeaderRef names.
type Owner uint8

// The things that have headers.
const (
	OwnerReq Owner = iota
	OwnerReqTop
	OwnerBereq
	OwnerBeresp
	OwnerResp
	OwnerObj
	OwnerObjStale
	numOwners
)

// HeaderRef is a header as a place, such as req.http.Cookie.
type HeaderRef struct {
	Owner Owner
	Name  string
}

// Object returns the stored object that has the header, if Message returns nil.
func (h HeaderRef) Object(ctx *Context) *cache.Object {
	if h.Owner == OwnerObjStale {
		return ctx.Fetch.Stale
	}
	if ctx.Req == nil {
		return nil
	}
	return ctx.Req.Object
}

// IsStored reports whether the header is that of an object, and not of a message.
func (h HeaderRef) IsStored() bool { return h.Owner == OwnerObj || h.Owner == OwnerObjStale }

// Message returns the message that has the header. It is nil for an object, whose
// headers cannot change.
func (h HeaderRef) Message(ctx *Context) *Message {
	switch h.Owner {
	case OwnerReq:
		return &ctx.Req.Message
	case OwnerReqTop:
		return &ctx.Req.Top.Message
	case OwnerBereq:
		return &ctx.Fetch.Bereq
	case OwnerBeresp:
		return &ctx.Fetch.Beresp
	case OwnerResp:
		return &ctx.Req.Resp
	default:
		return nil
	}
}
