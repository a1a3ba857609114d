package vcl

import (
	"time"

	"cached/internal/param"
	"cached/internal/txn"
	"cached/vmod"
)

// never is how VCL reads a timeout of that name: the largest DURATION that it can print.
const never = 999_999_999_999.999

func timeoutSeconds(d time.Duration) float64 {
	if d == param.Never {
		return never
	}
	return d.Seconds()
}

func parameterVariables() []variable {
	type values = *param.Values
	doc := func(name string) string { return "The parameter `" + name + "`." }
	duration := func(name string, get func(values) time.Duration) variable {
		return readOnly("param."+name, vmod.Duration, vmod.AllSubs, doc(name), func(c *txn.Context) float64 { return timeoutSeconds(get(c.Params)) })
	}
	number := func(name string, t vmod.Type[int64], get func(values) int) variable {
		return readOnly("param."+name, t, vmod.AllSubs, doc(name), func(c *txn.Context) int64 { return int64(get(c.Params)) })
	}
	return []variable{
		duration("backend_idle_timeout", func(v values) time.Duration { return v.BackendIdleTimeout }),
		number("backend_wait_limit", vmod.Int, func(v values) int { return v.BackendWaitLimit }),
		duration("backend_wait_timeout", func(v values) time.Duration { return v.BackendWaitTimeout }),
		duration("between_bytes_timeout", func(v values) time.Duration { return v.BetweenBytesTimeout }),
		duration("connect_timeout", func(v values) time.Duration { return v.ConnectTimeout }),
		duration("default_grace", func(v values) time.Duration { return v.DefaultGrace }),
		duration("default_keep", func(v values) time.Duration { return v.DefaultKeep }),
		duration("default_ttl", func(v values) time.Duration { return v.DefaultTTL }),
		duration("first_byte_timeout", func(v values) time.Duration { return v.FirstByteTimeout }),
		duration("idle_send_timeout", func(v values) time.Duration { return v.IdleSendTimeout }),
		number("max_esi_depth", vmod.Int, func(v values) int { return v.MaxESIDepth }),
		number("max_restarts", vmod.Int, func(v values) int { return v.MaxRestarts }),
		number("max_retries", vmod.Int, func(v values) int { return v.MaxRetries }),
		duration("pipe_task_deadline", func(v values) time.Duration { return v.PipeTaskDeadline }),
		duration("pipe_timeout", func(v values) time.Duration { return v.PipeTimeout }),
		duration("send_timeout", func(v values) time.Duration { return v.SendTimeout }),
		duration("shortlived", func(v values) time.Duration { return v.Shortlived }),
		duration("timeout_idle", func(v values) time.Duration { return v.TimeoutIdle }),
		number("transit_buffer", vmod.Bytes, func(v values) int { return v.TransitBuffer }),
		duration("uncacheable_ttl", func(v values) time.Duration { return v.UncacheableTTL }),
	}
}
