package endpoint

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"cached/internal/base/panics"
	"cached/internal/base/wake"
)

// Go's resolver does not tell the lifetimes of records, so names are polled.
const (
	// RefreshInterval is the time between two lookups of a name that has addresses.
	RefreshInterval = 5 * time.Second
	// MinRefreshInterval is as short as RefreshSoon can make that.
	MinRefreshInterval = time.Second
	// firstRetry is the wait after the first lookup of a name that has never
	// resolved. It doubles up to the usual interval.
	firstRetry = 250 * time.Millisecond
)

// Watch says which name to follow, and whom to tell.
type Watch struct {
	Host     Endpoint
	Known    []netip.AddrPort // from an earlier lookup; they hold if the first one here fails
	Interval time.Duration    // zero is RefreshInterval
	Resolver Resolver         // nil is the system's
	OnPanic  panics.Reporter
	// OnChange is told of the first lookup, of new addresses, and of the first failed
	// lookup in a row. Calls do not overlap.
	OnChange func(Change)
}

// Change is news of a name. A failed lookup never takes addresses away, so Addrs is
// empty only for a name that has never resolved.
type Change struct {
	Before, Addrs []netip.AddrPort // sorted, and not to be changed
	Err           error            // set for the first failed lookup in a row
}

// Moved reports whether the addresses are other than before.
func (c Change) Moved() bool { return !slices.Equal(c.Before, c.Addrs) }

// Watcher looks a name up again and again, on a goroutine that runs until Stop.
type Watcher struct {
	watch      Watch
	refreshNow chan struct{}
	cancel     context.CancelFunc
	running    sync.WaitGroup

	mu      sync.Mutex // held while OnChange runs
	addrs   []netip.AddrPort
	told    bool // OnChange has been called
	failing bool
}

// Start begins with a lookup, for which it does not wait.
func (watch Watch) Start() *Watcher {
	ctx, cancel := context.WithCancel(context.Background())
	w := &Watcher{watch: watch, addrs: watch.Known, refreshNow: make(chan struct{}, 1), cancel: cancel}
	w.running.Go(func() { w.run(ctx) })
	return w
}

func (w *Watcher) run(ctx context.Context) {
	interval := cmp.Or(w.watch.Interval, RefreshInterval)
	for retry := firstRetry; ctx.Err() == nil; retry = min(2*retry, interval) {
		w.refresh(ctx)
		if len(w.known()) == 0 {
			wake.Sleep(ctx, retry)
			continue
		}
		wake.Sleep(ctx, MinRefreshInterval)
		select {
		case <-time.After(interval - MinRefreshInterval):
		case <-w.refreshNow:
		case <-ctx.Done():
		}
	}
}

func (w *Watcher) known() []netip.AddrPort {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.addrs
}

func (w *Watcher) refresh(ctx context.Context) {
	defer w.watch.OnPanic.Contain("following " + w.watch.Host.Host)
	result := lookUpAgain(ctx, w.watch.Host, nameLookup{resolver: w.watch.Resolver, onPanic: w.watch.OnPanic}, w.known())
	if ctx.Err() != nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	change := Change{Before: w.addrs, Addrs: w.addrs}
	if result.err == nil {
		change.Addrs = result.addrs
	}
	if !w.failing {
		change.Err = result.failure()
	}
	w.failing = result.failure() != nil
	if !w.told || change.Moved() || change.Err != nil {
		w.tell(change)
	}
}

func (w *Watcher) tell(change Change) {
	w.addrs, w.told = change.Addrs, true
	w.watch.OnChange(change)
}

// Assume spares the wait for the first lookup. It tells OnChange of the Known
// addresses, or else of addrs, unless a lookup has given some.
func (w *Watcher) Assume(addrs []netip.AddrPort) {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case len(w.addrs) > 0 && !w.told:
		w.tell(Change{Before: w.addrs, Addrs: w.addrs})
	case len(w.addrs) == 0 && len(addrs) > 0:
		w.tell(Change{Addrs: slices.SortedFunc(slices.Values(addrs), netip.AddrPort.Compare)})
	}
}

// RefreshSoon asks for an early lookup.
func (w *Watcher) RefreshSoon() { wake.Nudge(w.refreshNow) }

// Stop returns once no further lookup will call OnChange.
func (w *Watcher) Stop() {
	w.cancel()
	w.running.Wait()
}
