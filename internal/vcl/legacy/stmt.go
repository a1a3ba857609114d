package legacy

import (
	"fmt"
	"net/http"
	"strings"

	"cached/internal/vcl/syntax"
)

func (l *lowering) block(b *syntax.Block) *syntax.Block {
	if b == nil {
		return nil
	}
	l.count(b)
	lowered := &syntax.Block{Span: b.Span}
	for _, s := range b.Stmts {
		l.count(s)
		lowered.Stmts = append(lowered.Stmts, l.stmt(s)...)
	}
	return lowered
}

// stmt returns the statements that stand for s, which may be none.
func (l *lowering) stmt(stmt syntax.Stmt) []syntax.Stmt {
	switch s := stmt.(type) {
	case *syntax.Block:
		return stmts(l.block(s))
	case *syntax.If:
		lowered := &syntax.If{Span: s.Span}
		for _, branch := range s.Branches {
			lowered.Branches = append(lowered.Branches, syntax.Branch{Cond: l.expr(branch.Cond), Body: l.block(branch.Body)})
		}
		lowered.Else = l.block(s.Else)
		return stmts(lowered)
	case *syntax.Set:
		return l.set(s)
	case *syntax.Unset:
		return l.unset(s)
	case *syntax.CallSub:
		if name := nameKey(s.Sub); l.subs[name] != nil {
			return stmts(&syntax.CallSub{Span: s.Span, Sub: variable(s.Sub, l.instanceOf(name))})
		}
	case *syntax.Return:
		if s.Action != nil && len(s.Args) == 0 {
			return l.action(s, *s.Action)
		}
		return stmts(&syntax.Return{Span: s.Span, Action: s.Action, Args: l.exprs(s.Args)})
	case *syntax.Do:
		if nameKey(s.Call.Fun) == "error" {
			return l.errorCall(s)
		}
		return stmts(l.do(s))
	case *syntax.Command:
		return l.command(s)
	}
	return stmts(stmt)
}

// action lowers "return (action);" and Varnish 2.0's bare "action;".
func (l *lowering) action(at syntax.Node, action syntax.Token) []syntax.Stmt {
	var lowered []syntax.Stmt
	switch name := key(action); {
	case name == "lookup" && l.state == inRecv:
		lowered = stmts(returning(at, "hash"))
	case name == "hash" && l.state == inHash:
		lowered = stmts(returning(at, "lookup"))
	case name == "pass" && l.state == inPass:
		lowered = stmts(returning(at, "fetch"))
	case name == "insert" && l.state == inFetch:
		lowered = stmts(returning(at, "deliver"))
	case name == "restart" && l.state == inFetch:
		lowered = l.leaveFetch(at, nextRestart, integer(at, http.StatusServiceUnavailable))
	case name == "pass" && l.state == inFetch:
		// Unlike hit_for_pass, it was used with no thought of beresp.ttl, and a
		// marker that is born expired makes requests queue for the backend.
		lowered = append(generatedStmts("if (beresp.ttl < 120s) { set beresp.ttl = 120s; }"), hitForPass(at))
	case name == "hit_for_pass":
		if l.state != inFetch {
			panic(refusal(action, "hit_for_pass outside vcl_fetch", "write return (pass(DURATION)) in vcl_backend_response"))
		}
		lowered = stmts(hitForPass(at))
	case name == "error" && !strings.HasPrefix(string(l.state), "vcl_backend_"):
		lowered = l.raise(at, nil)
	default:
		return stmts(&syntax.Return{Span: at.Pos(), Action: &action})
	}
	l.saw(varnish3)
	return lowered
}

func hitForPass(at syntax.Node) syntax.Stmt {
	return returning(at, "pass", variable(at, "beresp.ttl"))
}

// raise lowers "error STATUS REASON;", where both arguments are optional.
func (l *lowering) raise(at syntax.Node, args []syntax.Expr) []syntax.Stmt {
	args = l.exprs(args)
	if len(args) == 0 {
		args = []syntax.Expr{integer(at, http.StatusServiceUnavailable)}
	}
	switch l.state {
	case inFetch:
		return l.leaveFetch(at, nextError, args...)
	case inError:
		panic(refusal(at, "error inside vcl_error", "set resp.status and resp.reason in vcl_synth"))
	case "vcl_backend_fetch", "vcl_backend_response":
		return stmts(returning(at, "error", args...))
	}
	return stmts(returning(at, "synth", args...))
}

// errorCall lowers "error(STATUS, REASON);".
func (l *lowering) errorCall(s *syntax.Do) []syntax.Stmt {
	l.saw(varnish3)
	var args []syntax.Expr
	for _, arg := range s.Call.Args {
		args = append(args, arg.Value)
	}
	return l.raise(s, args)
}

