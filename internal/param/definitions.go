package param

import (
	"slices"
	"time"

	"cached/internal/observe/txlog"
)

// A definition is one row of the table.
type definition struct {
	name     string
	variable variable
	unit     string
	def      string // in canonical form
	bounds
	flags flags
	doc   string
}

type flags uint8

const (
	sticky      flags = 1 << iota // read when an object is created
	mustRestart                   // read when the cache starts
	mustReload                    // read when a VCL is loaded
	noEffect                      // accepted for compatibility only
	protected                     // made read-only with -r
	retired                       // of an old release: listed only once it is set
	chosen                        // set by the operator, even if to its default
)

const (
	seconds = "seconds"
	bytes   = "bytes"
	onOff   = "bool"
)

// Bounds that many rows share.
var (
	anyDuration = bounds{min: "0.000"}
	anyCount    = bounds{min: "0"}
)

// definitions returns the whole table, bound to the fields of v.
func definitions(v *Values) []definition {
	return slices.Concat(lifetimes(v), invalidation(v), backends(v), clients(v), messages(v), vcls(v), operations(v), compatibility(v), retiredRows(v))
}

func lifetimes(v *Values) []definition {
	return []definition{
		{"default_ttl", duration{&v.DefaultTTL}, seconds, "120.000", anyDuration, sticky,
			"How long a response stays fresh when neither its headers nor the VCL say."},
		{"default_grace", duration{&v.DefaultGrace}, seconds, "10.000", anyDuration, sticky,
			"How long an expired object is still served while one background fetch refreshes it. Once set, it also applies to responses with must-revalidate."},
		{"default_keep", duration{&v.DefaultKeep}, seconds, "0.000", anyDuration, sticky,
			"How long an object is kept past its grace, so that the next fetch can be conditional."},
		{"uncacheable_ttl", duration{&v.UncacheableTTL}, seconds, "120.000", anyDuration, sticky,
			"How long the built-in VCL remembers that a response could not be cached, so that requests for it do not wait for each other."},
		{"shortlived", duration{&v.Shortlived}, seconds, "10.000", anyDuration, 0,
			"An object whose ttl, grace and keep add up to less than this goes to the Transient store."},
		{"clock_skew", wholeSeconds{duration{&v.ClockSkew}}, seconds, "10", anyCount, 0,
			"A backend whose Date is within this of our clock has its Expires read against our clock. Otherwise Expires is read against its Date."},
	}
}

