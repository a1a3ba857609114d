package txn

import (
	"sync"
	"time"

	"cached/internal/param"
	"cached/vmod"
)

// ResetBudget is how many more streams an HTTP/2 client may give up at once. Each costs it
// nothing, and may cost a backend a request. It implements vmod.HTTP2.
type ResetBudget struct {
	mu      sync.Mutex
	limits  vmod.ResetLimits
	left    float64
	updated time.Time
}

// NewResetBudget returns a full one, with the limits of the parameters.
func NewResetBudget(params *param.Values) *ResetBudget {
	limits := vmod.ResetLimits{Within: params.H2RapidReset, Count: int64(params.H2RapidResetLimit), Period: params.H2RapidResetPeriod}
	return &ResetBudget{limits: limits, left: float64(limits.Count), updated: time.Now()}
}

// refill needs b.mu.
func (b *ResetBudget) refill() {
	now, full := time.Now(), float64(b.limits.Count)
	if b.limits.Period > 0 {
		b.left = min(b.left+full*float64(now.Sub(b.updated))/float64(b.limits.Period), full)
	} else {
		b.left = full
	}
	b.updated = now
}

// Spend notes that a stream was reset at that age, and reports whether the connection may go on.
func (b *ResetBudget) Spend(age time.Duration) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.limits.Count <= 0 || age > b.limits.Within {
		return true
	}
	b.refill()
	if b.left < 1 {
		return false
	}
	b.left--
	return true
}

// ResetsLeft implements vmod.HTTP2.
func (b *ResetBudget) ResetsLeft() float64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.refill()
	return b.left
}

// ChangeResetLimits implements vmod.HTTP2.
func (b *ResetBudget) ChangeResetLimits(change func(*vmod.ResetLimits)) vmod.ResetLimits {
	b.mu.Lock()
	defer b.mu.Unlock()
	before := b.limits
	change(&b.limits)
	if b.limits != before {
		b.left, b.updated = float64(max(b.limits.Count, 0)), time.Now()
	}
	return before
}
