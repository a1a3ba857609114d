package directors

import (
	"encoding/binary"
	"math"

	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/vmod"
)

// keySource is the by argument.
type keySource uint8

const (
	byHash keySource = iota
	byURL
	byKey
	byBlob
)

var keySourceWords = []string{"HASH", "URL", "KEY", "BLOB"}

// healthCheck is the healthy argument: whose health counts.
type healthCheck uint8

const (
	checkChosen healthCheck = iota // only that of the member returned
	checkNone
	checkAll // also that of the alternatives skipped
)

var healthCheckWords = []string{"CHOSEN", "IGNORE", "ALL"}

// inheritWarmup as the warmup argument stands for the director's own setting.
const inheritWarmup = -1

// choice is one layer of settings for picking a member of a shard director.
// From the top, the layers are the arguments of the call, those of an earlier
// lazy call, a shard_param's for this fetch, its initial ones, and the defaults.
type choice struct {
	by      vmod.Option[keySource]
	key     uint32 // for byKey and byBlob
	alt     vmod.Option[int64]
	warmup  vmod.Option[float64]
	rampup  vmod.Option[bool]
	healthy vmod.Option[healthCheck]
}

func defaultChoice() choice {
	return choice{
		warmup: vmod.Option[float64]{Value: inheritWarmup, Given: true},
		rampup: vmod.Option[bool]{Value: true, Given: true},
	}
}

// over fills what c leaves open from the layer below.
func (c choice) over(below choice) choice {
	if !c.by.Given {
		c.by, c.key = below.by, below.key
	}
	c.alt = either(c.alt, below.alt)
	c.warmup = either(c.warmup, below.warmup)
	c.rampup = either(c.rampup, below.rampup)
	c.healthy = either(c.healthy, below.healthy)
	return c
}

func either[T any](first, second vmod.Option[T]) vmod.Option[T] {
	if first.Given {
		return first
	}
	return second
}

// keyFor returns the position on the ring. On the client side the cache key
// may not be known yet, so HASH there means the URL.
func (c choice) keyFor(ctx vmod.Context) uint32 {
	tx := txn.Of(ctx)
	switch by := c.by.Value; {
	case by == byKey || by == byBlob:
		return c.key
	case by == byHash && tx.Fetch != nil:
		return binary.BigEndian.Uint32(tx.Hash()[:])
	case tx.Req != nil:
		return hash32(tx.Req.URL)
	case tx.Fetch != nil:
		return hash32(tx.Fetch.Bereq.URL)
	}
	return 0
}

// choiceParams are the parameters that shard.backend() and shard_param.set() share.
type choiceParams struct {
	by      vmod.Param[vmod.Option[keySource]]
	key     vmod.Param[vmod.Option[int64]]
	blob    vmod.Param[vmod.Option[[]byte]]
	alt     vmod.Param[vmod.Option[int64]]
	warmup  vmod.Param[vmod.Option[float64]]
	rampup  vmod.Param[vmod.Option[bool]]
	healthy vmod.Param[vmod.Option[healthCheck]]
}

func newChoiceParams() choiceParams {
	return choiceParams{
		by:      vmod.Optional(vmod.Enum[keySource]("by", keySourceWords...)),
		key:     vmod.Optional(vmod.Int.Param("key")),
		blob:    vmod.Optional(vmod.Blob.Param("key_blob")),
		alt:     vmod.Optional(vmod.Int.Param("alt")),
		warmup:  vmod.Optional(vmod.Real.Param("warmup")),
		rampup:  vmod.Optional(vmod.Bool.Param("rampup")),
		healthy: vmod.Optional(vmod.Enum[healthCheck]("healthy", healthCheckWords...)),
	}
}

func (p choiceParams) list() []vmod.Parameter {
	return []vmod.Parameter{p.by, p.key, p.blob, p.alt, p.warmup, p.rampup, p.healthy}
}

func (p choiceParams) at(call vmod.Call) func(vmod.Context) choiceArgs {
	by, key, blob := p.by.At(call), p.key.At(call), p.blob.At(call)
	alt, warmup, rampup, healthy := p.alt.At(call), p.warmup.At(call), p.rampup.At(call), p.healthy.At(call)
	return func(ctx vmod.Context) choiceArgs {
		return choiceArgs{
			key: key(ctx), blob: blob(ctx),
			choice: choice{by: by(ctx), alt: alt(ctx), warmup: warmup(ctx), rampup: rampup(ctx), healthy: healthy(ctx)},
		}
	}
}

// choiceArgs is a choice as VCL gave it.
type choiceArgs struct {
	choice choice
	key    vmod.Option[int64]
	blob   vmod.Option[[]byte]
}

func (a choiceArgs) empty() bool { return a.choice == choice{} && !a.key.Given && !a.blob.Given }

