package std

import (
	"context"
	"errors"
	"math"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"cached/internal/txn"
	"cached/internal/vcl/convert"
	"cached/internal/wire/endpoint"
	"cached/vmod"
)

// maxBytes is the largest size that survives a trip through a REAL.
const maxBytes = 1<<53 - 1

// errConversion is a failed conversion with nothing to add about its cause.
var errConversion = errors.New("conversion failed")

// source is one of the arguments that a conversion can start from.
type source[R any] struct {
	param vmod.Parameter
	// at returns nil if the call leaves the argument out.
	at func(vmod.Call) func(vmod.Context) (R, error)
}

func from[A, R any](t vmod.Type[A], name string, change func(vmod.Context, A) (R, error)) source[R] {
	param := vmod.Optional(t.Param(name))
	return source[R]{param, func(call vmod.Call) func(vmod.Context) (R, error) {
		if !param.Given(call) {
			return nil
		}
		arg := param.At(call)
		return func(ctx vmod.Context) (R, error) { return change(ctx, arg(ctx).Value) }
	}}
}

// conversion declares a function of (s, fallback, others...), of which a call
// gives exactly one besides the fallback.
func conversion[R any](name string, result vmod.Type[R], parse func(vmod.Context, string) (R, error), others ...source[R]) vmod.Function {
	text := from(vmod.String, "s", func(ctx vmod.Context, s vmod.Str) (zero R, err error) {
		if !s.IsSet {
			return zero, errConversion
		}
		return parse(ctx, s.Text)
	})
	fallback := vmod.Optional(result.Param("fallback"))
	params := []vmod.Parameter{text.param, fallback}
	for _, other := range others {
		params = append(params, other.param)
	}
	sources := append([]source[R]{text}, others...)

	return vmod.FuncN(name, result, params, func(call vmod.Call) func(vmod.Context) R {
		var given []func(vmod.Context) (R, error)
		for _, source := range sources {
			if change := source.at(call); change != nil {
				given = append(given, change)
			}
		}
		if len(given) != 1 {
			return wrongArity[R](name, len(given))
		}
		change, fallback := given[0], fallback.At(call)
		return func(ctx vmod.Context) R {
			value, err := change(ctx)
			other := fallback(ctx)
			switch {
			case err == nil:
				return value
			case other.Given:
			case errors.Is(err, errConversion):
				ctx.Fail("std.%s: %v", name, errConversion)
			default:
				ctx.Fail("std.%s: %v: %v", name, errConversion, err)
			}
			return other.Value
		}
	})
}

func wrongArity[R any](name string, given int) func(vmod.Context) R {
	problem := "too many"
	if given == 0 {
		problem = "not enough"
	}
	return func(ctx vmod.Context) (zero R) {
		ctx.Fail("std.%s: %s arguments", name, problem)
		return zero
	}
}

func declareDuration() vmod.Function {
	parse := func(_ vmod.Context, s string) (float64, error) { return failedUnless(convert.ParseDuration(s)) }
	return conversion("duration", vmod.Duration, parse,
		from(vmod.Real, "real", toReal[float64]),
		from(vmod.Int, "integer", toReal[int64]))
}

func declareBytes() vmod.Function {
	parse := func(_ vmod.Context, s string) (int64, error) {
		n, err := convert.ParseBytes(s)
		return failedUnless(n, err == nil && n <= maxBytes)
	}
	return conversion("bytes", vmod.Bytes, parse,
		from(vmod.Real, "real", func(_ vmod.Context, r float64) (int64, error) { return failedUnless(int64(r), r >= 0 && r <= maxBytes) }),
		from(vmod.Int, "integer", func(_ vmod.Context, n int64) (int64, error) { return failedUnless(n, n >= 0) }))
}

func declareInteger() vmod.Function {
	parse := func(_ vmod.Context, s string) (int64, error) {
		r, err := parseNumber(s)
		if err != nil {
			return 0, err
		}
		return failedUnless(int64(r), r == math.Trunc(r))
	}
	truncate := func(_ vmod.Context, r float64) (int64, error) {
		return failedUnless(int64(r), math.Abs(math.Trunc(r)) <= convert.MaxInt)
	}
	return conversion("integer", vmod.Int, parse,
		from(vmod.Bool, "bool", oneIfTrue[int64]),
		from(vmod.Bytes, "bytes", func(_ vmod.Context, n int64) (int64, error) { return n, nil }),
		from(vmod.Duration, "duration", truncate),
		from(vmod.Real, "real", truncate),
		from(vmod.Time, "time", truncate))
}

