package legacy

import "cached/internal/vcl/syntax"

const forwardedFor = "req.http.x-forwarded-for"

// set lowers an assignment. Several of them were really actions.
func (l *lowering) set(s *syntax.Set) []syntax.Stmt {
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
	case (target == "obj.ttl" || target == "obj.grace") && l.state == inError, target == "req.grace" && l.state == inFetch:
		return nil // had no effect: an error page was never stored, and the lookup is over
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
	case target == "req.backend" && l.state == inPipe:
		l.saw(varnish3)
		return stmts(assign(s, "bereq.backend", l.expr(s.Value)))
	}
	return stmts(l.plainSet(s))
}

func (l *lowering) plainSet(s *syntax.Set) *syntax.Set {
	return &syntax.Set{Span: s.Span, Target: l.target(s.Target, true), Op: s.Op, Value: l.expr(s.Value)}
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
