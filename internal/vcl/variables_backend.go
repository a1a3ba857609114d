package vcl

import (
	"net/netip"
	"slices"
	"strings"
	"time"

	"cached/cache"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/vcl/check"
	"cached/vmod"
)

const (
	fetching = vmod.BackendSubs
	// sending adds vcl_pipe, which also has a bereq.
	sending  = fetching | vmod.SubPipe
	received = vmod.SubBackendRefresh | vmod.SubBackendResponse | vmod.SubBackendError
)

func backendRequestVariables() []variable {
	bereq := func(c *txn.Context) *txn.Message { return &c.Fetch.Bereq }
	id := xid("bereq.xid", sending, 0, "The fetch's number in the log.", func(c *txn.Context) int64 { return int64(c.Fetch.XID) })
	return slices.Concat(id, requestLine("bereq", sending, bereq), messageVariables("bereq", txn.OwnerBereq, sending, bereq), []variable{
		readOnly("bereq", txn.MessageType, fetching, "The whole backend request, for modules.", bereq),
		field("bereq.backend", vmod.Backend, sending, "The backend or director to ask.",
			func(c *txn.Context) *vmod.Director { return &c.Fetch.Backend }),
		{
			Variable: check.Variable{Name: "bereq.body", Kind: check.KindBody, Unset: vmod.SubBackendFetch},
			doc:      "Unset it to send no body.",
			unset: func(c *txn.Context) {
				c.Fetch.DropBody = true
				c.Fetch.Bereq.UnsetHeader("Content-Length")
			},
		},
		fetchTimeout("connect_timeout", sending, func(c *txn.Context) (*txn.Timeout, time.Duration) {
			return &c.Fetch.ConnectTimeout, c.Params.ConnectTimeout
		}),
		fetchTimeout("first_byte_timeout", fetching, func(c *txn.Context) (*txn.Timeout, time.Duration) {
			return &c.Fetch.FirstByteTimeout, c.Params.FirstByteTimeout
		}),
		fetchTimeout("between_bytes_timeout", fetching, func(c *txn.Context) (*txn.Timeout, time.Duration) {
			return &c.Fetch.BetweenBytesTimeout, c.Params.BetweenBytesTimeout
		}),
		timeout("bereq.task_deadline", vmod.SubPipe, "How long the pipe may last; 0s is no limit. It starts as the parameter `pipe_task_deadline`.",
			func(c *txn.Context) (*txn.Timeout, time.Duration) {
				return &c.Fetch.TaskDeadline, c.Params.PipeTaskDeadline
			}),
		field("bereq.filters", vmod.Text, vmod.SubBackendFetch, "The filters that the request's body goes through as it is sent: `gunzip`, `gzip` or `testgunzip`.",
			func(c *txn.Context) *string { return &c.Fetch.BodyFilters }),
		field("bereq.retry_connect", vmod.Bool, fetching, "False forbids the automatic second try after a connection has closed unanswered.",
			func(c *txn.Context) *bool { return &c.Fetch.RetryConnect }),
		trace("bereq.trace", fetching),
		readOnly("bereq.hash", vmod.Blob, sending, "The cache key.",
			func(c *txn.Context) []byte { return c.Hash()[:] }),
		readOnly("bereq.is_bgfetch", vmod.Bool, fetching, "Whether a stale object was served and no client waits.",
			func(c *txn.Context) bool { return c.Fetch.Background }),
		readOnly("bereq.is_hitmiss", vmod.Bool, fetching, "Whether the lookup found a hit-for-miss marker.",
			func(c *txn.Context) bool { return c.Fetch.IsHitMiss }),
		readOnly("bereq.is_hitpass", vmod.Bool, fetching, "Whether the lookup found a hit-for-pass marker.",
			func(c *txn.Context) bool { return c.Fetch.IsHitPass }),
		readOnly("bereq.retries", vmod.Int, fetching, "How often the fetch was retried.",
			func(c *txn.Context) int64 { return int64(c.Fetch.Retries) }),
		readOnly("bereq.time", vmod.Time, sending, "When the fetch began.",
			func(c *txn.Context) float64 { return txn.Seconds(c.Fetch.Time) }),
		readOnly("bereq.uncacheable", vmod.Bool, fetching, "Whether the fetch is for a pass.",
			func(c *txn.Context) bool { return c.Fetch.Pass }),
	})
}

// fetchTimeout declares the override of a backend's attribute and of a parameter; pick returns the first and the last.
func fetchTimeout(name string, subs vmod.Subs, pick func(*txn.Context) (*txn.Timeout, time.Duration)) variable {
	return timeout("bereq."+name, subs, "Until it is set to more than 0s, the backend's `."+name+"` or the parameter holds.",
		func(c *txn.Context) (*txn.Timeout, time.Duration) {
			override, parameter := pick(c)
			if !c.Params.Profile.TimeoutsReadAsDefaults {
				parameter = 0
			}
			return override, parameter
		})
}