func (l *lowering) command(s *syntax.Command) []syntax.Stmt {
	name := nameKey(s.Name)
	switch {
	case name == "error":
		l.saw(varnish3)
		return l.raise(s, s.Args)
	case name == "panic":
		panic(refusal(s, "panic", "write return (fail), which ends one request"))
	case len(s.Args) == 0:
		return l.bareCommand(s, name)
	case name == "synthetic":
		l.saw(varnish3)
		return stmts(do(s, "synthetic", l.expr(s.Args[0])))
	case name == "log":
		l.saw(varnish2)
		return stmts(do(s, l.module(s, "std")+".log", l.expr(s.Args[0])))
	case name == "remove" && nameKey(s.Args[0]) != "":
		l.saw(varnish3)
		return l.stmt(&syntax.Unset{Span: s.Span, Target: s.Args[0].(*syntax.Name)})
	}
	return stmts(s)
}

func (l *lowering) bareCommand(s *syntax.Command, name string) []syntax.Stmt {
	switch name {
	case "lookup", "pass", "pipe", "hash", "fetch", "deliver", "insert", "restart":
		l.saw(varnish2)
		return l.action(s, s.Name.Parts[0])
	case "esi":
		l.saw(varnish2)
		return stmts(assign(s, "beresp.do_esi", variable(s, "true")))
	case "purge":
		if l.state != inHit && l.state != inMiss {
			panic(refusal(s, "purge; outside vcl_hit and vcl_miss", "write return (purge) in vcl_recv"))
		}
		l.saw(varnish3)
		return stmts(do(s, l.module(s, "purge")+".hard"))
	case "rollback":
		l.saw(varnish3)
		message := "req"
		if l.state == inFetch {
			message = "bereq"
		}
		return stmts(do(s, l.module(s, "std")+".rollback", variable(s, message)))
	}
	return stmts(s)
}

// do lowers a call. Varnish 2 said purge for what later became ban.
func (l *lowering) do(s *syntax.Do) syntax.Stmt {
	name, args := nameKey(s.Call.Fun), s.Call.Args
	switch {
	case name == "purge_hash":
		panic(refusal(s, "purge_hash()", `write ban("req.http.host == ... && req.url ~ ...")`))
	case len(args) != 1:
	case name == "purge", name == "ban" && isCondition(args[0].Value):
		l.saw(varnish2)
		return do(s, "ban", l.banExpression(args[0].Value))
	case name == "purge_url":
		l.saw(varnish2)
		fallthrough
	case name == "ban_url":
		l.saw(varnish3)
		return do(s, "ban", binary(text(s, "req.url ~ "), syntax.Plus, l.expr(args[0].Value)))
	}
	return &syntax.Do{Span: s.Span, Call: l.call(s.Call)}
}

func isCondition(x syntax.Expr) bool {
	b, ok := x.(*syntax.Binary)
	return ok && (b.Op.Kind == syntax.And || b.Op.Kind.IsComparison())
}

// banExpression lowers the argument of purge(). That is a string, or conditions
// such as req.url ~ req.http.X-Pattern, whose left sides are not evaluated.
func (l *lowering) banExpression(x syntax.Expr) syntax.Expr {
	if !isCondition(x) {
		return l.expr(x)
	}
	b := x.(*syntax.Binary)
	if b.Op.Kind == syntax.And {
		return binary(binary(l.banExpression(b.X), syntax.Plus, text(b.Op, " && ")), syntax.Plus, l.banExpression(b.Y))
	}
	field, ok := b.X.(*syntax.Name)
	if !ok {
		panic(refusal(b, "this purge condition", `write ban("FIELD OPERATOR " + VALUE)`))
	}
	return binary(text(field, fmt.Sprintf("%v %s ", field, b.Op.Text)), syntax.Plus, l.expr(b.Y))
}

const forwardedFor = "req.http.x-forwarded-for"