func invalidation(v *Values) []definition {
	return []definition{
		{"ban_any_variant", count{&v.BanAnyVariant}, "checks", "0", anyCount, 0,
			"How many variants that do not suit the request a lookup tests against the bans."},
		{"ban_compat", boolean{&v.BanCompat}, onOff, "off", bounds{}, 0,
			"Give bans Varnish's exact reach: they miss fetches under way, see only the first line of a repeated header, and wait for a lookup if they test req.url or req.http.host."},
		{"ban_cutoff", count{&v.BanCutoff}, "bans", "0", anyCount, 0,
			"The lurker evicts, untested, every object that is more than this many bans behind. 0 sets no limit."},
		{"ban_dups", boolean{&v.BanDups}, onOff, "on", bounds{}, 0,
			"A new ban completes the older bans that are identical to it."},
		{"ban_lurker_age", duration{&v.BanLurkerAge}, seconds, "60.000", anyDuration, 0,
			"The lurker leaves bans younger than this to lookups. A ban is in force from the moment it is added, whatever this says."},
		{"ban_lurker_batch", count{&v.BanLurkerBatch}, "", "1000", bounds{min: "1"}, 0,
			"How many objects the lurker examines between two pauses."},
		{"ban_lurker_holdoff", duration{&v.BanLurkerHoldoff}, seconds, "0.010", anyDuration, 0,
			"The least time between two rounds of the lurker."},
		{"ban_lurker_sleep", duration{&v.BanLurkerSleep}, seconds, "0.010", anyDuration, 0,
			"The longest pause of the lurker after a batch; a quick batch earns a shorter one. 0 stops the lurker, so that only lookups apply bans."},
		{"cluster_pass_after", duration{&v.ClusterPassAfter}, seconds, "0.000", anyDuration, 0,
			"With --cluster, a node that has been cut off from NATS for this long passes every request to the backend, until it has caught up again. Unlike cluster_revalidate_after, this serves nothing from the cache even if the backend is down. 0 turns it off."},
		{"cluster_revalidate_after", duration{&v.ClusterRevalidateAfter}, seconds, "60.000", anyDuration, 0,
			"With --cluster, a node that has been cut off from NATS for this long asks the backend before it serves an object, until it has caught up again. If the backend fails, objects are served within their TTL and grace. 0 keeps it serving from its cache."},
		{"refill_rate", decimal{&v.RefillRate}, "fetches per second", "20", bounds{min: "0", max: "10000"}, 0,
			"The most fetches that this node starts in a second for all invalidations with --refill together. 0 pauses them."},
		{"soft_refresh_rate", decimal{&v.SoftRefreshRate}, "fetches per second", "0", bounds{min: "0", max: "10000"}, 0,
			"Refresh softly invalidated objects at this rate without waiting for a visitor, most popular first. Objects fetched with credentials are never replayed. 0 turns it off."},
		{"tag_headers", headerNames{&v.TagHeaders}, "", "xkey,Surrogate-Key,Cache-Tag,Cache-Tags,X-Cache-Tags,X-Magento-Tags,X-HashTwo", bounds{}, 0,
			"The response headers that carry an object's tags, for tag.purge and the xkey module, or none. Their values are split on spaces and commas. A change indexes the objects in the cache again."},
	}
}

func backends(v *Values) []definition {
	return []definition{
		{"connect_timeout", timeout{&v.ConnectTimeout}, seconds, "3.500", anyDuration, 0,
			"How long to wait for a connection to a backend. The backend's declaration and bereq.connect_timeout take precedence."},
		{"first_byte_timeout", timeout{&v.FirstByteTimeout}, seconds, "60.000", anyDuration, 0,
			"How long to wait for a backend to begin its response. The backend's declaration and bereq.first_byte_timeout take precedence."},
		{"between_bytes_timeout", timeout{&v.BetweenBytesTimeout}, seconds, "60.000", anyDuration, 0,
			"The longest silence allowed within a backend's response. The backend's declaration and bereq.between_bytes_timeout take precedence."},
		{"backend_wait_limit", count{&v.BackendWaitLimit}, "", "0", anyCount, 0,
			"How many fetches may queue for a backend that is at its max_connections. The backend's wait_limit takes precedence. With 0 they fail at once."},
		{"backend_wait_timeout", timeout{&v.BackendWaitTimeout}, seconds, "0.000", anyDuration, 0,
			"How long a fetch may queue for a backend that is at its max_connections. The backend's wait_timeout takes precedence. With 0 it fails at once."},
		{"transit_buffer", size{&v.TransitBuffer}, bytes, "0b", bounds{min: "0b"}, 0,
			"The default of beresp.transit_buffer: how far the fetch of an uncacheable body may run ahead of its client. 0 means 128 KiB. While memory is short, no fetch runs ahead."},
		{"backend_idle_timeout", duration{&v.BackendIdleTimeout}, seconds, "60.000", bounds{min: "1.000"}, 0,
			"How long an unused backend connection stays in the pool."},
		{"backend_local_error_holddown", duration{&v.BackendLocalErrorHolddown}, seconds, "10.000", anyDuration, 0,
			"How long to refrain from connecting to a backend after this machine could not, for lack of ports or permission."},
		{"backend_remote_error_holddown", duration{&v.BackendRemoteErrorHolddown}, seconds, "0.250", anyDuration, 0,
			"How long to refrain from connecting to a backend that refused or was unreachable."},
		{"prefer_ipv6", boolean{&v.PreferIPv6}, onOff, "off", bounds{}, 0,
			"Use a backend's IPv6 addresses while one is healthy, and only otherwise its IPv4 addresses."},
		{"resolve_later", boolean{&v.ResolveLater}, onOff, "off", bounds{}, 0,
			"Load a VCL although a host name in a backend or an ACL does not resolve. Until it does, the backend is sick and the ACL entry matches nobody."},
	}
}

