package legacy

import (
	"fmt"
	"slices"
	"strings"

	"cached/internal/vcl/syntax"
)

// Old code could read and change in one step what now belongs to another. Such a
// value travels in a header, which is first removed from what a client or a backend sent.

// clientValue is a variable of the request that vcl_fetch may read.
type clientValue struct {
	name, header string
	// Only if isWorthSending holds does a backend see the header, which then has the value of text.
	isWorthSending, text string
	// read is the expression for the variable, given the name of std and the header.
	read string
}

var clientValues = []clientValue{
	{"req.restarts", "X-Legacy-Restarts", "req.restarts > 0", "req.restarts", "%s.integer(%s, 0)"},
	{"req.esi_level", "X-Legacy-ESI-Level", "req.esi_level > 0", "req.esi_level", "%s.integer(%s, 0)"},
	{"req.can_gzip", "X-Legacy-No-Gzip", "!req.can_gzip", "1", "(%s.integer(%s, 0) == 0)"},
	{"req.grace", "X-Legacy-Grace", "req.grace >= 0s", `req.grace + "s"`, "%s.duration(%s, 10s)"},
}

// carried holds what a program needs to have carried.
type carried struct {
	clientValues []clientValue
	timeouts     []string
	// fromHit are the headers of obj that vcl_hit changes, and fromFetch those of req that vcl_fetch does.
	fromHit, fromFetch []string
	readInDeliver      names
}

// readInDeliver returns the variables whose values vcl_deliver may use.
func readInDeliver(t *syntax.Tree) names {
	read := names{}
	var target *syntax.Name
	inspectFrom(t, string(inDeliver), func(n syntax.Node) {
		switch n := n.(type) {
		case *syntax.Set:
			target = n.Target
		case *syntax.Unset:
			target = n.Target
		case *syntax.Command:
			if nameKey(n.Name) == "remove" && len(n.Args) > 0 {
				target, _ = n.Args[0].(*syntax.Name)
			}
		case *syntax.Name:
			if n != target {
				read[nameKey(n)] = true
			}
		}
	})
	return read
}

// clientValue returns what stands for a variable of the request in vcl_fetch, or nil.
func (l *lowering) clientValue(n *syntax.Name) syntax.Expr {
	i := slices.IndexFunc(clientValues, func(v clientValue) bool { return v.name == nameKey(n) })
	if i < 0 || l.state != inFetch {
		return nil
	}
	v := clientValues[i]
	place(&l.carried.clientValues, v)
	read := fmt.Sprintf(v.read, l.module(n, "std"), "bereq.http."+v.header)
	return generatedStmts("set x = " + read + ";")[0].(*syntax.Set).Value
}

// place returns the index of an item in a list, to which it is added if need be.
func place[T comparable](list *[]T, item T) int {
	if i := slices.Index(*list, item); i >= 0 {
		return i
	}
	*list = append(*list, item)
	return len(*list) - 1
}

func isTimeout(name string) bool {
	return name == "bereq.connect_timeout" || name == "bereq.first_byte_timeout" || name == "bereq.between_bytes_timeout"
}

func timeoutHeader(name string) string {
	return "http.X-Legacy-" + strings.ReplaceAll(strings.TrimPrefix(name, "bereq."), "_", "-")
}

// setTimeout lowers a timeout that is set in vcl_miss or vcl_pass, before there is a bereq.
func (l *lowering) setTimeout(s *syntax.Set) syntax.Stmt {
	name := nameKey(s.Target)
	place(&l.carried.timeouts, name)
	l.module(s, "std")
	return assign(s, "req."+timeoutHeader(name), binary(&syntax.Paren{Span: s.Value.Pos(), X: l.expr(s.Value)}, syntax.Plus, text(s, "s")))
}

// headerOf returns the name of the header, if n is one of that message.
func headerOf(n *syntax.Name, message string) (header string, ok bool) {
	if len(n.Parts) != 3 || key(n.Parts[0]) != message || key(n.Parts[1]) != "http" || n.Parts[2].Kind != syntax.Ident {
		return "", false
	}
	return n.Parts[2].Text, true
}

// The carrier of a change to a header holds "=" and the new value, or "-" if it was unset.
const (
	hitCarrier   = "http.X-Legacy-Hit-%d"
	fetchCarrier = "http.X-Legacy-Fetch-%d"
)

