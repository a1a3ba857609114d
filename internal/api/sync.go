package api

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"time"

	"cached/internal/base/wake"
	"cached/internal/cluster"
)

// syncTimeout outlasts the time for which a node that has just died counts as live.
const syncTimeout = 10 * time.Second

// sync waits until every live node has applied what this one has.
func (s *Server) sync(ctx context.Context) (nodes int, silent []string, err error) {
	const applied = "The invalidation applies on this node, but "
	e := s.config.Engines.Running()
	switch {
	case e == nil:
		return 0, nil, failf(http.StatusServiceUnavailable, applied+"the cache is stopped, and cannot ask the others")
	case e.Node() == nil:
		return 1, nil, nil
	}
	result, err := s.syncs.join(ctx, e.Node().Sync)
	switch {
	case errors.Is(err, cluster.ErrYielded):
		return 0, nil, failf(http.StatusServiceUnavailable, applied+"an upgrade keeps it from asking the others: send it again")
	case err != nil:
		return 0, nil, failf(http.StatusGatewayTimeout, applied+"is not in sync: %v", err)
	}
	for _, member := range result.Silent {
		silent = append(silent, member.Name)
	}
	return result.Applied, silent, nil
}

// A syncer has one inquiry among the nodes under way at a time. The requests that come
// meanwhile share the next, as commits share a write to the disk.
type syncer struct {
	turn chan struct{} // full while a round is under way

	mu   sync.Mutex
	next *round // nil until a request waits for it
}

type round struct {
	done   chan struct{}
	result cluster.SyncResult
	err    error
}

// join returns the outcome of a call of ask that began after join did.
func (s *syncer) join(ctx context.Context, ask func(context.Context) (cluster.SyncResult, error)) (cluster.SyncResult, error) {
	s.mu.Lock()
	if s.next == nil {
		s.next = &round{done: make(chan struct{}), err: errors.New("the inquiry failed with an internal error")}
	}
	ours := s.next
	s.mu.Unlock()
	select {
	case <-ours.done:
	case s.turn <- struct{}{}:
		s.lead(ctx, ours, ask)
	case <-ctx.Done():
		return cluster.SyncResult{}, ctx.Err()
	}
	return ours.result, ours.err
}

// lead runs a round, unless another of its requests has, and gives up the turn.
func (s *syncer) lead(ctx context.Context, r *round, ask func(context.Context) (cluster.SyncResult, error)) {
	defer func() { <-s.turn }()
	if wake.Closed(r.done) {
		return
	}
	defer close(r.done)
	s.mu.Lock()
	s.next = nil
	s.mu.Unlock()
	// The others wait on if this request's client leaves. A stop of the cache ends ask.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), syncTimeout)
	defer cancel()
	r.result, r.err = ask(ctx)
}
