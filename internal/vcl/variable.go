package vcl

import (
	"slices"
	"sync"
	"time"

	"cached/internal/txn"
	"cached/internal/varnish/profile"
	"cached/internal/vcl/check"
	"cached/vmod"
)

// variable is one row of the table: the rules for the checker, the code for the
// compiler and a sentence for the manual.
type variable struct {
	check.Variable
	doc string
	// under, unless nil, says which profiles have the row.
	under func(profile.Profile) bool

	read   value
	assign func(value value) statement
	unset  func(*txn.Context)
}

// variables returns the table, which is made once and must not be changed.
var variables = sync.OnceValue(func() []variable {
	return slices.Concat(sessionVariables(), requestVariables(), objectVariables(), responseVariables(),
		backendRequestVariables(), backendResponseVariables(), staleVariables(), parameterVariables())
})

func variableRules(p profile.Profile) []check.Variable {
	rules := make([]check.Variable, len(variables()))
	for i, v := range variables() {
		rules[i] = v.Variable
		rules[i].Absent = v.under != nil && !v.under(p)
	}
	return rules
}

// readOnly declares a variable that can be read in subs.
func readOnly[T any](name string, t vmod.Type[T], subs vmod.Subs, doc string, get func(*txn.Context) T) variable {
	return variable{Variable: check.Variable{Name: name, Kind: vmod.Kind(t), Read: subs}, doc: doc, read: valueOf(get)}
}

// readWrite declares a variable that can be read and set in subs.
func readWrite[T any](name string, t vmod.Type[T], subs vmod.Subs, doc string,
	get func(*txn.Context) T, set func(*txn.Context, T),
) variable {
	v := readOnly(name, t, subs, doc, get)
	v.Write = subs
	v.assign = func(source value) statement {
		compute := as[T](source)
		return func(ctx *txn.Context) txn.Action {
			if result := compute(ctx); !ctx.Failed() {
				set(ctx, result)
			}
			return txn.Continue
		}
	}
	return v
}

// field declares a variable that is no more than a field of the transaction.
func field[T any](name string, t vmod.Type[T], subs vmod.Subs, doc string, place func(*txn.Context) *T) variable {
	return readWrite(name, t, subs, doc,
		func(ctx *txn.Context) T { return *place(ctx) },
		func(ctx *txn.Context, value T) { *place(ctx) = value })
}

// headers declares a set of headers. The checker makes each use a node of its own.
func headers(name string, owner txn.Owner, read, write vmod.Subs, doc string) variable {
	return variable{doc: doc, Variable: check.Variable{
		Name: name, Kind: check.KindHeader, Owner: owner, Read: read, Write: write, Unset: write,
	}}
}

// body declares a synthetic body, which also has a node of its own.
func body(name string, sub txn.Sub) variable {
	return variable{
		Variable: check.Variable{Name: name, Kind: check.KindBody, Write: sub.Set()},
		doc:      "The body, set from a STRING or a BLOB. `+=` appends.",
	}
}

// message is how a row reaches req, resp, bereq or beresp.
type message func(*txn.Context) *txn.Message

// startLine declares a part of a message's first line, which cannot be empty.
func startLine(name string, subs vmod.Subs, doc string, of message,
	get func(*txn.Message) string, set func(*txn.Message, string),
) variable {
	return readWrite(name, vmod.Text, subs, doc,
		func(ctx *txn.Context) string { return get(of(ctx)) },
		func(ctx *txn.Context, text string) {
			if text == "" {
				ctx.Fail("Setting %s to empty string", name)
			} else {
				set(of(ctx), text)
			}
		})
}

