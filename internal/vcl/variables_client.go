package vcl

import (
	"net/netip"
	"slices"
	"time"

	"cached/cache"
	"cached/internal/txn"
	"cached/internal/vcl/check"
	"cached/vmod"
)

const (
	client = vmod.ClientSubs
	both   = vmod.ClientSubs | vmod.BackendSubs
)

func sessionVariables() []variable {
	id := xid("sess.xid", both, 41, "The connection's number in the log.", func(c *txn.Context) int64 { return int64(c.Session.XID) })
	return append(id, []variable{
		readOnly("now", vmod.Time, vmod.AllSubs, "The time, fixed while a built-in subroutine runs.",
			func(c *txn.Context) float64 { return txn.Seconds(c.Now) }),
		readOnly("client.ip", vmod.IP, both, "The client's address: from the PROXY header if there is one, else `remote.ip`.",
			func(c *txn.Context) netip.AddrPort { return c.Session.Client }),
		readWrite("client.identity", vmod.Text, both, "Who the client is, for directors. It starts as `client.ip`.",
			clientIdentity,
			func(c *txn.Context, identity string) { c.Req.Identity, c.Req.HasIdentity = identity, true }).writableIn(client),
		readOnly("server.ip", vmod.IP, both, "The address the client connected to: from the PROXY header if there is one, else `local.ip`.",
			func(c *txn.Context) netip.AddrPort { return c.Session.Server }),
		readOnly("server.hostname", vmod.Text, vmod.AllSubs, "The machine's name.",
			func(c *txn.Context) string { return c.Server.Hostname }),
		readOnly("server.identity", vmod.Text, vmod.AllSubs, "The name given with `-i`, else the machine's.",
			func(c *txn.Context) string { return c.Server.Identity }),
		readOnly("remote.ip", vmod.IP, both, "The far end of the socket; `0.0.0.0` on a Unix socket.",
			func(c *txn.Context) netip.AddrPort { return c.Session.Remote }),
		readOnly("local.ip", vmod.IP, both, "The near end of the socket; `0.0.0.0` on a Unix socket.",
			func(c *txn.Context) netip.AddrPort { return c.Session.Local }),
		readOnly("local.endpoint", vmod.Text, both, "The address of the `-a` listener.",
			func(c *txn.Context) string { return c.Session.Listener.Endpoint }).onlyIn(41),
		readOnly("local.socket", vmod.Text, both, "The name of the `-a` listener.",
			func(c *txn.Context) string { return c.Session.Listener.Name }).onlyIn(41),
		sessionTimeout("timeout_idle", func(c *txn.Context) (*txn.Timeout, time.Duration) { return &c.Req.Timeouts.Idle, c.Params.TimeoutIdle }),
		sessionTimeout("timeout_linger", func(c *txn.Context) (*txn.Timeout, time.Duration) {
			return &c.Req.Timeouts.Linger, c.Params.TimeoutLinger
		}),
		sessionTimeout("send_timeout", func(c *txn.Context) (*txn.Timeout, time.Duration) { return &c.Req.Timeouts.Send, c.Params.SendTimeout }),
		sessionTimeout("idle_send_timeout", func(c *txn.Context) (*txn.Timeout, time.Duration) {
			return &c.Req.Timeouts.IdleSend, c.Params.IdleSendTimeout
		}),
	}...)
}

func clientIdentity(c *txn.Context) string {
	switch {
	case c.Req == nil:
		return c.Fetch.Identity
	case c.Req.HasIdentity:
		return c.Req.Identity
	}
	return c.Session.ClientIP
}

func sessionTimeout(name string, pick func(*txn.Context) (*txn.Timeout, time.Duration)) variable {
	return timeout("sess."+name, client, "For this connection. It starts as the parameter `"+name+"`.", pick)
}

// timeout declares the override of a parameter; pick returns both.
func timeout(name string, subs vmod.Subs, doc string, pick func(*txn.Context) (*txn.Timeout, time.Duration)) variable {
	return readWrite(name, vmod.Duration, subs, doc,
		func(c *txn.Context) float64 {
			override, parameter := pick(c)
			return timeoutSeconds(override.Or(parameter))
		},
		func(c *txn.Context, seconds float64) {
			override, _ := pick(c)
			*override = txn.Timeout{Seconds: notNegative(seconds), IsSet: true}
		}).
		unsetBy(func(c *txn.Context) {
			override, _ := pick(c)
			*override = txn.Timeout{}
		})
}

