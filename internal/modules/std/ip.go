package std

import (
	"context"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"cached/internal/wire/endpoint"
	"cached/vmod"
)

// maxResolveTime bounds how long std.ip holds up a transaction for DNS.
const maxResolveTime = 5 * time.Second

func declareIP(resolver endpoint.Resolver) vmod.Function {
	return vmod.Func4("ip", vmod.IP,
		vmod.Text.Param("s"), vmod.Optional(vmod.IP.Param("fallback")), vmod.Bool.Param("resolve").Default(true), vmod.Text.Param("p").Default("80"),
		func(ctx vmod.Context, s string, fallback vmod.Option[netip.AddrPort], resolve bool, port string) netip.AddrPort {
			if fallback.Given && !fallback.Value.IsValid() {
				ctx.Fail("std.ip: invalid fallback")
			} else if ip, ok := parseIP(s, port, resolve, resolver); ok {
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
	if service = strings.TrimLeft(service, "]: "); service == "" {
		service = defaultPort
	}
	var ok bool
	if e.Port, ok = parsePort(service, resolve); !ok {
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