func change(at syntax.Node, carrier string, value syntax.Expr) syntax.Stmt {
	if value == nil {
		return assign(at, carrier, text(at, "-"))
	}
	return assign(at, carrier, binary(text(at, "="), syntax.Plus, &syntax.Paren{Span: value.Pos(), X: value}))
}

// changeInHit lowers a change to a header of the object that was hit. A nil value unsets it.
func (l *lowering) changeInHit(at syntax.Node, header string, value syntax.Expr) syntax.Stmt {
	l.saw(varnish2)
	l.warnings.add(at, "A stored object can no longer be changed, so changes to obj.http in vcl_hit apply to this response alone.")
	return change(at, fmt.Sprintf("req."+hitCarrier, place(&l.carried.fromHit, header)), value)
}

// tellDeliver returns what takes a change that vcl_fetch made to req on to vcl_deliver, if that
// reads it. The way leads through the stored object, so it is only for what all clients may know.
func (l *lowering) tellDeliver(target *syntax.Name, value syntax.Expr) []syntax.Stmt {
	if l.state != inFetch || key(target.Parts[0]) != "req" || !l.carried.readInDeliver[nameKey(target)] {
		return nil
	}
	header, ok := headerOf(target, "req")
	if !ok || value != nil && !isImpersonal(value) {
		panic(refusal(target, target.String()+", set in vcl_fetch and read in vcl_deliver,",
			"set beresp.http.NAME in vcl_backend_response, and read resp.http.NAME in vcl_deliver. "+
				"That is stored with the page, so a response with a value for one client needs beresp.uncacheable"))
	}
	if value != nil {
		value = l.rename(target)
	}
	return stmts(change(target, fmt.Sprintf("beresp."+fetchCarrier, place(&l.carried.fromFetch, strings.ToLower(header))), value))
}

// isImpersonal reports whether x is made of constants and of facts about the fetch.
func isImpersonal(x syntax.Expr) bool {
	facts := namesOf("beresp.backend.ip beresp.backend.name beresp.backend.port beresp.grace beresp.status beresp.ttl " +
		"false now obj.status obj.ttl req.backend req.restarts server.hostname server.identity true")
	impersonal := true
	inspect(x, func(n syntax.Node) {
		if name, ok := n.(*syntax.Name); ok && !facts[nameKey(name)] {
			impersonal = false
		}
	})
	return impersonal
}

// buildCarriers adds the glue at both ends of each way.
func (l *lowering) buildCarriers() {
	for _, v := range l.carried.clientValues {
		// By vcl_hash, vcl_recv has had its say.
		fmt.Fprintf(&l.glue, `
sub vcl_hash {
	unset req.http.%[1]s;
	if (%[2]s) { set req.http.%[1]s = %[3]s; }
}`, v.header, v.isWorthSending, v.text)
	}
	for _, name := range l.carried.timeouts {
		fmt.Fprintf(&l.glue, `
sub vcl_recv { unset req.%[1]s; }
sub vcl_backend_fetch {
	if (bereq.%[1]s) { set %[2]s = %[3]s.duration(bereq.%[1]s, 0s); }
	unset bereq.%[1]s;
}`, timeoutHeader(name), name, l.modules["std"])
	}
	for i, header := range l.carried.fromHit {
		carrier := fmt.Sprintf(hitCarrier, i)
		fmt.Fprintf(&l.glue, `
sub vcl_recv { unset req.%[1]s; }
sub vcl_backend_fetch { unset bereq.%[1]s; }
sub vcl_deliver {
	if (obj.hits > 0) { %[2]s }
}`, carrier, applyChange("req."+carrier, "resp.http."+header))
	}
	for i, header := range l.carried.fromFetch {
		carrier := fmt.Sprintf(fetchCarrier, i)
		fmt.Fprintf(&l.glue, `
sub vcl_backend_response { unset beresp.%[1]s; }
sub vcl_deliver {
	if (obj.hits == 0) { %[2]s }
	unset resp.%[1]s;
}`, carrier, applyChange("resp."+carrier, "req.http."+header))
	}
}

func applyChange(carrier, header string) string {
	return fmt.Sprintf(`if (%[1]s == "-") { unset %[2]s; } else if (%[1]s) { set %[2]s = regsub(%[1]s, "^=", ""); }`, carrier, header)
}