func requestVariables() []variable {
	req := func(c *txn.Context) *txn.Message { return &c.Req.Message }
	hashed := vmod.SubHit | vmod.SubMiss | vmod.SubPass | vmod.SubPurge | vmod.SubDeliver | vmod.SubSynth | vmod.SubPipe
	id := xid("req.xid", client, 0, "The request's number in the log.", func(c *txn.Context) int64 { return int64(c.Req.XID) })
	maxAge := func(c *txn.Context) *float64 { return &c.Req.TTL }
	return slices.Concat(requestLine("req", client, req), messageVariables("req", txn.OwnerReq, client, req), id, []variable{
		readOnly("req", txn.MessageType, client, "The whole request, for modules.", req),
		field("req.backend_hint", vmod.Backend, client, "What `bereq.backend` starts as.",
			func(c *txn.Context) *vmod.Director { return &c.Req.Backend }),
		readOnly("req.can_gzip", vmod.Bool, client, "Whether the client accepts gzip.",
			func(c *txn.Context) bool { return c.Req.CanGzip() }),
		readWrite("req.esi", vmod.Bool, client, "False turns ESI off for this response. In an include, setting it does nothing.",
			func(c *txn.Context) bool { return !c.Req.DisableESI },
			func(c *txn.Context, on bool) {
				if c.Req.ESILevel == 0 {
					c.Req.DisableESI = !on
				}
			}).onlyIn(40),
		readOnly("req.esi_level", vmod.Int, client, "How deep in ESI includes this request is; 0 for the client's own.",
			func(c *txn.Context) int64 { return int64(c.Req.ESILevel) }),
		requestLimit("req.max_age", "The greatest age of an object that counts as fresh.", maxAge),
		requestLimit("req.ttl", "The older name of `req.max_age`.", maxAge),
		requestLimit("req.grace", "The most grace that this request accepts.", func(c *txn.Context) *float64 { return &c.Req.Grace }),
		readWrite("req.filters", vmod.Text, vmod.SubRecv, "The filters that the request's body goes through as it is read: `gunzip`, `gzip` or `testgunzip`.",
			func(c *txn.Context) string { return c.Req.BodyFilters },
			func(c *txn.Context, names string) {
				if c.Req.BodyFiltersFixed {
					c.Fail("req.filters not settable")
				} else {
					c.Req.BodyFilters = names
				}
			}),
		trace("req.trace", client),
		readOnly("req.hash", vmod.Blob, hashed, "The cache key.",
			func(c *txn.Context) []byte { return c.Req.Hash[:] }),
		field("req.hash_always_miss", vmod.Bool, client, "Fetch a new object even if a fresh one is stored.",
			func(c *txn.Context) *bool { return &c.Req.HashAlwaysMiss }),
		field("req.hash_ignore_busy", vmod.Bool, client, "Do not wait for a fetch that is under way.",
			func(c *txn.Context) *bool { return &c.Req.HashIgnoreBusy }),
		field("req.hash_ignore_vary", vmod.Bool, client, "Accept any variant.",
			func(c *txn.Context) *bool { return &c.Req.HashIgnoreVary }),
		readOnly("req.is_hitmiss", vmod.Bool, client, "Whether the lookup found a hit-for-miss marker.",
			func(c *txn.Context) bool { return c.Req.IsHitMiss }),
		readOnly("req.is_hitpass", vmod.Bool, client, "Whether the lookup found a hit-for-pass marker.",
			func(c *txn.Context) bool { return c.Req.IsHitPass }),
		readOnly("req.restarts", vmod.Int, client, "How often the request has restarted.",
			func(c *txn.Context) int64 { return int64(c.Req.Restarts) }),
		field("req.storage", check.StoreType, client, "The store for a cached request body.",
			func(c *txn.Context) **cache.Store { return &c.Req.Store }),
		readOnly("req.time", vmod.Time, client, "When the request arrived.",
			func(c *txn.Context) float64 { return txn.Seconds(c.Req.Time) }),
		readOnly("req.transport", vmod.Text, client, "`HTTP/1`, `HTTP/2` or `ESI_INCLUDE`.",
			func(c *txn.Context) string { return c.Req.Transport }),

		headers("req_top.http", txn.OwnerReqTop, client, 0, "A header of the client's own request, seen from an ESI include."),
		readOnly("req_top.method", vmod.Text, client, "The method of the client's own request.",
			func(c *txn.Context) string { return c.Req.Top.Method }),
		readOnly("req_top.proto", vmod.Text, client, "The protocol version of the client's own request.",
			func(c *txn.Context) string { return c.Req.Top.Proto }),
		readOnly("req_top.time", vmod.Time, client, "When the client's own request arrived.",
			func(c *txn.Context) float64 { return txn.Seconds(c.Req.Top.Time) }),
		readOnly("req_top.url", vmod.Text, client, "The path and query of the client's own request.",
			func(c *txn.Context) string { return c.Req.Top.URL }),
	})
}

func requestLimit(name, doc string, place func(*txn.Context) *float64) variable {
	return readWrite(name, vmod.Duration, client, doc+" It starts as -1s, for no limit.",
		func(c *txn.Context) float64 { return *place(c) },
		func(c *txn.Context, seconds float64) { *place(c) = notNegative(seconds) }).
		unsetBy(func(c *txn.Context) { *place(c) = -1 })
}

func responseVariables() []variable {
	resp := func(c *txn.Context) *txn.Message { return &c.Req.Resp }
	subs := vmod.SubDeliver | vmod.SubSynth
	esiDisabled := func(c *txn.Context) *bool {
		if c.Req.Filters.IsSet {
			c.Fail("resp.filters are already fixed, resp.do_esi is undefined")
			return new(true)
		}
		return &c.Req.DisableESI
	}
	return slices.Concat(statusLine("resp", subs, resp), messageVariables("resp", txn.OwnerResp, subs, resp), []variable{
		readOnly("resp", txn.MessageType, subs, "The whole response, for modules.", resp),
		body("resp.body", txn.SubSynth),
		readWrite("resp.do_esi", vmod.Bool, subs, "False sends ESI markup as it is. An error once `resp.filters` is set.",
			func(c *txn.Context) bool { return !*esiDisabled(c) },
			func(c *txn.Context, on bool) { *esiDisabled(c) = !on }).onlyIn(41),
		filters("resp.filters", subs, func(c *txn.Context) *txn.Filters { return &c.Req.Filters }),
		readOnly("resp.is_streaming", vmod.Bool, subs, "Whether the body is still being fetched.",
			func(c *txn.Context) bool { return c.Sub == txn.SubDeliver && c.Req.Streaming }),
		readOnly("resp.time", vmod.Time, subs, "When the response was started.",
			func(c *txn.Context) float64 { return txn.Seconds(c.Req.RespTime) }),
	})
}