func clients(v *Values) []definition {
	return []definition{
		{"timeout_idle", duration{&v.TimeoutIdle}, seconds, "5.000", anyDuration, 0,
			"How long a client has to send the complete headers of its next request. In HTTP/2 it also bounds a pause in an upload, and the life of a connection with nothing to do."},
		{"timeout_linger", duration{&v.TimeoutLinger}, seconds, "0.050", anyDuration, 0,
			"The value that VCL reads from sess.timeout_linger. It has no other effect, because a waiting connection holds no thread."},
		{"send_timeout", timeout{&v.SendTimeout}, seconds, "600.000", anyDuration, 0,
			"How long a slow client may take to read a whole response."},
		{"idle_send_timeout", timeout{&v.IdleSendTimeout}, seconds, "60.000", anyDuration, 0,
			"How long one write to a client may block before send_timeout is checked."},
		{"pipe_timeout", timeout{&v.PipeTimeout}, seconds, "60.000", anyDuration, 0,
			"A piped connection is closed after this long without a byte in either direction."},
		{"pipe_task_deadline", timeout{&v.PipeTaskDeadline}, seconds, "0.000", anyDuration, 0,
			"A piped connection is closed after this long, however busy. bereq.task_deadline takes precedence. 0 sets no limit."},
		{"tls_handshake_timeout", duration{&v.TLSHandshakeTimeout}, seconds, "8.000", anyDuration, 0,
			"How long a client has to complete its TLS handshake, with the PROXY header before it. 0 leaves that to timeout_idle."},
		{"tls_ja3", boolean{&v.TLSJA3}, onOff, "off", bounds{}, 0,
			"Keep the JA3 fingerprint of each TLS client, for tls.ja3()."},
		{"tls_err_dup_servername", boolean{&v.TLSErrDupServername}, onOff, "off", bounds{}, 0,
			"Refuse a certificate from -A or tls.cert.load that has a name which an earlier one on its listener has."},
		{"sess_max", count{&v.SessMax}, "connections", "100000", anyCount, 0,
			"How many client connections may be open at once. One more is closed at once, after a 503 unless it expects TLS. 0 sets no limit."},
		{"pipe_sess_max", count{&v.PipeSessMax}, "connections", "0", anyCount, 0,
			"How many connections may be piped at once. 0 sets no limit."},
		{"shutdown_delay", duration{&v.ShutdownDelay}, seconds, "0.000", anyDuration, 0,
			"How long the daemon serves on after SIGTERM or SIGINT with /readyz failing, so that a load balancer can turn away before the ports close."},
		{"shutdown_timeout", duration{&v.ShutdownTimeout}, seconds, "30.000", anyDuration, 0,
			"How long requests under way may take to finish once a stop has closed the ports. Those still running are then cut off; clients that have stalled are cut off sooner."},
		{"upgrade_linger", duration{&v.UpgradeLinger}, seconds, "600.000", anyDuration, 0,
			"How long the old process waits for its downloads and pipes after an upgrade, before it stops as it would at SIGTERM."},
		{"h2_max_concurrent_streams", count{&v.H2MaxConcurrentStreams}, "streams", "100", anyCount, 0,
			"How many requests one HTTP/2 connection may have open."},
		{"h2_rapid_reset", duration{&v.H2RapidReset}, seconds, "1.000", anyDuration, 0,
			"An HTTP/2 stream that its client resets within this time counts against h2_rapid_reset_limit."},
		{"h2_rapid_reset_limit", count{&v.H2RapidResetLimit}, "", "1000", anyCount, 0,
			"How many rapid resets an HTTP/2 connection may make in h2_rapid_reset_period before it is closed. 0 sets no limit."},
		{"h2_rapid_reset_period", duration{&v.H2RapidResetPeriod}, seconds, "60.000", bounds{min: "1.000"}, 0,
			"The time in which an HTTP/2 connection earns back its whole h2_rapid_reset_limit."},
		{"h2_initial_window_size", size{&v.H2InitialWindowSize}, bytes, "65535b", bounds{min: "65535b", max: "2147483647b"}, 0,
			"How much of a request body an HTTP/2 client may send before it must wait for us."},
		{"h2_max_frame_size", size{&v.H2MaxFrameSize}, bytes, "16k", bounds{min: "16k", max: "16777215b"}, 0,
			"The largest HTTP/2 frame that a client may send."},
		{"h2_max_header_list_size", size{&v.H2MaxHeaderListSize}, bytes, "2147483647b", bounds{min: "0b", max: "2147483647b"}, 0,
			"The size of an uncompressed request head past which its HTTP/2 connection is closed. 0 means 150% of http_req_size, and any other value below http_req_size sets no limit."},
		{"h2_rx_window_low_water", size{&v.H2RxWindowLowWater}, bytes, "10M", bounds{min: "65535b", max: "1G"}, 0,
			"How far the window of an HTTP/2 connection is kept open once its client sends a request body."},
		{"h2_rx_window_increment", size{&v.H2RxWindowIncrement}, bytes, "1M", bounds{min: "1M", max: "1G"}, 0,
			"The step in which the window of an HTTP/2 connection is opened when it falls below h2_rx_window_low_water."},
		{"h2_rxbuf_storage", freeText{&v.H2RxbufStorage}, "", "Transient", bounds{}, 0,
			"The memory store that HTTP/2 requests with a body are charged to. If there is none of that name, or it has no size, the first store pays."},
		{"h2_window_timeout", timeout{&v.H2WindowTimeout}, seconds, "never", anyDuration, 0,
			"How long an HTTP/2 response waits for its client to open the flow-control window. Then the stream is reset, or the connection closed if its own window is shut. 0 or never leaves that to send_timeout."},
		{"h2_header_table_size", size{&v.H2HeaderTableSize}, bytes, "4k", bounds{min: "0b"}, 0,
			"The size of the HPACK table for the headers that a client sends."},
	}
}