func declareReal() vmod.Function {
	parse := func(_ vmod.Context, s string) (float64, error) {
		r, err := parseNumber(s)
		if math.Abs(r) > convert.MaxReal {
			return 0, convert.ErrTooManyDigits
		}
		return r, err
	}
	return conversion("real", vmod.Real, parse,
		from(vmod.Int, "integer", toReal[int64]),
		from(vmod.Bool, "bool", oneIfTrue[float64]),
		from(vmod.Bytes, "bytes", toReal[int64]),
		from(vmod.Duration, "duration", toReal[float64]),
		from(vmod.Time, "time", toReal[float64]))
}

func declareTime() vmod.Function {
	parse := func(ctx vmod.Context, s string) (float64, error) {
		if t, ok := txn.ParseDate(s, txn.Of(ctx).Params); ok && t.Unix() != 0 {
			return txn.Seconds(t), nil
		}
		r, err := parseNumber(s)
		return failedUnless(r, err == nil && r > 0)
	}
	return conversion("time", vmod.Time, parse,
		from(vmod.Real, "real", toReal[float64]),
		from(vmod.Int, "integer", toReal[int64]))
}

func failedUnless[R any](value R, ok bool) (R, error) {
	if !ok {
		return value, errConversion
	}
	return value, nil
}

func toReal[N int64 | float64](_ vmod.Context, n N) (float64, error) { return float64(n), nil }

func oneIfTrue[N int64 | float64](_ vmod.Context, b bool) (N, error) { //nolint:unparam // The form that from takes.
	if b {
		return 1, nil
	}
	return 0, nil
}

func parseNumber(s string) (float64, error) {
	r, rest, err := convert.CutNumber(s, false)
	if err != nil {
		return 0, err
	}
	return failedUnless(r, rest == "")
}

// roundedWithin makes real2integer and time2integer, which differ in their range.
func roundedWithin(limit float64) func(vmod.Context, float64, int64) int64 {
	return func(_ vmod.Context, r float64, fallback int64) int64 {
		if math.Abs(r) <= limit {
			return int64(math.Round(r))
		}
		return fallback
	}
}

func finiteOr(_ vmod.Context, r, fallback float64) float64 {
	if math.IsNaN(r) || math.IsInf(r, 0) {
		return fallback
	}
	return r
}

// maxResolveTime bounds how long std.ip holds up a transaction for DNS.
const maxResolveTime = 5 * time.Second

func declareIP() vmod.Function {
	return vmod.Func4("ip", vmod.IP,
		vmod.Text.Param("s"), vmod.Optional(vmod.IP.Param("fallback")), vmod.Bool.Param("resolve").Default(true), vmod.Text.Param("p").Default("80"),
		func(ctx vmod.Context, s string, fallback vmod.Option[netip.AddrPort], resolve bool, port string) netip.AddrPort {
			if fallback.Given && !fallback.Value.IsValid() {
				ctx.Fail("std.ip: invalid fallback")
			} else if ip, ok := parseIP(s, port, resolve, txn.Of(ctx).Server.Resolver); ok {
				return ip
			} else if fallback.Given {
				return fallback.Value
			}
			ctx.Fail("std.ip: conversion failed")
			return netip.AddrPortFrom(netip.IPv4Unspecified(), 0)
		})
}

// parseIP reads an address with an optional port. Without resolve, both must be numeric.
func parseIP(s, defaultPort string, resolve bool, resolver endpoint.Resolver) (netip.AddrPort, bool) {
	e, err := endpoint.Parse(s, 0)
	if err != nil || e.Host == "" {
		return netip.AddrPort{}, false
	}
	_, service, _ := strings.Cut(s, e.Host)
	service = strings.TrimLeft(service, "]: ")
	if service == "" {
		service = defaultPort
	}
	var ok bool
	e.Port, ok = parsePort(service, resolve)
	if !ok {
		return netip.AddrPort{}, false
	}
	if addr, err := netip.ParseAddr(e.Host); err == nil {
		return netip.AddrPortFrom(addr.WithZone(""), e.Port), true
	}
	if !resolve {
		return netip.AddrPort{}, false
	}
	lookup, cancel := context.WithTimeout(context.Background(), maxResolveTime)
	defer cancel()
	e.Host = strings.Clone(e.Host) // the resolver's goroutines may outlive the arena
	addrs, err := e.Resolve(lookup, resolver)
	if err != nil {
		return netip.AddrPort{}, false
	}
	return addrs[0], true
}

func parsePort(service string, resolve bool) (uint16, bool) {
	if port, err := strconv.ParseUint(service, 10, 16); err == nil || service == "" {
		return uint16(port), true
	}
	if !resolve {
		return 0, false
	}
	e, err := endpoint.Parse(":"+service, 0)
	return e.Port, err == nil
}
