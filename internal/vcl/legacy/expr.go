package legacy

import (
	"net/url"
	"slices"
	"strings"

	"cached/internal/vcl/syntax"
)

func (l *lowering) exprs(list []syntax.Expr) []syntax.Expr {
	var lowered []syntax.Expr
	for _, x := range list {
		lowered = append(lowered, l.expr(x))
	}
	return lowered
}

func (l *lowering) expr(expr syntax.Expr) syntax.Expr {
	l.count(expr)
	switch x := expr.(type) {
	case *syntax.Name:
		return l.value(x)
	case *syntax.StringLit:
		return l.stringLit(x)
	case *syntax.Paren:
		return &syntax.Paren{Span: x.Span, X: l.expr(x.X)}
	case *syntax.Unary:
		return &syntax.Unary{Span: x.Span, Op: x.Op, X: l.expr(x.X)}
	case *syntax.Selector:
		return &syntax.Selector{Span: x.Span, X: l.expr(x.X), Name: x.Name}
	case *syntax.Call:
		return l.call(x)
	case *syntax.Binary:
		lowered := &syntax.Binary{Span: x.Span, Op: x.Op, X: l.expr(x.X), Y: l.expr(x.Y)}
		if x.Op.Kind == syntax.Juxtapose {
			l.saw(varnish2)
			lowered.Op = operator(x.Op, syntax.Plus)
			if !isText(x.X) {
				// Two numbers side by side were joined, not added.
				lowered.X = binary(text(x.X, ""), syntax.Plus, lowered.X)
			}
		}
		return lowered
	}
	return expr
}

// isText reports whether x is sure to be a string.
func isText(x syntax.Expr) bool {
	switch x := x.(type) {
	case *syntax.StringLit:
		return true
	case *syntax.Binary:
		return x.Op.Kind == syntax.Juxtapose
	}
	return false
}

func (l *lowering) call(c *syntax.Call) *syntax.Call {
	lowered := &syntax.Call{Span: c.Span, Fun: c.Fun}
	// A lone name is a function, even if a director has that name too.
	if name, ok := c.Fun.(*syntax.Name); !ok || len(name.Parts) > 1 {
		lowered.Fun = l.expr(c.Fun)
	}
	for _, arg := range c.Args {
		lowered.Args = append(lowered.Args, syntax.Arg{Name: arg.Name, Value: l.expr(arg.Value)})
	}
	return lowered
}

// stringLit decodes the %XX escapes that only Varnish 2 had, and only in plain
// quotes. A string with a stray % cannot have been meant that way.
func (l *lowering) stringLit(s *syntax.StringLit) syntax.Expr {
	if !strings.Contains(s.Value, "%") || s.Source() != `"`+s.Value+`"` {
		return s
	}
	decoded, err := url.PathUnescape(s.Value)
	if err != nil || strings.Contains(decoded, "\x00") {
		return s
	}
	l.sawPercent = true
	if l.decodePercent {
		return text(s, decoded)
	}
	return s
}

// value lowers a name that is read.
func (l *lowering) value(n *syntax.Name) syntax.Expr {
	name := nameKey(n)
	if object, ok := l.directors[name]; ok {
		return call(n, object+".backend")
	}
	var lowered syntax.Expr
	switch name {
	case "req.backend.healthy":
		lowered = call(n, l.module(n, "std")+".healthy", l.rename(variable(n, "req.backend")))
	case "client.port", "server.port", "beresp.backend.port":
		lowered = call(n, l.module(n, "std")+".port", variable(n, strings.TrimSuffix(name, "port")+"ip"))
	case "obj.cacheable", "beresp.cacheable":
		l.saw(varnish2)
		lowered = l.cacheable(n)
	default:
		if lowered = l.clientValue(n); lowered == nil {
			return l.rename(n)
		}
	}
	l.saw(varnish3)
	return lowered
}

func (l *lowering) cacheable(at syntax.Node) syntax.Expr {
	if l.state == inHit {
		return variable(at, "true")
	}
	not := func(name string) syntax.Expr {
		return &syntax.Unary{Span: at.Pos(), Op: operator(at, syntax.Not), X: variable(at, name)}
	}
	if l.state != inFetch {
		return &syntax.Paren{Span: at.Pos(), X: not("obj.uncacheable")}
	}
	zero := &syntax.NumberLit{Span: at.Pos(), Unit: new(ident(at, "s"))}
	lives := binary(variable(at, "beresp.ttl"), syntax.Greater, zero)
	return &syntax.Paren{Span: at.Pos(), X: binary(lives, syntax.And, not("beresp.uncacheable"))}
}

// target lowers a name that is set or unset.
func (l *lowering) target(n *syntax.Name) *syntax.Name {
	switch name := nameKey(n); {
	case strings.HasPrefix(name, "obj.") && l.state != inFetch && l.state != inError:
		panic(refusal(n, "a change to "+n.String(),
			"a stored object is read-only: set beresp.* in vcl_backend_response, or resp.* in vcl_deliver"))
	case strings.HasPrefix(name, "req.") && l.state == inFetch:
		l.bridge.noteChange(n)
	}
	return l.rename(n)
}

// rename gives a variable the name it has in the current state's successor.
func (l *lowering) rename(n *syntax.Name) *syntax.Name {
	if len(n.Parts) < 2 {
		return n
	}
	oldMessage, oldField := key(n.Parts[0]), key(n.Parts[1])
	if !slices.Contains([]string{"req", "bereq", "obj", "beresp", "resp"}, oldMessage) {
		return n
	}
	message := l.message(n, oldMessage, oldField)
	field := oldField
	switch {
	case field == "request":
		field = "method"
	case field == "response":
		field = "reason"
	case field == "backend" && message == "req":
		field = "backend_hint"
	case field == "grace" && message == "req":
		// It left with Varnish 4 and has come back, but marks an old program.
		l.saw(varnish3)
	case field == "lastuse":
		panic(refusal(n, n.String(), "use obj.age or obj.hits"))
	}
	if message == oldMessage && field == oldField {
		return n
	}
	l.saw(varnish3)
	parts := slices.Clone(n.Parts)
	parts[0].Text, parts[1].Text = message, field
	return &syntax.Name{Span: n.Span, Parts: parts}
}

// message returns the first part of a variable's new name.
func (l *lowering) message(n *syntax.Name, message, field string) string {
	onTheWire := slices.Contains([]string{"request", "method", "url", "proto", "http"}, field)
	switch {
	case message == "obj" && l.state == inError:
		return "resp"
	case message == "obj" && l.state == inFetch:
		if field == "hits" {
			panic(refusal(n, "obj.hits in vcl_fetch", "read it in vcl_deliver"))
		}
		return "beresp"
	case message == "req" && l.state == inFetch:
		if !onTheWire && field != "backend" && field != "xid" {
			panic(refusal(n, n.String()+" in vcl_fetch", "copy it to req.http.NAME in vcl_recv, and read bereq.http.NAME in vcl_backend_response"))
		}
		return "bereq"
	case message == "bereq" && (l.state == inMiss || l.state == inPass):
		// The backend request is now made from req after these subs have run.
		if !onTheWire {
			panic(refusal(n, n.String()+" in "+string(l.state), "use it in vcl_backend_fetch"))
		}
		return "req"
	}
	return message
}
