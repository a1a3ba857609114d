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
	return []variable{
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
		readOnly("sess.xid", vmod.Text, both, "The connection's number in the log.",
			func(c *txn.Context) string { return c.Arena.Int(int64(c.Session.XID)) }).onlyIn(41),
		sessionTimeout("timeout_idle", func(c *txn.Context) (*txn.Timeout, time.Duration) { return &c.Req.Timeouts.Idle, c.Params.TimeoutIdle }),
		sessionTimeout("timeout_linger", func(c *txn.Context) (*txn.Timeout, time.Duration) {
			return &c.Req.Timeouts.Linger, c.Params.TimeoutLinger
		}),
		sessionTimeout("send_timeout", func(c *txn.Context) (*txn.Timeout, time.Duration) { return &c.Req.Timeouts.Send, c.Params.SendTimeout }),
		sessionTimeout("idle_send_timeout", func(c *txn.Context) (*txn.Timeout, time.Duration) {
			return &c.Req.Timeouts.IdleSend, c.Params.IdleSendTimeout
		}),
	}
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

// sessionTimeout declares the override of a parameter; pick returns both.
func sessionTimeout(name string, pick func(*txn.Context) (*txn.Timeout, time.Duration)) variable {
	return readWrite("sess."+name, vmod.Duration, client, "The parameter `"+name+"`, for this connection.",
		func(c *txn.Context) float64 {
			override, parameter := pick(c)
			return override.Or(parameter).Seconds()
		},
		func(c *txn.Context, seconds float64) {
			override, _ := pick(c)
			*override = txn.Timeout{Seconds: notNegative(seconds), IsSet: true}
		})
}

func requestVariables() []variable {
	req := func(c *txn.Context) *txn.Message { return &c.Req.Message }
	hashed := vmod.SubHit | vmod.SubMiss | vmod.SubPass | vmod.SubPurge | vmod.SubDeliver
	return slices.Concat(requestLine("req", client, req), messageVariables("req", txn.OwnerReq, client, req), []variable{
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
		readWrite("req.ttl", vmod.Duration, client, "The greatest age of an object that counts as fresh; -1s until set.",
			func(c *txn.Context) float64 { return c.Req.TTL },
			func(c *txn.Context, seconds float64) { c.Req.TTL = notNegative(seconds) }),
		readWrite("req.grace", vmod.Duration, client, "The most grace that this request accepts; -1s until set.",
			func(c *txn.Context) float64 { return c.Req.Grace },
			func(c *txn.Context, seconds float64) { c.Req.Grace = notNegative(seconds) }),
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
		readOnly("req.xid", vmod.Text, client, "The request's number in the log.",
			func(c *txn.Context) string { return c.Arena.Int(int64(c.Req.XID)) }),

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

func objectVariables() []variable {
	hit, found := vmod.SubHit, vmod.SubHit|vmod.SubDeliver
	lifetime := func(c *txn.Context) cache.Lifetime { return c.Req.Object.Lifetime() }
	return []variable{
		headers("obj.http", txn.OwnerObj, hit, 0, "A stored header."),
		readOnly("obj.proto", vmod.Text, hit, "The stored protocol version.",
			func(c *txn.Context) string { return c.Req.Object.Proto() }),
		readOnly("obj.status", vmod.Int, hit, "The stored status.",
			func(c *txn.Context) int64 { return int64(c.Req.Object.Status()) }),
		readOnly("obj.reason", vmod.Text, hit, "The stored reason.",
			func(c *txn.Context) string { return c.Req.Object.Reason() }),
		readOnly("obj.time", vmod.Time, found, "When the origin made the object.",
			func(c *txn.Context) float64 { return txn.Seconds(lifetime(c).Origin) }),
		readOnly("obj.age", vmod.Duration, found, "The time since `obj.time`.",
			func(c *txn.Context) float64 { return since(c, lifetime(c).Origin) }),
		readOnly("obj.ttl", vmod.Duration, found, "How much longer the object is fresh; negative in grace.",
			func(c *txn.Context) float64 {
				life := lifetime(c)
				return notNegative(life.TTL.Seconds()) - since(c, life.Origin)
			}),
		readOnly("obj.grace", vmod.Duration, found, "How long after its TTL the object may be served.",
			func(c *txn.Context) float64 { return notNegative(lifetime(c).Grace.Seconds()) }),
		readOnly("obj.keep", vmod.Duration, found, "How long after its grace the object is kept for revalidation.",
			func(c *txn.Context) float64 { return notNegative(lifetime(c).Keep.Seconds()) }),
		readOnly("obj.hits", vmod.Int, found, "The object's hits, this one included; 0 on a miss or a pass.",
			func(c *txn.Context) int64 { return c.Req.Hits }),
		readOnly("obj.can_esi", vmod.Bool, found, "Whether the object has ESI markup.",
			func(c *txn.Context) bool { return c.Req.CanESI }),
		readOnly("obj.storage", check.StoreType, found, "The store that holds the object.",
			func(c *txn.Context) *cache.Store { return c.Req.Object.Store() }),
		readOnly("obj.uncacheable", vmod.Bool, vmod.SubDeliver, "Whether the response is not for other clients.",
			func(c *txn.Context) bool { return c.Req.Uncacheable }),
	}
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
