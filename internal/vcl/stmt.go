package vcl

import (
	"fmt"
	"slices"
	"time"

	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/vcl/check"
	"cached/internal/vcl/syntax"
	"cached/internal/wire/http1"
	"cached/vmod"
)

// Limits on what statements add up to.
const (
	maxBodyBytes = 64 << 20 // a synthetic body
)

// statement runs and returns txn.Continue, or the action that ends the subroutine.
type statement func(*txn.Context) txn.Action

// leaveSub is the action of a bare "return". It goes no further than the call.
const leaveSub = txn.Action(txn.NumActions)

// compiler turns a checked tree into closures.
type compiler struct {
	name      string // of the VCL
	checked   *check.Program
	host      txn.Host
	variables []variable

	backends map[*check.Backend]vmod.Director // without the ones that are "none"
	objects  map[*check.Object]*any           // each holds nil until "new" has run
	acls     *aclSet
	subs     map[*check.Sub]statement
	// passesSub says that the statement being compiled gives a subroutine to a module.
	passesSub bool
}

func newCompiler(checked *check.Program, acls *aclSet, host txn.Host) *compiler {
	c := &compiler{
		checked: checked, host: host, variables: variables(),
		backends: map[*check.Backend]vmod.Director{},
		objects:  map[*check.Object]*any{},
		acls:     acls,
		subs:     map[*check.Sub]statement{},
	}
	for _, object := range checked.Objects {
		c.objects[object] = new(any)
	}
	return c
}

func (c *compiler) sub(sub *check.Sub) statement {
	if c.subs[sub] == nil {
		body := c.block(sub.Body)
		c.subs[sub] = func(ctx *txn.Context) txn.Action {
			if action := body.run(ctx); action != leaveSub {
				return action
			}
			return txn.Continue
		}
	}
	return c.subs[sub]
}

// block is statements in a row. Its trace points stand apart, so that they cost nothing until they are wanted.
type block struct {
	stmts  []statement
	points []tracePoint
	vcl    string
}

type tracePoint struct {
	*check.TracePoint
	before int // an index of stmts, or their number
}

func (c *compiler) block(stmts []check.Stmt) *block {
	b := &block{vcl: c.name}
	for _, s := range stmts {
		if point, ok := s.(*check.TracePoint); ok {
			b.points = append(b.points, tracePoint{point, len(b.stmts)})
		} else if call, ok := s.(*check.CallSub); !ok || !doesNothing(call.Sub) {
			b.stmts = append(b.stmts, c.stmtThatMayPassSub(s))
		}
	}
	return b
}

// doesNothing holds for most of the built-in VCL's hooks, whose calls are then left out.
func doesNothing(sub *check.Sub) bool {
	return !slices.ContainsFunc(sub.Body, func(s check.Stmt) bool {
		_, isPoint := s.(*check.TracePoint)
		return !isPoint
	})
}

func (b *block) run(ctx *txn.Context) txn.Action {
	for i, s := range b.stmts {
		if ctx.Trace {
			b.trace(ctx, i)
		}
		if action := s(ctx); action != txn.Continue {
			return action
		}
		if ctx.Failed() {
			return txn.ActionFail
		}
	}
	if ctx.Trace {
		b.trace(ctx, len(b.stmts))
	}
	return txn.Continue
}

func (b *block) trace(ctx *txn.Context, before int) {
	i, _ := slices.BinarySearchFunc(b.points, before, func(p tracePoint, before int) int { return p.before - before })
	for ; i < len(b.points) && b.points[i].before == before; i++ {
		p := b.points[i]
		ctx.Log.Printf(txlog.VCLTrace, "%s %d %d.%d.%d", b.vcl, p.Number, p.Source, p.Line, p.At.Column())
	}
}

// effect makes a statement of something that never ends the subroutine.
func effect(run func(*txn.Context)) statement {
	return func(ctx *txn.Context) txn.Action {
		run(ctx)
		return txn.Continue
	}
}