func messages(v *Values) []definition {
	return []definition{
		{"http_req_size", size{&v.HTTPReqSize}, bytes, "0.25M", bounds{min: "0.25k"}, 0,
			"The limit on a request line and its headers together. Buffers grow on demand, so a high limit costs nothing."},
		{"http_req_overflow_status", countOrZero{count{&v.HTTPReqOverflowStatus}}, "HTTP status code or 0 to disable", "0", bounds{min: "400", max: "500"}, 0,
			"The status of the answer to an HTTP/1 request that exceeds http_req_size. With 0 that is 431 or 414 under the profile 7.1, and the others close without an answer."},
		{"http_req_hdr_len", size{&v.HTTPReqHdrLen}, bytes, "128k", bounds{min: "40b"}, 0,
			"The limit on one header line of a request."},
		{"http_resp_size", size{&v.HTTPRespSize}, bytes, "0.25M", bounds{min: "0.25k"}, 0,
			"The limit on a backend's status line and headers together."},
		{"http_resp_hdr_len", size{&v.HTTPRespHdrLen}, bytes, "128k", bounds{min: "40b"}, 0,
			"The limit on one header line from a backend."},
		{"http_max_hdr", count{&v.HTTPMaxHdr}, "header lines", "1024", bounds{min: "32", max: "65535"}, 0,
			"How many header lines a request or response may have. Room for them is made on demand, so a high limit costs nothing."},
		{"http_gzip_support", boolean{&v.HTTPGzipSupport}, onOff, "on", bounds{}, 0,
			"Ask backends for gzip, store what they send, and unpack it for clients that cannot. When off, Accept-Encoding passes unchanged, except in the passes of a VCL that uses ESI, and beresp.do_gzip and beresp.do_gunzip do nothing."},
		{"http_range_support", boolean{&v.HTTPRangeSupport}, onOff, "on", bounds{}, 0,
			"Answer Range requests with the part asked for."},
		{"slice_size", size{&v.SliceSize}, bytes, "0b", bounds{min: "0b", max: "1G"}, 0,
			"A request for a range of an object that is not stored fetches and stores only the slices of this size that it needs. 1M suits video and downloads. 0 fetches the whole object. It needs http_range_support."},
		bitsDefinition(v, "standards", "none", "Parts of HTTP that Varnish leaves to VCL. They change what an existing site does, so each is off unless named.", standardsBits(&v.Standards)),
		{"vary_notice", count{&v.VaryNotice}, "variants", "10", bounds{min: "1"}, 0,
			"A lookup that has to look through more variants than this logs a Notice."},
		{"gzip_level", count{&v.GzipLevel}, "", "6", bounds{min: "0", max: "9"}, 0,
			"The effort that beresp.do_gzip and ESI spend on compression: 0 is none, 1 is fastest, 9 is smallest."},
	}
}