// set lowers an assignment. Several of them were really actions.
func (l *lowering) set(s *syntax.Set) []syntax.Stmt {
	if header, ok := headerOf(s.Target, "obj"); ok && l.state == inHit && s.Op.Kind == syntax.Assign {
		return stmts(l.changeInHit(s, header, l.expr(s.Value)))
	}
	if l.isIdle(s) {
		return nil
	}
	switch target := nameKey(s.Target); {
	case target == "req.hash" && s.Op.Kind == syntax.AddAssign:
		l.saw(varnish2)
		return stmts(do(s, "hash_data", l.expr(s.Value)))
	case target == forwardedFor && l.state == inRecv && appendsClient(s.Value):
		return nil // done before vcl_recv by now, and must not happen twice
	case (target == "obj.cacheable" || target == "beresp.cacheable") && l.state == inFetch:
		l.saw(varnish2)
		return l.setCacheable(s)
	case (target == "obj.ttl" || target == "obj.grace") && l.state == inHit:
		l.saw(varnish3)
		return stmts(l.expire(s, target))
	case isTimeout(target) && (l.state == inMiss || l.state == inPass) && s.Op.Kind == syntax.Assign:
		l.saw(varnish3)
		return stmts(l.setTimeout(s))
	case target == "obj.status" && l.state == inError:
		// A new status now resets the reason, in which recipes carry the target
		// of a redirect. An empty one can no longer be set.
		lowered := generatedStmts("set resp.http.X-Legacy-Reason = resp.reason;")
		lowered = append(lowered, l.plainSet(s))
		return append(lowered, generatedStmts(`
			if (resp.http.X-Legacy-Reason != "") { set resp.reason = resp.http.X-Legacy-Reason; }
			unset resp.http.X-Legacy-Reason;`)...)
	case target == "beresp.storage" && l.state == inFetch:
		return stmts(assign(s, "beresp.storage_hint", l.expr(s.Value)))
	case target == "req.backend" && (l.state == inPipe || l.state == inFetch):
		l.saw(varnish3)
		return stmts(assign(s, "bereq.backend", l.expr(s.Value)))
	}
	return append(stmts(l.plainSet(s)), l.tellDeliver(s.Target, s.Value)...)
}

func (l *lowering) unset(s *syntax.Unset) []syntax.Stmt {
	if header, ok := headerOf(s.Target, "obj"); ok && l.state == inHit {
		return stmts(l.changeInHit(s, header, nil))
	}
	return append(stmts(&syntax.Unset{Span: s.Span, Target: l.target(s.Target)}), l.tellDeliver(s.Target, nil)...)
}

// isIdle reports whether an assignment has nothing to act on, and warns if it once had.
func (l *lowering) isIdle(s *syntax.Set) bool {
	switch target := nameKey(s.Target); target {
	case "obj.ttl", "obj.grace", "obj.keep":
		return l.state == inError // An error page was never stored.
	case "req.ttl", "req.grace":
		return l.state == inFetch // The lookup is over.
	case "beresp.saintmode":
		l.warnings.add(s.Target, "beresp.saintmode is ignored, so the backend may be asked for this page again at once. "+
			"The module saintmode has its successor.")
	case "obj.prefetch", "req.keep":
		l.warnings.add(s.Target, target+" is ignored. beresp.grace and beresp.keep say what becomes of an expired object.")
	default:
		return false
	}
	l.saw(varnish3)
	return true
}

func (l *lowering) plainSet(s *syntax.Set) *syntax.Set {
	return &syntax.Set{Span: s.Span, Target: l.target(s.Target), Op: s.Op, Value: l.expr(s.Value)}
}

// appendsClient recognises req.http.X-Forwarded-For + ", " + client.ip.
func appendsClient(x syntax.Expr) bool {
	outer, ok := x.(*syntax.Binary)
	if !ok || nameKey(outer.Y) != "client.ip" {
		return false
	}
	inner, ok := outer.X.(*syntax.Binary)
	if !ok || nameKey(inner.X) != forwardedFor {
		return false
	}
	_, ok = inner.Y.(*syntax.StringLit)
	return ok
}

func (l *lowering) setCacheable(s *syntax.Set) []syntax.Stmt {
	switch nameKey(s.Value) {
	case "true":
		return nil // the TTL alone decides
	case "false":
		return stmts(assign(s, "beresp.uncacheable", variable(s.Value, "true")))
	}
	panic(refusal(s.Value, "a computed value of cacheable", "set beresp.uncacheable"))
}

// expire lowers a change to the lifetime of the object that was hit, which is
// how Varnish 2 purged.
func (l *lowering) expire(s *syntax.Set, target string) syntax.Stmt {
	number, isNumber := s.Value.(*syntax.NumberLit)
	switch {
	case s.Op.Kind != syntax.Assign:
	case target == "obj.grace":
		return do(s, l.module(s, "purge")+".soft", variable(s, "obj.ttl"), l.expr(s.Value))
	case isNumber && number.Value <= 0:
		return do(s, l.module(s, "purge")+".hard")
	}
	panic(refusal(s, "this change to "+target, "import purge and call purge.soft(TTL, GRACE) in vcl_hit, or set beresp.ttl in vcl_backend_response"))
}
