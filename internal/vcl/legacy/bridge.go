package legacy

import (
	"fmt"
	"strings"

	"cached/internal/vcl/syntax"
)

// Before Varnish 4 one thread ran a request from vcl_recv to vcl_deliver. So
// vcl_fetch could change req, restart or raise an error, and vcl_error saw
// every failure with the client's request at hand. The backend side's own retry
// and vcl_backend_error do not stand in for that: a retry skips vcl_recv, where
// recipes choose another backend by req.restarts.
//
// The bridge brings control back to the client side instead:
//
//   - A failed fetch is abandoned, which takes the client to vcl_synth, the
//     lowered vcl_error, with a 503.
//   - An error or restart in vcl_fetch ends the fetch with an empty response that
//     is never served. Its headers say what to do next, and hold what vcl_fetch
//     changed in the request. vcl_deliver acts on them before any user code runs.
//
// The headers are removed from what clients and backends send, so neither can
// steer this.

const (
	nextHeader = "http.X-Legacy-Next"

	nextError   = "error"
	nextRestart = "restart"
)

// bridge collects what the program needs of the glue code.
type bridge struct {
	hasErrorSub bool
	leavesFetch bool

	changed   []*syntax.Name // the req variables that vcl_fetch sets or unsets
	isChanged names
}

func (b *bridge) noteChange(n *syntax.Name) {
	if name := nameKey(n); !b.isChanged[name] {
		b.isChanged[name] = true
		b.changed = append(b.changed, n)
	}
}

// leaveFetch ends vcl_fetch, and has the client side take the next step.
func (l *lowering) leaveFetch(at syntax.Node, next string, args ...syntax.Expr) []syntax.Stmt {
	l.bridge.leavesFetch = true
	return stmts(assign(at, "bereq."+nextHeader, text(at, next)), returning(at, "error", args...))
}

// buildBridge adds to the glue that runs before the user's subs, and returns
// the subs that run after them.
func (l *lowering) buildBridge() []syntax.Decl {
	b := &l.bridge
	if b.leavesFetch {
		l.buildHandover()
	}
	if b.hasErrorSub {
		return generated("sub vcl_backend_error { return (abandon); }")
	}
	return nil
}

func (l *lowering) buildHandover() {
	var pack, unpack strings.Builder
	for i, n := range l.bridge.changed {
		carrier := fmt.Sprintf("http.X-Legacy-Request-%d", i)
		field := strings.TrimPrefix(n.String(), n.Parts[0].Text+".")
		if strings.EqualFold(field, "request") {
			field = "method"
		}
		fmt.Fprintf(&pack, "\n\t\tif (bereq.%[1]s) { set beresp.%[2]s = bereq.%[1]s; }", field, carrier)
		if key(n.Parts[1]) == "http" {
			fmt.Fprintf(&unpack, "\n\t\tunset req.%s;", field)
		}
		fmt.Fprintf(&unpack, "\n\t\tif (resp.%[2]s) { set req.%[1]s = resp.%[2]s; }", field, carrier)
	}
	fmt.Fprintf(&l.glue, `
sub vcl_backend_fetch { unset bereq.%[1]s; }
sub vcl_backend_response { unset beresp.%[1]s; }
sub vcl_backend_error {
	if (bereq.%[1]s) {
		if (bereq.is_bgfetch) { return (abandon); }
		set beresp.%[1]s = bereq.%[1]s;%[2]s
		set beresp.ttl = 0s;
		set beresp.grace = 0s;
		set beresp.keep = 0s;
		set beresp.uncacheable = true;
		return (deliver);
	}
}
sub vcl_deliver {
	if (resp.%[1]s) {%[3]s
		if (resp.%[1]s == %[4]q) { return (restart); }
		return (synth(resp.status, resp.reason));
	}
}`, nextHeader, &pack, &unpack, nextRestart)
}