func (c *compiler) stmt(s check.Stmt) statement {
	switch s := s.(type) {
	case *check.If:
		return c.ifStmt(s)
	case *check.Set:
		return c.set(s)
	case *check.Unset:
		return effect(c.variables[s.Variable].unset)
	case *check.SetHeader:
		return c.setHeader(s.Header, s.Value)
	case *check.UnsetHeader:
		return unsetHeader(s.Header)
	case *check.SetBody:
		return c.setBody(s)
	case *check.Synthetic:
		return writeBody(c.parts(s.Value), true, "(null)")
	case *check.HashData:
		return hashData(c.parts(s.Value))
	case *check.Ban:
		text := compileAs[vmod.Str](c, s.Value)
		return effect(func(ctx *txn.Context) {
			ban := text(ctx)
			_ = ctx.Ban(ban.Text, ban.IsSet) // It has logged the error, and ban() has no result.
		})
	case *check.CallSub:
		return c.sub(s.Sub)
	case *check.Return:
		return c.returnStmt(s)
	case *check.New:
		return effect(c.bind(s.Constructor).effect())
	case *check.Do:
		return effect(c.expr(s.X).effect())
	}
	panic(fmt.Sprintf("vcl: no code for statement %T", s))
}

func (c *compiler) set(s *check.Set) statement {
	v := &c.variables[s.Variable]
	assign := v.assign(c.expr(s.Value))
	if v.Name != "beresp.ttl" && v.Name != "beresp.uncacheable" {
		return assign
	}
	at := placeOf(s.At)
	return func(ctx *txn.Context) txn.Action {
		f := ctx.Fetch
		settled := f.Uncacheable
		action := assign(ctx)
		switch refuses := f.Uncacheable || f.Born.Add(txn.Duration(f.TTL)).Sub(ctx.Now) < time.Millisecond; {
		case settled:
		case refuses && f.Refused.Statement == nil:
			f.Refused = txn.Decision{Statement: at, Condition: ctx.Condition}
		case !refuses && s.At.File.Name != txn.BuiltinFile: // The built-in VCL sets only a marker's TTL.
			f.Refused = txn.Decision{}
		}
		return action
	}
}

func placeOf(s syntax.Span) *txn.Place {
	if s.File == nil {
		return nil
	}
	return &txn.Place{File: s.File.Name, Source: s.File.Text, Start: s.Start, End: s.End}
}

func (c *compiler) ifStmt(s *check.If) statement {
	type branch struct {
		cond expr[bool]
		body *block
		at   *txn.Place
	}
	branches := make([]branch, len(s.Branches))
	for i, b := range s.Branches {
		branches[i] = branch{compileAs[bool](c, b.Cond), c.block(b.Body), placeOf(b.At)}
	}
	otherwise := c.block(s.Else)
	return func(ctx *txn.Context) txn.Action {
		for i := range branches {
			holds := branches[i].cond(ctx)
			if ctx.Failed() {
				return txn.ActionFail
			}
			if holds {
				outer := ctx.Condition
				ctx.Condition = branches[i].at
				action := branches[i].body.run(ctx)
				ctx.Condition = outer
				return action
			}
		}
		return otherwise.run(ctx)
	}
}

func (c *compiler) setHeader(ref txn.HeaderRef, value check.Expr) statement {
	if text, ok := literal(value); ok && !http1.HasControl(text) {
		text = trimLeft(text)
		return func(ctx *txn.Context) txn.Action {
			ref.Message(ctx).SetHeader(ref.Name, text)
			return txn.Continue
		}
	}
	compute := c.text(value)
	return func(ctx *txn.Context) txn.Action {
		text := trimLeft(compute(ctx))
		if ctx.Params.Feature.ValidateHeaders && http1.HasControl(text) {
			ctx.Fail("Bad header %s: %s", ref.Name, text)
		}
		if !ctx.Failed() {
			ref.Message(ctx).SetHeader(ref.Name, text)
		}
		return txn.Continue
	}
}

// trimLeft removes the blanks after the colon, which are no part of a value.
func trimLeft(text string) string {
	for text != "" && (text[0] == ' ' || text[0] == '\t') {
		text = text[1:]
	}
	return text
}

func unsetHeader(ref txn.HeaderRef) statement {
	return func(ctx *txn.Context) txn.Action {
		ref.Message(ctx).UnsetHeader(ref.Name)
		return txn.Continue
	}
}

func (c *compiler) setBody(s *check.SetBody) statement {
	if s.Value.Kind() == check.KindString {
		return writeBody(c.parts(s.Value), s.Append, "")
	}
	blob := compileAs[[]byte](c, s.Value)
	return effect(func(ctx *txn.Context) {
		if !s.Append {
			ctx.Body = ctx.Body[:0]
		}
		appendBody(ctx, blob(ctx))
	})
}

