package backend

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"cached/internal/base/quota"
	"cached/internal/observe/stats"
)

// healthInterval is how soon a fetch that waits learns that its backend is sick.
const healthInterval = 25 * time.Millisecond

// places counts a backend's connections in use, and queues the fetches that find none
// free. While nobody waits, it takes no lock.
type places struct {
	inUse   quota.Quota
	waiting atomic.Int32 // len(queue)

	mu    sync.Mutex
	queue []chan struct{} // oldest first; closing one gives it a place
}

func (p *places) take(limit int) bool { return p.waiting.Load() == 0 && p.inUse.Take(limit) }

func (p *places) give(limit int) {
	p.inUse.Give()
	if p.waiting.Load() > 0 {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.admit(limit)
	}
}

// admit needs p.mu.
func (p *places) admit(limit int) {
	for len(p.queue) > 0 {
		taken := p.inUse.Take(limit)
		if !taken {
			return
		}
		close(p.queue[0])
		p.queue = p.queue[1:]
		p.waiting.Add(-1)
	}
}

// join returns nil if the queue is full.
func (p *places) join(limit, longest int) chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.queue) >= longest {
		return nil
	}
	turn := make(chan struct{})
	p.queue = append(p.queue, turn)
	p.waiting.Add(1)
	p.admit(limit) // A place may have been given back while nobody seemed to wait.
	return turn
}

// leave gives up a turn, and the place if that has just come.
func (p *places) leave(turn chan struct{}, limit int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := slices.Index(p.queue, turn); i >= 0 {
		p.queue = slices.Delete(p.queue, i, i+1)
		p.waiting.Add(-1)
		return
	}
	p.inUse.Give()
	p.admit(limit)
}

// takePlace counts a connection against max_connections, and waits for that if it may.
func (b *Backend) takePlace(ctx context.Context) bool {
	limit := b.config.MaxConnections
	taken := b.places.take(limit)
	if taken {
		return true
	}
	params := b.env.Params.Values()
	longest, patience := params.BackendWaitLimit, params.BackendWaitTimeout
	if b.config.WaitLimit != nil {
		longest = *b.config.WaitLimit
	}
	if b.config.WaitTimeout != nil {
		patience = *b.config.WaitTimeout
	}
	if patience <= 0 {
		return false
	}
	turn := b.places.join(limit, longest)
	if turn == nil {
		return false
	}
	b.shard.Inc(stats.BackendWait)
	admitted := b.awaitTurn(ctx, turn, patience)
	if !admitted {
		b.places.leave(turn, limit)
		b.shard.Inc(stats.BackendWaitFail)
	}
	return admitted
}

func (b *Backend) awaitTurn(ctx context.Context, turn <-chan struct{}, patience time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	check := time.NewTicker(healthInterval)
	defer check.Stop()
	for b.Healthy() {
		select {
		case <-turn:
			return b.Healthy()
		case <-ctx.Done():
			return false
		case <-check.C:
		}
	}
	return false
}

func (b *Backend) givePlace() { b.places.give(b.config.MaxConnections) }
