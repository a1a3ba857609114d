package directors

import (
	"fmt"
	"math"
	"strings"
	"sync/atomic"

	"cached/internal/backend"
	"cached/internal/base/escape"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/vmod"
)

// The bits of .debug().
const (
	debugLookup = 1 << iota
	debugRing
	debugRampup
)

// shard chooses by consistent hashing: when a member comes or goes, only its
// own share of the keys moves.
type shard struct {
	group
	ring       atomic.Pointer[ring]
	associated atomic.Pointer[shardParam] // nil is the defaults
	warmup     atomicFloat
	rampup     atomicFloat // seconds
	debug      atomic.Int64

	pending vmod.Slot[changeSet]
	lazy    vmod.Slot[lazyChoice]
}

// lazyChoice is the arguments of .backend(resolve=LAZY), kept for when the
// fetch resolves the director.
type lazyChoice struct {
	choice
	param *shardParam // nil is the associated one
}

type atomicFloat struct{ bits atomic.Uint64 }

func (f *atomicFloat) Load() float64   { return math.Float64frombits(f.bits.Load()) }
func (f *atomicFloat) Store(v float64) { f.bits.Store(math.Float64bits(v)) }

// resolution is the resolve argument.
type resolution uint8

const (
	resolveNow resolution = iota
	resolveLazy
)

func (m *module) shardClass() vmod.Class {
	self := vmod.Self[shard]()
	return vmod.NewClass[shard](
		vmod.Func1("shard", vmod.Object[shard](), vmod.ObjectName(), func(ctx vmod.Context, name string) *shard {
			s := new(shard)
			s.ring.Store(new(ring))
			m.register(ctx, name, s)
			return s
		}),
		vmod.Proc2("set_warmup", self, vmod.Real.Param("probability").Default(0), setWarmup).Effect(),
		vmod.Proc2("set_rampup", self, vmod.Duration.Param("duration").Default(0),
			func(_ vmod.Context, s *shard, seconds float64) { s.rampup.Store(max(seconds, 0)) }).Effect(),
		vmod.Proc2("associate", self, vmod.Blob.Param("param").Default(nil), associate).Effect(),
		vmod.Proc2("debug", self, vmod.Int.Param(""), func(_ vmod.Context, s *shard, bits int64) { s.debug.Store(bits) }).Effect(),
		vmod.Func2("key", vmod.Int, self, vmod.Text.Param(""),
			func(_ vmod.Context, _ *shard, text string) int64 { return int64(hash32(text)) }),
		vmod.Func5("add_backend", vmod.Bool, self, vmod.Backend.Param("backend"), vmod.Text.Param("ident").Default(""),
			vmod.Optional(vmod.Duration.Param("rampup")), vmod.Real.Param("weight").Default(1), queueAdd),
		vmod.Func3("remove_backend", vmod.Bool, self,
			vmod.Backend.Param("backend").Default(nil), vmod.Text.Param("ident").Default(""), queueRemove),
		vmod.Func1("clear", vmod.Bool, self, queueClear),
		vmod.Func2("reconfigure", vmod.Bool, self, vmod.Int.Param("replicas").Default(defaultReplicas), reconfigure),
		shardBackendMethod(),
	)
}

func setWarmup(ctx vmod.Context, s *shard, probability float64) {
	if probability >= 0 && probability < 1 {
		s.warmup.Store(probability)
	} else {
		logShard(ctx, txlog.Notice, s.name, ".set_warmup(%f) ignored", probability)
	}
}

func associate(ctx vmod.Context, s *shard, handle []byte) {
	param := s.module.paramFor(handle)
	if param == nil && handle != nil {
		failShard(ctx, s.name, "shard .associate param invalid")
		return
	}
	s.associated.Store(param)
}