// writeBody copies the parts straight to the body, each unset one as ifUnset.
func writeBody(parts []expr[vmod.Str], keep bool, ifUnset string) statement {
	return effect(func(ctx *txn.Context) {
		if !keep {
			ctx.Body = ctx.Body[:0]
		}
		for _, part := range parts {
			if s := part(ctx); s.IsSet {
				appendBody(ctx, s.Text)
			} else {
				appendBody(ctx, ifUnset)
			}
		}
	})
}

func appendBody[T string | []byte](ctx *txn.Context, data T) {
	if len(ctx.Body)+len(data) > maxBodyBytes {
		ctx.Fail("Workspace overflow: the synthetic body is longer than %d bytes", maxBodyBytes)
		return
	}
	ctx.Body = append(ctx.Body, data...)
}

func hashData(parts []expr[vmod.Str]) statement {
	hashed := make([]expr[string], len(parts))
	for i, part := range parts {
		hashed[i] = func(ctx *txn.Context) string {
			s := part(ctx)
			if !s.IsSet {
				return "\x00" // so that unset and empty make different keys
			}
			ctx.Log.Text(txlog.Hash, s.Text)
			return s.Text
		}
	}
	compute := join(hashed)
	return func(ctx *txn.Context) txn.Action {
		if text := compute(ctx); len(ctx.Req.HashInput)+len(text) < txn.MaxHashBytes {
			ctx.Req.HashData(text)
		} else {
			ctx.Fail("Workspace overflow: hash_data() was given more than %d bytes", txn.MaxHashBytes)
		}
		return txn.Continue
	}
}

func (c *compiler) returnStmt(r *check.Return) statement {
	if r.Action == txn.Continue {
		return func(*txn.Context) txn.Action { return leaveSub }
	}
	action, prepare, at := r.Action, c.returnArguments(r), placeOf(r.At)
	return func(ctx *txn.Context) txn.Action {
		if prepare != nil {
			prepare(ctx)
		}
		ctx.Return.By = txn.Decision{Statement: at, Condition: ctx.Condition}
		return action
	}
}

// returnArguments returns what hands an action's arguments to the proxy, if it has any.
func (c *compiler) returnArguments(r *check.Return) func(*txn.Context) {
	switch {
	case r.Status != nil:
		status, reason := compileAs[int64](c, r.Status), always(vmod.Str{})
		if r.Text != nil {
			reason = compileAs[vmod.Str](c, r.Text)
		}
		what := fmt.Sprintf("return(%v()) status code", r.Action)
		return func(ctx *txn.Context) {
			if status, reason := status(ctx), reason(ctx); checkStatus(ctx, what, status) {
				ctx.Return = txn.Return{Status: int(status), Reason: reason.Text, HasReason: reason.IsSet}
			}
		}
	case r.Action == txn.ActionFail:
		cause := always("")
		if r.Text != nil {
			cause = c.text(r.Text)
		}
		return func(ctx *txn.Context) {
			if cause := cause(ctx); cause != "" {
				ctx.Fail("%s", cause)
			}
			ctx.Fail("Failed from VCL")
		}
	case r.TTL != nil:
		ttl := compileAs[float64](c, r.TTL)
		return func(ctx *txn.Context) {
			ctx.Return.PassFor = ttl(ctx)
			if ctx.Sub != txn.SubBackendResponse {
				ctx.Log.Text(txlog.Error, "Note: Ignoring DURATION argument to return(pass);")
			}
		}
	case r.Action == txn.ActionPass:
		return func(ctx *txn.Context) {
			if ctx.Sub == txn.SubBackendResponse {
				ctx.Return.PassFor = ctx.Fetch.TTL
			}
		}
	case r.Action == txn.ActionVCL:
		return func(ctx *txn.Context) { ctx.Return.Label = r.Label }
	}
	return nil
}

// checkStatus fails unless status is one that can be sent once its thousands,
// which are for VCL's own use, are dropped.
func checkStatus(ctx *txn.Context, what string, status int64) bool {
	switch {
	case status < 0:
		ctx.Fail("%s (%d) is negative", what, status)
	case status > 65535:
		ctx.Fail("%s (%d) > 65535", what, status)
	case status%1000 < 100:
		ctx.Fail("illegal %s (%d) (..0##)", what, status)
	}
	return !ctx.Failed()
}
