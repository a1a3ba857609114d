package saintmode

import (
	"sync"
	"sync/atomic"
	"time"

	"cached/vmod"
)

// entrySize is what a key takes at worst in a map whose keys come and go.
const entrySize = 288

// A director is its backend, but sick for the keys on its list, and for all once those reach the threshold.
type director struct {
	name      string
	backend   vmod.Director
	threshold int64
	account   vmod.Account
	listed    vmod.Director // what VCL is given

	troubled atomic.Bool // the list is not empty; spares a healthy backend's fetches the lock

	mu      sync.Mutex
	denied  map[[32]byte]time.Time // until when
	soonest time.Time              // no entry ends before this
}

// expire drops the entries that have ended. The caller holds d.mu.
func (d *director) expire() {
	now := time.Now()
	if len(d.denied) == 0 || now.Before(d.soonest) {
		return
	}
	before := len(d.denied)
	d.soonest = time.Time{}
	for key, until := range d.denied {
		switch {
		case !now.Before(until):
			delete(d.denied, key)
		case d.soonest.IsZero() || until.Before(d.soonest):
			d.soonest = until
		}
	}
	d.account.Refund(int64(before-len(d.denied)) * entrySize)
	if len(d.denied) == 0 {
		d.denied = nil
		d.troubled.Store(false)
	}
}

// deny reports false if there was no room. With a threshold of zero it keeps nothing.
func (d *director) deny(key [32]byte, seconds float64) bool {
	if d.threshold == 0 || !(seconds > 0) {
		return true
	}
	until := time.Now().Add(vmod.ToDuration(seconds, 100*365*24*time.Hour))
	d.mu.Lock()
	defer d.mu.Unlock()
	d.expire()
	earlier, known := d.denied[key]
	if !known {
		charged := d.account.Charge(entrySize)
		if !charged {
			return false
		}
	}
	if d.denied == nil {
		d.denied, d.soonest = make(map[[32]byte]time.Time), until
	}
	if until.After(earlier) {
		d.denied[key] = until
	}
	if until.Before(d.soonest) {
		d.soonest = until
	}
	d.troubled.Store(true)
	return true
}

func (d *director) count() int64 {
	count, _ := d.lookUp([32]byte{})
	return count
}

func (d *director) lookUp(key [32]byte) (count int64, denied bool) {
	if !d.troubled.Load() {
		return 0, false
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.expire()
	_, denied = d.denied[key]
	return int64(len(d.denied)), denied
}

// healthyFor is Healthy, which minds the transaction's key only if byKey is set.
func (d *director) healthyFor(ctx vmod.Context, byKey bool) bool {
	key, hasKey := ctx.CacheKey()
	switch count, denied := d.lookUp(key); {
	case denied && hasKey && byKey:
		ctx.WriteLog(vmod.TagLog, "saintmode: unhealthy: object denylisted for backend "+d.backend.Name())
	case count > 0 && count >= d.threshold:
		ctx.WriteLog(vmod.TagLog, "saintmode: unhealthy: hit threshold for backend "+d.backend.Name())
	default:
		return d.backend.Healthy(ctx)
	}
	return false
}

// Name implements vmod.Director.
func (d *director) Name() string { return d.name }

// Healthy implements vmod.Director.
func (d *director) Healthy(ctx vmod.Context) bool { return d.healthyFor(ctx, ctx.Fetching()) }

// Changed implements vmod.Director.
func (d *director) Changed(ctx vmod.Context) time.Time { return d.backend.Changed(ctx) }

// Resolve implements vmod.Director.
func (d *director) Resolve(ctx vmod.Context) vmod.Director {
	if d.Healthy(ctx) {
		return d.backend
	}
	return nil
}

// Members implements vmod.Group.
func (d *director) Members() []vmod.Director { return []vmod.Director{d.backend} }