func vcls(v *Values) []definition {
	return []definition{
		{"max_restarts", count{&v.MaxRestarts}, "restarts", "4", anyCount, 0,
			"How often the VCL may restart one request."},
		{"max_retries", count{&v.MaxRetries}, "retries", "4", anyCount, 0,
			"How often the VCL may retry one fetch."},
		{"max_bgfetches", count{&v.MaxBgfetches}, "fetches", "32", anyCount, 0,
			"How many background fetches may be under way for one req.backend_hint. Past that, a stale object is served without a refresh, and a later request starts one. 0 sets no limit."},
		{"max_esi_depth", count{&v.MaxESIDepth}, "levels", "5", anyCount, 0,
			"How deeply ESI includes may nest."},
		{"max_vcl", count{&v.MaxVCL}, "", "100", anyCount, 0,
			"How many VCLs may be loaded, labels aside, before max_vcl_handling applies."},
		{"max_vcl_handling", count{&v.MaxVCLHandling}, "", "1", bounds{min: "0", max: "2"}, 0,
			"What happens to a load beyond max_vcl: 0 allows it, 1 allows it with a warning, 2 refuses it."},
		{"vcl_cooldown", duration{&v.VCLCooldown}, seconds, "600.000", bounds{min: "1.000"}, 0,
			"How long a VCL in the state auto stays warm, its probes running, after it was last in use."},
		{"vcl_path", freeText{&v.VCLPath}, "", "/etc/varnish:/usr/share/varnish/vcl", bounds{}, 0,
			"The directories, separated by colons, in which relative VCL file names and includes are looked up."},
		{"vcc_err_unref", boolean{&v.VCCErrUnref}, onOff, "on", bounds{}, 0,
			"Refuse a VCL that declares a backend, ACL, probe or sub and never uses it. When off, that is a warning."},
		{"vcc_unsafe_path", boolean{&v.VCCUnsafePath}, onOff, "on", bounds{}, 0,
			"Allow a slash in the names of included files."},
		bitsDefinition(v, "vcc_feature", "+err_unref,+unsafe_path", "Switches of the VCL compiler.", vccBits(v)),
	}
}

