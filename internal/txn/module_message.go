package txn

import (
	"slices"
	"strings"

	"cached/internal/wire/header"
	"cached/internal/wire/http1"
	"cached/vmod"
)

// minLineLimit is how many lines modules may give a message, unless http_max_hdr allows more.
// Without a bound, thirty statements that each copy a header onto itself would exhaust the machine.
const minLineLimit = 4096

// messageView implements vmod.Message. A Context has one for each owner, so that
// handing one to a module allocates nothing.
type messageView struct {
	ctx   *Context
	owner Owner
}

// View returns the message of an owner as modules see it.
func (c *Context) View(owner Owner) vmod.Message {
	c.views[owner] = messageView{c, owner}
	return &c.views[owner]
}

// ViewOf returns the value of req, resp, bereq or beresp as modules see it.
func (c *Context) ViewOf(m *Message) vmod.Message {
	switch {
	case c.Fetch != nil && m == &c.Fetch.Bereq:
		return c.View(OwnerBereq)
	case c.Fetch != nil && m == &c.Fetch.Beresp:
		return c.View(OwnerBeresp)
	case m == &c.Req.Resp:
		return c.View(OwnerResp)
	case m == &c.Req.Message:
		return c.View(OwnerReq)
	}
	return c.View(OwnerReqTop)
}

// RefOf is the place of a header that a module has named. It fails if that is in no message.
func (c *Context) RefOf(h vmod.HeaderRef) HeaderRef {
	if view, ok := h.Message.(*messageView); ok {
		return HeaderRef{view.owner, h.Name}
	}
	c.Fail("A module returned a header of no message")
	return HeaderRef{Owner: OwnerObj}
}

// Request implements vmod.Context.
func (c *Context) Request() vmod.Message {
	switch {
	case c.Fetch != nil:
		return c.View(OwnerBereq)
	case c.Req != nil:
		return c.View(OwnerReq)
	}
	return nil
}

// Response implements vmod.Context.
func (c *Context) Response() vmod.Message {
	switch {
	case c.In(vmod.BackendSubs &^ vmod.SubBackendFetch):
		return c.View(OwnerBeresp)
	case c.In(vmod.SubDeliver | vmod.SubSynth):
		return c.View(OwnerResp)
	}
	return nil
}

// head returns the message. That of a stored object is a copy, made once for each transaction
// and object.
func (v *messageView) head() *Message {
	ref := HeaderRef{Owner: v.owner}
	if m := ref.Message(v.ctx); m != nil {
		return m
	}
	object := ref.Object(v.ctx)
	m, _ := v.ctx.State(object).(*Message)
	if m == nil {
		m = new(Message)
		if object != nil {
			m.Status = object.Status()
			for name, value := range object.Fields() {
				m.Header.Add(name, value)
			}
		}
		v.ctx.SetState(object, m)
	}
	return m
}

func (v *messageView) Method() string { return v.head().Method }
func (v *messageView) URL() string    { return v.head().URL }
func (v *messageView) Status() int    { return v.head().Status }
func (v *messageView) Len() int       { return len(v.head().Header) }

func (v *messageView) Get(name string) (s vmod.Str) {
	s.Text, s.IsSet = v.head().Header.Get(name)
	return s
}

func (v *messageView) Line(i int) (name, value string) {
	f := v.head().Header[i]
	return f.Name, f.Value
}

// mayChange reports whether the lines with that name can be changed, and fails if not.
func (v *messageView) mayChange(name string) bool {
	switch {
	case v.owner == OwnerReqTop || (HeaderRef{Owner: v.owner}).Message(v.ctx) == nil:
		v.ctx.Fail("Header %s is read only here", name)
	case header.EqualFold(name, "Content-Length"), header.EqualFold(name, "Transfer-Encoding"):
		v.ctx.Fail("Header %s cannot be changed by a module", name)
	}
	return !v.ctx.Failed()
}

// mayWrite is mayChange for a new line.
func (v *messageView) mayWrite(name, value string) bool {
	switch {
	case !header.IsToken(name), http1.HasControl(value):
		v.ctx.Fail("Bad header %s: %s", name, value)
	case len(name)+len(value) > vmod.MaxStringBytes:
		v.ctx.Fail("Workspace overflow: a header is longer than %d bytes", vmod.MaxStringBytes)
	}
	return v.mayChange(name)
}

func (v *messageView) Add(name, value string) {
	if limit := max(v.ctx.Params.HTTPMaxHdr, minLineLimit); v.Len() >= limit {
		v.ctx.Fail("Workspace overflow: a message has more than %d header lines", limit)
	}
	if v.mayWrite(name, value) {
		v.head().AddHeader(name, strings.TrimLeft(value, " \t"))
	}
}

func (v *messageView) Set(name, value string) {
	if v.mayWrite(name, value) {
		v.head().UnsetHeader(name)
		v.Add(name, value)
	}
}

func (v *messageView) Unset(name string) {
	if v.mayChange(name) {
		v.head().UnsetHeader(name)
	}
}

func (v *messageView) ReplaceLine(i int, name, value string) {
	m := v.head()
	if f := &m.Header[i]; v.mayChange(f.Name) && v.mayWrite(name, value) {
		m.log.Header(m.family.Unset(), f.Name, f.Value)
		f.Name, f.Value = name, strings.TrimLeft(value, " \t")
		m.log.Header(m.family.Header(), f.Name, f.Value)
	}
}

func (v *messageView) RemoveLine(i int) {
	m := v.head()
	if f := m.Header[i]; v.mayChange(f.Name) {
		m.log.Header(m.family.Unset(), f.Name, f.Value)
		m.Header = slices.Delete(m.Header, i, i+1)
	}
}
