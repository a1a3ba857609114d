// Package vsthrottle is the VCL module that limits rates with token buckets. It has the
// interface of the module of that name in varnish-modules.
//
// All VCLs share one table of buckets. A full bucket is the same as none, so the table holds only
// those that have been drawn from. Its shards have a lock each, which comes before the account's.
package vsthrottle

import (
	"time"

	"cached/vmod"
)

// Module declares vsthrottle.
func Module() *vmod.Module {
	m := new(module)
	block := vmod.Duration.Param("block")
	optional := block.Default(0)
	return &vmod.Module{Name: "vsthrottle", Init: m.init, Functions: []vmod.Function{
		declare(m, "is_denied", vmod.Bool, optional, true, (*bucket).draw),
		declare(m, "remaining", vmod.Int, optional, -1, func(b *bucket, _ rule) int64 { return b.remaining() }),
		declare(m, "blocked", vmod.Duration, block, -1, func(b *bucket, _ rule) float64 { return max(b.blockedUntil-b.updated, 0).Seconds() }),
		declare(m, "return_token", vmod.Void, optional, vmod.Nothing{}, func(b *bucket, _ rule) vmod.Nothing {
			b.spent = max(b.spent-1, 0)
			return vmod.Nothing{}
		}),
		declare(m, "remove_bucket", vmod.Void, optional, vmod.Nothing{}, func(b *bucket, _ rule) vmod.Nothing {
			b.spent, b.blockedUntil = 0, 0
			return vmod.Nothing{}
		}),
	}}
}

type module struct{ table *table }

func (m *module) init(ctx vmod.Context) {
	m.table = vmod.Share(ctx.Loading(), newTable)
	ctx.Loading().Attach(vmod.Hooks{Run: m.table.sweepRegularly})
}

// declare declares a function that uses the bucket which its arguments name. An unset key gives ifUnset.
func declare[R any](m *module, name string, result vmod.Type[R], block vmod.Param[float64], ifUnset R, use func(*bucket, rule) R) vmod.Function {
	return vmod.Func4(name, result, vmod.String.Param("key"), vmod.Int.Param("limit"), vmod.Duration.Param("period"), block,
		func(ctx vmod.Context, key vmod.Str, limit int64, period, block float64) R {
			if !key.IsSet || ctx.Failed() {
				return ifUnset
			}
			r := rule{key.Text, limit, duration(period), duration(block)}
			s, id := m.table.locate(r)
			s.mu.Lock()
			defer s.mu.Unlock()
			b := s.load(id, r, m.table.now())
			answer := use(b, r)
			if !ctx.DryRun() {
				s.store(id, m.table.account)
			}
			return answer
		})
}

func duration(seconds float64) time.Duration { return vmod.ToDuration(seconds, 100*365*24*time.Hour) }

// A rule is the arguments of a call, all of which name its bucket.
type rule struct {
	key           string
	limit         int64
	period, block time.Duration
}

// A bucket gains limit tokens in each period, until it holds that many. Its times count from the table's start.
type bucket struct {
	limit        int64
	period       time.Duration
	spent        float64 // as of updated
	updated      time.Duration
	blockedUntil time.Duration
}

func (b *bucket) refill(now time.Duration) {
	if b.period == 0 {
		b.spent = 0
	} else {
		b.spent = max(b.spent-float64(now-b.updated)*float64(b.limit)/float64(b.period), 0)
	}
	b.updated = now
}

func (b *bucket) remaining() int64 {
	whole := int64(b.spent)
	if float64(whole) < b.spent {
		whole++
	}
	return b.limit - whole
}

func (b *bucket) blocked() bool { return b.updated < b.blockedUntil }

// draw takes a token if there is one, even during a block, and reports whether the caller is denied.
func (b *bucket) draw(r rule) (denied bool) {
	if b.remaining() > 0 {
		b.spent++
		return b.blocked()
	}
	if !b.blocked() {
		b.blockedUntil = b.updated + r.block
	}
	return true
}

// worth is how much would be forgiven if the bucket were dropped: 0 for a full one, 1 for an empty
// one, and 2 for one that is blocked.
func (b *bucket) worth() float64 {
	switch {
	case b.blocked():
		return 2
	case b.spent == 0:
		return 0
	}
	return b.spent / float64(b.limit)
}