func shardBackendMethod() vmod.Function {
	self, params := vmod.Self[shard](), newChoiceParams()
	handle := vmod.Optional(vmod.Blob.Param("param"))
	resolve := vmod.Optional(vmod.Enum[resolution]("resolve", "NOW", "LAZY"))
	return vmod.FuncN("backend", vmod.Backend, append(params.list(), handle, resolve), func(call vmod.Call) func(vmod.Context) vmod.Director {
		self, args, handle, resolve := self.At(call), params.at(call), handle.At(call), resolve.At(call)
		return func(ctx vmod.Context) vmod.Director {
			return self(ctx).backend(ctx, args(ctx), handle(ctx), resolve(ctx))
		}
	})
}

func (s *shard) backend(ctx vmod.Context, args choiceArgs, handle vmod.Option[[]byte], resolve vmod.Option[resolution]) vmod.Director {
	lazy := resolve.Value == resolveLazy || !resolve.Given && ctx.In(initOrFini)
	switch {
	case lazy && args.empty() && !handle.Given:
		return s
	case lazy && txn.Of(ctx).Fetch == nil:
		failShard(ctx, s.name, ".backend(resolve=LAZY) with other parameters can only be used in backend/pipe context")
		return nil
	case !lazy && ctx.In(initOrFini):
		failShard(ctx, s.name, "%s", txn.Of(ctx).Params.Profile.Reword(".backend(resolve=NOW) can not be used in vcl_init{}/vcl_fini{}"))
		return nil
	}
	param := s.module.paramFor(handle.Value)
	if handle.Given && param == nil {
		failShard(ctx, s.name, ".backend(key_blob) param invalid")
		return nil
	}
	c, ok := args.validate(ctx, s.name, "shard.backend()")
	switch {
	case !ok:
		return nil
	case lazy:
		kept := s.lazy.Get(ctx)
		kept.choice = c
		if param != nil {
			kept.param = param
		}
		return s
	case param != nil:
		return s.pick(ctx, c.over(param.initial))
	}
	return s.pick(ctx, c.over(s.currentChoice(ctx)))
}

// currentChoice is what holds when a call gives no arguments.
func (s *shard) currentChoice(ctx vmod.Context) (c choice) {
	if kept := s.lazy.Find(ctx); kept != nil {
		c = kept.choice
		if kept.param != nil {
			return c.over(kept.param.initial)
		}
	}
	if param := s.associated.Load(); param != nil {
		return c.over(param.current(ctx))
	}
	return c
}

func (s *shard) Resolve(ctx vmod.Context) vmod.Director {
	return s.pick(ctx, s.currentChoice(ctx))
}

func (s *shard) pick(ctx vmod.Context, c choice) vmod.Director {
	c = c.over(defaultChoice())
	r := s.ring.Load()
	if len(r.members) == 0 {
		logShard(ctx, txlog.Error, s.name, "no backends")
		return nil
	}
	alt := c.alt.Value
	if limit := int64(len(r.members) - 1); alt > limit {
		logShard(ctx, txlog.Error, s.name, "parameter alt=%d limited to %d", alt, limit)
		alt = limit
	}
	key := c.keyFor(ctx)
	start := r.locate(key)
	if s.debugs(debugLookup) {
		logDebug(ctx, "lookup key %x idx %d host %d", key, start, r.points[start].member)
	}
	w := r.walkFrom(start, make([]bool, 0, stackMembers))

	// If the ring runs out, the last healthy member that was passed over will
	// do, but not the one that the previous alternative would have given.
	var reserve vmod.Director
	for skip := alt; skip > 0; {
		i := w.next()
		if i < 0 {
			return reserve
		}
		healthy := r.members[i].Healthy(ctx)
		if healthy || c.healthy.Value != checkAll {
			skip--
		}
		if healthy && skip > 0 {
			reserve = r.members[i].Director
		}
	}
	if c.healthy.Value == checkNone {
		return r.members[w.next()].Director
	}
	chosen := w.nextHealthy(ctx)
	if chosen < 0 {
		return reserve
	}
	if alt == 0 {
		chosen = s.spread(ctx, &w, chosen, c)
	}
	return r.members[chosen].Director
}