func operations(v *Values) []definition {
	return []definition{
		{"cli_limit", size{&v.CLILimit}, bytes, "16M", bounds{min: "128b", max: "99999999b"}, 0,
			"An admin reply longer than this is cut short and gets status 201."},
		{"cli_timeout", timeout{&v.CLITimeout}, seconds, "60.000", anyDuration, 0,
			"The longest that cluster.sync may be asked to wait. 0 sets no limit. No other command is timed, and a slow one never restarts the cache."},
		{"cli_banner_version", version{freeText{&v.CLIBannerVersion}}, "", v.Profile.Release, bounds{}, 0,
			"The Varnish version that the admin banner claims. Clients that know only older versions, such as Turpentine, need 4.1.11."},
		{"syslog_cli_traffic", boolean{&v.SyslogCLITraffic}, onOff, "on", bounds{}, 0,
			"Write each admin command and its status to the daemon's own log, at the level debug."},
		{"vsl_mask", tagMask{&v.VSLMask, &v.Profile}, "", txlog.DefaultMask().String(), bounds{}, 0,
			"The kinds of record left out of the transaction log. Give -Tag to leave one out, +Tag to log it, all to log every kind, none or default."},
		{"vsl_reclen", size{&v.VSLReclen}, bytes, "255b", bounds{min: "16b"}, 0,
			"A record in the transaction log is cut to this length, or at 65,535 bytes. As in Varnish, it cannot exceed vsl_buffer less 12 bytes."},
		{"vsl_space", size{&v.VSLSpace}, bytes, "80M", bounds{min: "1M", max: "4G"}, mustRestart,
			"The size of the ring in shared memory that holds the transaction log."},
		{"ping_interval", wholeSeconds{duration{&v.PingInterval}}, seconds, "3", anyCount, mustRestart,
			"How often the daemon sends itself the admin command ping, which shows readers of the transaction log that it is alive. 0 sends none."},
		bitsDefinition(v, "feature", "+validate_headers", "Optional behaviour.", featureBits(&v.Feature)),
		bitsDefinition(v, "debug", "none", "Aids to testing.", debugBits(&v.Debug)),
	}
}

// Reasons why a parameter has no effect.
const (
	noThreads    = "Goroutines are started as needed; there are no thread pools."
	noWorkspaces = "Memory for requests grows on demand and is reused; there are no fixed workspaces or pools."
	noCompiler   = "VCL runs without a C compiler, and modules are built in."
	noManager    = "There is one process, which contains its own panics."
	noPCRE       = "Patterns run on our own engines, which have their own limit."
	noSocketTune = "Sockets keep the settings of the Go runtime and the operating system."
	noEviction   = "Eviction keeps no LRU order and frees as much as is needed."
	noBuffers    = "Buffers are sized automatically."
)