// messageVariables declares what all four messages have.
func messageVariables(prefix string, owner txn.Owner, subs vmod.Subs, of message) []variable {
	proto := startLine(prefix+".proto", subs, "The protocol version, such as `HTTP/1.1`.", of,
		func(m *txn.Message) string { return m.Proto }, (*txn.Message).SetProto)
	return []variable{
		headers(prefix+".http", owner, subs, subs, "A header. Reading gives the first line of that name; setting replaces all."),
		proto.onlyIn(40),
		proto.onlyIn(41).writableIn(0),
	}
}

func requestLine(prefix string, subs vmod.Subs, of message) []variable {
	return []variable{
		startLine(prefix+".method", subs, "The method, such as `GET`.", of,
			func(m *txn.Message) string { return m.Method }, (*txn.Message).SetMethod),
		startLine(prefix+".url", subs, "The path and query.", of,
			func(m *txn.Message) string { return m.URL }, (*txn.Message).SetURL),
	}
}

func statusLine(prefix string, subs vmod.Subs, of message) []variable {
	status := prefix + ".status"
	return []variable{
		readWrite(status, vmod.Int, subs, "The status. Setting it also sets the reason. Thousands are not sent: 12404 goes out as 404.",
			func(ctx *txn.Context) int64 { return int64(of(ctx).Status) },
			func(ctx *txn.Context, code int64) {
				if checkStatus(ctx, status, code) {
					of(ctx).SetStatus(int(code))
				}
			}),
		startLine(prefix+".reason", subs, "The text after the status.", of,
			func(m *txn.Message) string { return m.Reason }, (*txn.Message).SetReason),
	}
}

// filters declares resp.filters or beresp.filters.
func filters(name string, subs vmod.Subs, place func(*txn.Context) *txn.Filters) variable {
	return readWrite(name, vmod.Text, subs, "The filters that the body goes through, separated by spaces.",
		func(ctx *txn.Context) string {
			if f := place(ctx); f.IsSet {
				return f.Names
			}
			return ctx.Host.Filters(ctx)
		},
		func(ctx *txn.Context, names string) { *place(ctx) = txn.Filters{Names: names, IsSet: true} })
}

// xid declares a transaction's number, once for each type that it can have.
func xid(name string, subs vmod.Subs, version int, doc string, get func(*txn.Context) int64) []variable {
	text := readOnly(name, vmod.Text, subs, doc+" This type is 7.1's.", func(c *txn.Context) string { return c.Arena.Int(get(c)) })
	number := readOnly(name, vmod.Int, subs, doc+" This type is 8.0's and 9.0's.", get)
	text.under = func(p profile.Profile) bool { return !p.IntegerXIDs }
	number.under = func(p profile.Profile) bool { return p.IntegerXIDs }
	return []variable{text.onlyIn(version), number.onlyIn(version)}
}

// trace declares req.trace or bereq.trace.
func trace(name string, subs vmod.Subs) variable {
	return field(name, vmod.Bool, subs, "True logs the way through VCL as `VCL_trace`, unless `vsl_mask` hides that. It starts as the feature `trace`.",
		func(c *txn.Context) *bool { return &c.Trace })
}

// unsetBy lets a variable be unset wherever it can be set.
func (v variable) unsetBy(reset func(*txn.Context)) variable {
	v.Unset, v.unset, v.doc = v.Write, reset, v.doc+" `unset` restores that."
	return v
}

func (v variable) onlyIn(version int) variable {
	v.Version = version
	return v
}

func (v variable) writableIn(subs vmod.Subs) variable {
	v.Write = subs
	return v
}

// notNegative also turns NaN into zero.
func notNegative(seconds float64) float64 {
	if seconds > 0 {
		return seconds
	}
	return 0
}

// since returns the seconds from t to the moment against which lifetimes are
// read. Until delivery that is the request's start, so that VCL sees an object
// as the lookup did.
func since(ctx *txn.Context, t time.Time) float64 {
	if ctx.Fetch == nil && ctx.Sub != txn.SubDeliver {
		return ctx.Req.Time.Sub(t).Seconds()
	}
	return ctx.Now.Sub(t).Seconds()
}
