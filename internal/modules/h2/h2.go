// Package h2 is the VCL module for the client's HTTP/2 connection. It has the interface of its
// namesake in Varnish 8.0, and holds no state.
package h2

import (
	"time"

	"cached/vmod"
)

// notHTTP2 is every number's value on another connection.
const notHTTP2 = -1

// Module declares h2.
func Module() *vmod.Module {
	return &vmod.Module{Name: "h2", Functions: []vmod.Function{
		vmod.Func0("is", vmod.Bool, func(ctx vmod.Context) bool { return ctx.Connection().HTTP2() != nil }).Only(vmod.ClientSubs),
		vmod.Func0("rapid_reset_budget", vmod.Real, budget).Only(vmod.ClientSubs),
		limit("rapid_reset", vmod.Duration, "threshold",
			func(l vmod.ResetLimits) float64 { return l.Within.Seconds() },
			func(l *vmod.ResetLimits, seconds float64) { l.Within = duration(seconds) }),
		limit("rapid_reset_limit", vmod.Int, "number",
			func(l vmod.ResetLimits) int64 { return l.Count },
			func(l *vmod.ResetLimits, n int64) { l.Count = max(n, 0) }),
		limit("rapid_reset_period", vmod.Duration, "duration",
			func(l vmod.ResetLimits) float64 { return l.Period.Seconds() },
			func(l *vmod.ResetLimits, seconds float64) { l.Period = duration(seconds) }),
	}}
}

func budget(ctx vmod.Context) float64 {
	if connection := ctx.Connection().HTTP2(); connection != nil {
		return connection.ResetsLeft()
	}
	return notHTTP2
}

// limit declares a function that returns a limit as it was, and sets it if it is given a value.
func limit[T int64 | float64](name string, t vmod.Type[T], parameter string, get func(vmod.ResetLimits) T, set func(*vmod.ResetLimits, T)) vmod.Function {
	return vmod.Func1(name, t, vmod.Optional(t.Param(parameter)), func(ctx vmod.Context, value vmod.Option[T]) T {
		connection := ctx.Connection().HTTP2()
		if connection == nil {
			return notHTTP2
		}
		setting := value.Given && !ctx.Failed()
		return get(connection.ChangeResetLimits(func(l *vmod.ResetLimits) {
			if setting {
				set(l, value.Value)
			}
		}))
	}).Only(vmod.ClientSubs)
}

func duration(seconds float64) time.Duration { return vmod.ToDuration(seconds, 365*24*time.Hour) }