// validate fails the transaction, naming the object and its method, unless the
// arguments make sense together.
func (a choiceArgs) validate(ctx vmod.Context, object, method string) (c choice, ok bool) {
	c = a.choice
	by, warmup := c.by.Value, c.warmup.Value
	switch {
	case by == byKey && !a.key.Given:
		failShard(ctx, object, "%s missing key argument with by=KEY", method)
	case by == byKey && (a.key.Value < 0 || a.key.Value > math.MaxUint32):
		failShard(ctx, object, "%s invalid key argument %d with by=KEY", method, a.key.Value)
	case by == byBlob && !a.blob.Given:
		failShard(ctx, object, "%s missing key_blob argument with by=BLOB", method)
	case (by == byHash || by == byURL) && (a.key.Given || a.blob.Given):
		failShard(ctx, object, "%s key and key_blob arguments are invalid with by=%s", method, keySourceWords[by])
	case c.alt.Value < 0:
		failShard(ctx, object, "%s invalid alt argument %d", method, c.alt.Value)
	case warmup < 0 && warmup != inheritWarmup || warmup > 1:
		failShard(ctx, object, "%s invalid warmup argument %f", method, warmup)
	default:
		ok = true
	}
	if !ok || by != byBlob {
		c.key = uint32(a.key.Value)
		return c, ok
	}
	if len(a.blob.Value) == 0 {
		logShard(ctx, txlog.Error, object, "%s by=BLOB but no or empty key_blob - using key 0", method)
	}
	for _, b := range a.blob.Value[:min(len(a.blob.Value), 4)] {
		c.key = c.key<<8 | uint32(b)
	}
	return c, true
}

// shardParam is a named choice. vcl_init sets it for the whole VCL, and a fetch
// may override it for itself.
type shardParam struct {
	name     string
	handle   []byte // what .use() returns
	initial  choice
	override vmod.Slot[choice]
}

func (m *module) shardParamClass() vmod.Class {
	const changing = vmod.AllSubs&^vmod.ClientSubs | vmod.SubPipe
	self, params := vmod.Self[shardParam](), newChoiceParams()
	return vmod.NewClass[shardParam](
		vmod.Func1("shard_param", vmod.Object[shardParam](), vmod.ObjectName(), func(_ vmod.Context, name string) *shardParam {
			p := &shardParam{name: name, handle: []byte(name)}
			m.params[p.name] = p
			return p
		}),
		vmod.FuncN("set", vmod.Void, params.list(), func(call vmod.Call) func(vmod.Context) vmod.Nothing {
			self, args := self.At(call), params.at(call)
			return func(ctx vmod.Context) vmod.Nothing {
				self(ctx).set(ctx, "shard_param.set()", args(ctx))
				return vmod.Nothing{}
			}
		}).MeantFor(changing),
		vmod.Proc1("clear", self, func(ctx vmod.Context, p *shardParam) { p.set(ctx, "shard_param.clear()", choiceArgs{}) }).MeantFor(changing),
		vmod.Func1("use", vmod.Blob, self, func(_ vmod.Context, p *shardParam) []byte { return p.handle }),
		getter("get_by", vmod.Text, func(_ vmod.Context, c choice) string { return keySourceWords[c.by.Value] }),
		getter("get_key", vmod.Int, func(ctx vmod.Context, c choice) int64 { return int64(c.keyFor(ctx)) }),
		getter("get_alt", vmod.Int, func(_ vmod.Context, c choice) int64 { return c.alt.Value }),
		getter("get_warmup", vmod.Real, func(_ vmod.Context, c choice) float64 { return c.warmup.Value }),
		getter("get_rampup", vmod.Bool, func(_ vmod.Context, c choice) bool { return c.rampup.Value }),
		getter("get_healthy", vmod.Text, func(_ vmod.Context, c choice) string { return healthCheckWords[c.healthy.Value] }),
	)
}

func getter[R any](name string, result vmod.Type[R], get func(vmod.Context, choice) R) vmod.Function {
	return vmod.Func1(name, result, vmod.Self[shardParam](), func(ctx vmod.Context, p *shardParam) R {
		return get(ctx, p.current(ctx).over(defaultChoice()))
	})
}

// paramFor returns the object whose .use() gave handle, or nil. Any other blob
// is refused even if its bytes are equal.
func (m *module) paramFor(handle []byte) *shardParam {
	if p := m.params[string(handle)]; p != nil && &p.handle[0] == &handle[0] {
		return p
	}
	return nil
}

// set replaces the whole layer that the running subroutine may change.
func (p *shardParam) set(ctx vmod.Context, method string, args choiceArgs) {
	tx := txn.Of(ctx)
	if tx.Fetch == nil && !ctx.In(initOrFini) {
		failShard(ctx, p.name, "%s may only be used in vcl_init and in backend/pipe context", method)
		return
	}
	switch c, ok := args.validate(ctx, p.name, method); {
	case !ok:
	case tx.Fetch != nil:
		*p.override.Get(ctx) = c
	default:
		p.initial = c
	}
}

func (p *shardParam) current(ctx vmod.Context) choice {
	if override := p.override.Find(ctx); override != nil {
		return override.over(p.initial)
	}
	return p.initial
}