func backendResponseVariables() []variable {
	beresp := func(c *txn.Context) *txn.Message { return &c.Fetch.Beresp }
	response := vmod.SubBackendResponse
	return slices.Concat(statusLine("beresp", received, beresp), messageVariables("beresp", txn.OwnerBeresp, received, beresp), []variable{
		readOnly("beresp", txn.MessageType, received, "The whole backend response, for modules.", beresp),
		body("beresp.body", txn.SubBackendError),
		readOnly("beresp.backend", vmod.Backend, received, "The backend that was asked, after directors have chosen.",
			func(c *txn.Context) vmod.Director { return asDirector(c.Fetch.Origin) }),
		readOnly("beresp.backend.name", vmod.String, received, "The name of `beresp.backend`.",
			func(c *txn.Context) vmod.Str { return backendName(asDirector(c.Fetch.Origin)) }),
		readOnly("beresp.backend.ip", vmod.IP, response, "The address that answered.",
			func(c *txn.Context) netip.AddrPort { return c.Fetch.OriginAddress }).onlyIn(40),
		readOnly("beresp.time", vmod.Time, received, "When the headers arrived.",
			func(c *txn.Context) float64 { return txn.Seconds(c.Fetch.BerespTime) }),
		readOnly("beresp.age", vmod.Duration, received, "The time since the origin made the response.",
			func(c *txn.Context) float64 { return since(c, c.Fetch.Born) }),
		readWrite("beresp.ttl", vmod.Duration, received, "How much longer the response is fresh, counted from now.",
			func(c *txn.Context) float64 { return notNegative(c.Fetch.TTL) - since(c, c.Fetch.Born) },
			func(c *txn.Context, seconds float64) {
				c.Fetch.TTL = notNegative(seconds + since(c, c.Fetch.Born))
				c.Fetch.LifetimeSet |= txn.PartTTL
				c.LifetimeChanged()
			}),
		extraLifetime("beresp.grace", txn.PartGrace, "How long after its TTL the object may be served while a new one is fetched.",
			func(f *txn.Fetch) *float64 { return &f.Grace }),
		extraLifetime("beresp.keep", txn.PartKeep, "How long after its grace the object is kept for revalidation.",
			func(f *txn.Fetch) *float64 { return &f.Keep }),
		readWrite("beresp.uncacheable", vmod.Bool, received, "True stores only a hit-for-miss marker. It cannot go back to false.",
			func(c *txn.Context) bool { return c.Fetch.Uncacheable }, setUncacheable),
		filterSwitch("beresp.do_esi", "Parse the body for ESI.", func(f *txn.Fetch) *bool { return &f.DoESI }),
		filterSwitch("beresp.do_gzip", "Compress the body before storing it.", func(f *txn.Fetch) *bool { return &f.DoGzip }),
		filterSwitch("beresp.do_gunzip", "Decompress the body before storing it.", func(f *txn.Fetch) *bool { return &f.DoGunzip }),
		field("beresp.do_stream", vmod.Bool, received, "False holds clients back until the whole body is in.",
			func(c *txn.Context) *bool { return &c.Fetch.DoStream }),
		filters("beresp.filters", response, func(c *txn.Context) *txn.Filters { return &c.Fetch.Filters }),
		field("beresp.storage", check.StoreType, received, "The store for the object.",
			func(c *txn.Context) **cache.Store { return &c.Fetch.Store }),
		readWrite("beresp.storage_hint", vmod.String, received, "`beresp.storage` by name. An unknown name changes nothing.",
			func(c *txn.Context) vmod.Str { return storeName(c, c.Fetch.Store) },
			func(c *txn.Context, name vmod.Str) {
				if store := c.Host.FindStore(strings.TrimPrefix(name.Text, storePrefix)); store != nil {
					c.Fetch.Store = store
				}
			}).onlyIn(40),
		field("beresp.transit_buffer", vmod.Bytes, response, "How far the fetch of an uncacheable body may run ahead of its client. It starts as the parameter `transit_buffer`.",
			func(c *txn.Context) *int64 { return &c.Fetch.TransitBuffer }),
		readOnly("beresp.cache_control", vmod.Text, received, "The directives that govern this cache: those of a valid `CDN-Cache-Control` under `standards=+cdn_cache_control`, and else `Cache-Control`.",
			(*txn.Context).CacheControl),
		readOnly("beresp.was_304", vmod.Bool, received, "Whether the origin answered 304 and the stale object was renewed.",
			func(c *txn.Context) bool { return c.Fetch.Was304 }),
	})
}

func extraLifetime(name string, part txn.LifetimeParts, doc string, place func(*txn.Fetch) *float64) variable {
	return readWrite(name, vmod.Duration, received, doc,
		func(c *txn.Context) float64 { return notNegative(*place(c.Fetch)) },
		func(c *txn.Context, seconds float64) {
			*place(c.Fetch) = notNegative(seconds)
			c.Fetch.LifetimeSet |= part
			c.LifetimeChanged()
		})
}

func setUncacheable(c *txn.Context, uncacheable bool) {
	if c.Fetch.Uncacheable && !uncacheable {
		c.Log.Text(txlog.VCLError, "Ignoring attempt to reset beresp.uncacheable")
	}
	c.Fetch.Uncacheable = c.Fetch.Uncacheable || uncacheable
	c.LifetimeChanged()
}

// filterSwitch declares a variable that has no meaning once beresp.filters is set.
func filterSwitch(name, doc string, place func(*txn.Fetch) *bool) variable {
	return field(name, vmod.Bool, received, doc+" An error once `beresp.filters` is set.", func(c *txn.Context) *bool {
		if c.Fetch.Filters.IsSet {
			c.Fail("beresp.filters are already fixed, %s is undefined", name)
		}
		return place(c.Fetch)
	})
}