// spread sends some requests to the next healthy member instead of the chosen
// one: fewer and fewer while the chosen one ramps up after its recovery, and
// after that a fixed share, to keep the next one's cache warm.
func (s *shard) spread(ctx vmod.Context, w *walk, chosen int, c choice) int {
	tx := txn.Of(ctx)
	warmup := c.warmup.Value
	if warmup == inheritWarmup {
		warmup = s.warmup.Load()
	}
	if !c.rampup.Value && warmup == 0 {
		return chosen
	}
	second := w.nextHealthy(ctx)
	if second < 0 {
		return chosen
	}
	age, period := s.recovery(ctx, w.ring.members[chosen])
	secondAge, secondPeriod := s.recovery(ctx, w.ring.members[second])
	if s.debugs(debugRampup) {
		logDebug(ctx, "chosen host %d rampup %f changed %f", chosen, period, age)
		logDebug(ctx, "alt host %d rampup %f changed %f", second, secondPeriod, secondAge)
	}
	var divert bool
	if age < period {
		divert = c.rampup.Value && secondAge >= secondPeriod && tx.Server.Random.Float64()*period >= age
	} else {
		divert = warmup > 0 && tx.Server.Random.Float64() <= warmup
	}
	if divert {
		return second
	}
	return chosen
}

// recovery returns for how many seconds a member's health has stood, and how
// many it takes to ramp up.
func (s *shard) recovery(ctx vmod.Context, m member) (age, period float64) {
	tx := txn.Of(ctx)
	period = s.rampup.Load()
	if m.rampup.Given {
		period = m.rampup.Value
	}
	// Health may have changed since tx.Now was fixed.
	return max(tx.Now.Sub(m.Changed(ctx)).Seconds(), 0), period
}

func (s *shard) Report(ctx vmod.Context) backend.Report {
	members := s.members()
	return s.report(ctx, members, listing{
		kind: "shard", columns: "Ident\tHealth\tRampup  Remaining",
		settings: backend.Object{
			backend.Literal("warmup", "%f", s.warmup.Load()),
			backend.Literal("rampup_duration", "%f", s.rampup.Load()),
		},
		row: func(i int, healthy bool) (string, backend.Object) {
			var progress, remaining float64
			if age, period := s.recovery(ctx, members[i]); healthy && age < period {
				progress, remaining = age/period, period-age
			} else if healthy {
				progress = 1
			}
			ident := members[i].label()
			// An ident may come from a request, and a tab would end its cell.
			return fmt.Sprintf("%s\t%s\t%6.2f%% %8.3fs", strings.ReplaceAll(escape.Line(ident), "\t", `\t`), backend.HealthWord(healthy), 100*progress, remaining),
				backend.Object{
					backend.Text("ident", ident), healthMember(healthy),
					backend.Literal("rampup", "%f", progress), backend.Literal("rampup_remaining", "%.3f", remaining),
				}
		},
	})
}

func (s *shard) debugs(bit int64) bool { return s.debug.Load()&bit != 0 }

// logDebug writes outside any transaction, where tools made for Varnish look.
func logDebug(ctx vmod.Context, format string, args ...any) {
	tx := txn.Of(ctx)
	tx.Log.Flush()
	tx.Log.Log().Printf(0, txlog.Debug, "vmod_directors: shard: "+format, args...)
}

func logShard(ctx vmod.Context, tag txlog.Tag, name, format string, args ...any) {
	txn.Of(ctx).Log.Printf(tag, "vmod_directors: shard %s: %s", name, fmt.Sprintf(format, args...))
}

func failShard(ctx vmod.Context, name, format string, args ...any) {
	ctx.Fail("vmod_directors: shard %s: %s", name, fmt.Sprintf(format, args...))
}