// compatibility lists the parameters that are validated but have no effect.
func compatibility(v *Values) []definition {
	onOffRow := func(name, def, why string) definition {
		return definition{name, boolean{new(bool)}, onOff, def, bounds{}, noEffect, why}
	}
	durationRow := func(name, def, low, high, why string) definition {
		return definition{name, duration{new(time.Duration)}, seconds, def, bounds{min: low, max: high}, noEffect, why}
	}
	countRow := func(name, unit, def, low, high, why string) definition {
		return definition{name, count{new(int)}, unit, def, bounds{min: low, max: high}, noEffect, why}
	}
	sizeRow := func(name, def, low, high, why string) definition {
		return definition{name, size{new(int)}, bytes, def, bounds{min: low, max: high}, noEffect, why}
	}
	textRow := func(name, def, why string) definition {
		return definition{name, freeText{new(string)}, "", def, bounds{}, noEffect, why}
	}
	poolRow := func(name string) definition {
		return definition{name, new(memoryPool), "", "10,100,10", bounds{}, noEffect, noWorkspaces}
	}
	return []definition{
		onOffRow("accept_filter", "off", noSocketTune),
		{"acceptor_sleep_decay", decimal{new(float64)}, "", "0.9", bounds{min: "0", max: "1"}, noEffect, noSocketTune},
		durationRow("acceptor_sleep_incr", "0.000", "0.000", "1.000", noSocketTune),
		durationRow("acceptor_sleep_max", "0.050", "0.000", "10.000", noSocketTune),
		onOffRow("auto_restart", "on", noManager),
		{"cc_command", freeText{new(string)}, "", "none", bounds{}, noEffect | mustReload, noCompiler},
		{"cc_warnings", freeText{new(string)}, "", "none", bounds{}, noEffect | mustReload, noCompiler},
		sizeRow("cli_buffer", "16000k", "4k", "", "The buffer for an admin command grows on demand. Turpentine reads this before it uploads a VCL."),
		durationRow("clock_step", "1.000", "0.000", "", "A step of the system clock never stops the daemon."),
		durationRow("critbit_cooloff", "180.000", "60.000", "254.000", "Objects are found through a sharded hash table."),
		{"experimental", bitSet{"experimental", []bit{ignoredBit("drop_pools")}, &v.Profile}, "", "none", bounds{}, noEffect, noThreads},
		sizeRow("fetch_chunksize", "16k", "4k", "", noBuffers),
		sizeRow("fetch_maxchunksize", "0.25G", "64k", "", noBuffers),
		sizeRow("gzip_buffer", "32k", "2k", "", noBuffers),
		countRow("gzip_memlevel", "", "8", "1", "9", noBuffers),
		countRow("http1_iovs", "struct iovec (=16 bytes)", "64", "5", "1024", noBuffers),
		countRow("listen_depth", "connections", "1024", "0", "", noSocketTune),
		durationRow("lru_interval", "2.000", "0.000", "", noEviction),
		countRow("nuke_limit", "allocations", "50", "0", "", noEviction),
		sizeRow("panic_buffer", "64k", "4k", "10M", noBuffers),
		countRow("pcre2_depth_limit", "", "20", "1", "", noPCRE),
		onOffRow("pcre2_jit_compilation", "on", noPCRE),
		countRow("pcre2_match_limit", "", "10000", "1", "", noPCRE),
		poolRow("pool_req"),
		poolRow("pool_sess"),
		poolRow("pool_vbo"),
		countRow("rush_exponent", "requests per request", "3", "1", "", "All requests that wait for a fetch are woken together."),
		onOffRow("sigsegv_handler", "on", noManager),
		sizeRow("ssl_buffer", "20k", "0.25k", "", noBuffers),
		poolRow("sslbuf_pool"),
		{"startup_timeout", timeout{new(time.Duration)}, seconds, "0.000", anyDuration, noEffect, noManager},
		onOffRow("tcp_fastopen", "off", noSocketTune),
		durationRow("tcp_keepalive_intvl", "5.000", "1.000", "100.000", noSocketTune),
		countRow("tcp_keepalive_probes", "probes", "5", "1", "100", noSocketTune),
		durationRow("tcp_keepalive_time", "600.000", "1.000", "7200.000", noSocketTune),
		durationRow("thread_pool_add_delay", "0.000", "0.000", "", noThreads),
		durationRow("thread_pool_destroy_delay", "1.000", "0.010", "", noThreads),
		durationRow("thread_pool_fail_delay", "0.200", "0.010", "", noThreads),
		countRow("thread_pool_max", "threads", "5000", "", "", noThreads),
		countRow("thread_pool_min", "threads", "100", "5", "", noThreads),
		countRow("thread_pool_reserve", "threads", "0", "", "", noThreads),
		sizeRow("thread_pool_stack", "80k", "16k", "", noThreads),
		durationRow("thread_pool_timeout", "300.000", "10.000", "", noThreads),
		durationRow("thread_pool_watchdog", "60.000", "0.100", "", noThreads),
		countRow("thread_pools", "pools", "2", "1", "32", noThreads),
		countRow("thread_queue_limit", "requests", "20", "0", "", noThreads),
		countRow("thread_stats_rate", "requests", "10", "0", "", noThreads),
		countRow("tls_cleanup_batch", "SSL_CTX", "100", "1", "", "A discarded certificate is freed when its last connection ends."),
		{"vcc_allow_inline_c", boolean{&v.vccAllowInlineC}, onOff, "off", bounds{}, noEffect, noCompiler},
		textRow("vmod_path", "none", noCompiler),
		sizeRow("vsl_buffer", "16k", "", "", "Buffers are sized automatically. It only bounds what vsl_reclen accepts."),
		durationRow("vsm_free_cooldown", "60.000", "10.000", "600.000", "Each shared-memory segment is a file of its own, which readers can keep open."),
		sizeRow("workspace_backend", "96k", "1k", "", noWorkspaces),
		sizeRow("workspace_client", "96k", "9k", "", noWorkspaces),
		sizeRow("workspace_session", "0.75k", "384b", "", noWorkspaces),
		sizeRow("workspace_thread", "2k", "0.25k", "8k", noWorkspaces),
	}
}
